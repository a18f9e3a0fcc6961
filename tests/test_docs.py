"""Runs the code in the README, the docs, the examples and the docstrings."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import traceratio as tr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(python_blocks(page)), {"__name__": page.stem})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("digits", lambda v: v["model"].score(v["X_test"], v["y_test"]) > 0.9),
        ("contrast", lambda v: v["result"].rho > 10),
        ("graph_embedding", lambda v: v["accuracy"] > 0.95),
        ("kernel", lambda v: v["accuracy"] > 0.95),
        ("unsupervised_lda", lambda v: 0 < v["warm_products"] <= v["cold_products"] / 2),
    ],
)
def test_example(name, holds):
    assert holds(runpy.run_path(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("name", tr.__all__)
def test_docstring(name):
    assert getattr(tr, name).__doc__
    test = doctest.DocTestParser().get_doctest(getattr(tr, name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_import_is_light():
    loaded = run("import sys, traceratio; print(*sys.modules)").stdout.split()
    assert "traceratio" in loaded
    assert not {"sklearn", "dask", "matplotlib", "tqdm"} & set(loaded)


@pytest.mark.parametrize(
    ("package", "module", "extra"),
    [("matplotlib", "plot", "plot"), ("dask", "_data.dask_rows", "dask")],
)
def test_missing_extra_names_its_command(package, module, extra):
    failure = run(f"import sys; sys.modules['{package}'] = None; import traceratio.{module}")
    assert f"pip install 'traceratio[{extra}]'" in failure.stderr
