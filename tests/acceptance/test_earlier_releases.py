"""Runs the examples, the manual and the docstrings of each earlier release, from the git history.

They must run without a warning, converge and classify well. Each distinct program runs once, and
those that are still in the checkout are left to test_docs.py.
"""

import ast
import doctest
import io
import re
import subprocess
import tarfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import traceratio as tr

RELEASES = ["fbc50a5", "bb70974", "fd81ad4", "6bfd647"]
ROOT = Path(__file__).parents[2]
PATTERNS = ["README.md", "docs/*.md", "examples/*.py", "src/**/*.py"]


def files_of(release):
    """Returns the text of each of a release's files that may hold programs, by its path."""
    command = ["git", "archive", release, *(f":(glob){pattern}" for pattern in PATTERNS)]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        reason = f"Needs git, and a clone whose history reaches {release} (git fetch --unshallow)."
        pytest.skip(reason, allow_module_level=True)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return {each.name: tar.extractfile(each).read().decode() for each in tar if each.isfile()}


def programs_in(files):
    """Yields the name and the code of each program. A docstring's has its expected output too."""
    for path, text in files.items():
        text = text.replace("\r\n", "\n")
        if path.endswith(".md"):
            yield path, "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
        elif path.startswith("examples"):
            yield path, text
        elif ">>>" in text:
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.ClassDef | ast.FunctionDef):
                    _, prompt, rest = (ast.get_docstring(node) or "").partition(">>>")
                    yield node.name, prompt + rest


def statements(code):
    """Returns a program without its comments, layout and opening docstring."""
    if code.startswith(">>>"):
        return code
    module = ast.parse(code)
    return "\n".join(map(ast.unparse, module.body[bool(ast.get_docstring(module)) :]))


def earlier_programs():
    paths = [path for pattern in PATTERNS for path in ROOT.glob(pattern)]
    today = {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in paths}
    seen = {"", *(statements(code) for _, code in programs_in(today))}
    for release in RELEASES:
        for name, code in programs_in(files_of(release)):
            if statements(code) not in seen:
                seen.add(statements(code))
                yield pytest.param(code, id=f"{release}-{name}")


def outcomes(variables):
    """Returns the results of a program's solves and fits, and its classifiers' accuracies."""
    models = [value for value in variables.values() if hasattr(value, "result_")]
    results = [value for value in variables.values() if isinstance(value, tr.Result)]
    accuracies = [variables["accuracy"]] if "accuracy" in variables else []
    for X, y in (("X", "y"), ("X_test", "y_test")):
        if X in variables and y in variables:
            accuracies += [model.score(variables[X], variables[y]) for model in models]
    return results + [model.result_ for model in models], accuracies


@pytest.mark.filterwarnings("error::UserWarning:traceratio", "error::UserWarning:__main__")
@pytest.mark.parametrize("code", list(earlier_programs()))
def test_program_still_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    # The first README solves for digits with their constant pixels, as later releases point out.
    warnings.filterwarnings("ignore", "In 3 of the 9 directions found")
    variables = {"__name__": "__main__"}
    if code.startswith(">>>"):
        test = doctest.DocTestParser().get_doctest(code, variables, "docstring", None, 0)
        assert doctest.DocTestRunner().run(test).failed == 0
        return
    exec(code, variables)
    plt.close("all")
    results, accuracies = outcomes(variables)
    assert results or accuracies, "The program left nothing to check."
    finished = [result for result in results if result is not variables.get("partial")]
    assert all(result.converged for result in finished)  # the manual stops `partial` on purpose
    assert all(accuracy > 0.75 for accuracy in accuracies)
