"""Runs the code in the README, the docs, the examples and the docstrings."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from scipy.stats import spearmanr
from sklearn.neighbors import NearestCentroid

import traceratio as tr

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def closing_plots(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = python_blocks(page), {"__name__": page.stem}
    # Blocks that export come last, so that the others run even where skl2onnx cannot be imported.
    for block in sorted(blocks, key=lambda block: "skl2onnx" in block):
        if "skl2onnx" in block:
            pytest.importorskip("traceratio.onnx", exc_type=ImportError)
        exec(block, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def separation(model, v):
    """How well the nearest mean tells the example's digits apart, in the model's components."""
    scores = model.transform(v["X"][v["is_target"]])
    return NearestCentroid().fit(scores, v["digits"]).score(scores, v["digits"])


# What each example's text says of its outcome.
CLAIMS = {
    "classify_text": lambda v: (
        v["accuracy"] > 0.75 and abs(v["observed"] - v["stated"]).max() < 0.15
    ),
    "contrastive_pca": lambda v: (
        separation(v["contrastive"], v) > 0.9 > 0.7 > separation(v["pca"], v)
    ),
    "convergence": lambda v: 0 < v["warm_products"] < 0.6 * v["cold_products"],
    "decode_over_time": lambda v: (
        0.1 < v["significant"].min() < 0.15 < 0.45 < v["significant"].max() < 0.55
        and v["across"].p_values[v["early"], v["late"]] > 0.05
        and v["across"].p_values[v["late"] - 5, v["late"] + 5] <= 0.05
        and v["agreement"] > 0.9
    ),
    "digits": lambda v: v["ours"].score(v["X_test"], v["y_test"]) > 0.9,
    "grouped_trials": lambda v: min(v["losses"].values()) < 0.69 < v["losses"]["fit(X, y)"],
    "important_columns": lambda v: (
        v["correlations"]["drug A"].idxmax() == "marker"
        and list(v["correlations"]["drug B"].nlargest(2).index) == ["pulse", "clinic_north"]
        and v["correlations"].loc[["temperature", "height"]].abs().max(axis=None) < 0.06
        and v["needed"]["temperature"] > 0.1 > 0.01 > v["needed"]["height"]
    ),
    "kernel": lambda v: v["accuracy"] > 0.95,
    "marginal_fisher": lambda v: v["accuracies"](v["marginal"])[-1] > v["scores"][0] + 0.05,
    "own_graph": lambda v: abs(spearmanr(v["result"].vectors[:, 0], v["position"])[0]) > 0.99,
    "slow_modes": lambda v: (
        v["result"].n_excluded == 20 and abs(v["timescales"] / v["planted"][:3] - 1).max() < 0.1
    ),
    "spatial_patterns": lambda v: (
        v["accuracy"] > 0.95
        and v["result"].n_excluded == 1
        and list(v["is_electrode"][abs(v["patterns"]).argmax(axis=0)]) == [False, True]
        and v["result"].eigenvalues[0] > 2 > 0.5 > v["result"].eigenvalues[-1]
    ),
}


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script):
    assert CLAIMS[script.stem](runpy.run_path(script))


def test_readme_shows_what_its_example_prints(capsys):
    runpy.run_path(ROOT / "examples" / "digits.py")
    assert f"```text\n{capsys.readouterr().out}```" in PAGES[0].read_text(encoding="utf-8")


def test_long_solve_resumes_after_ctrl_c():
    def press_ctrl_c(step):
        if step.n_iter == 3:
            raise KeyboardInterrupt

    code = "\n".join(python_blocks(ROOT / "docs" / "solvers.md"))
    names = {"press_ctrl_c": press_ctrl_c}
    interrupted, n_callbacks = re.subn(r"callback=[^,]*", "callback=press_ctrl_c", code)
    exec(interrupted, names)
    assert n_callbacks == 1
    assert names["partial"].status is tr.Status.STOPPED
    assert names["finished"].converged


def test_reference_lists_every_public_name():
    listed = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8").split()
    assert {*tr.__all__, *(f"plot.{name}" for name in tr.plot.__all__)} <= set(listed)


@pytest.mark.parametrize("name", tr.__all__)
def test_docstring(name):
    docstring = getattr(tr, name).__doc__
    # A dataclass without a docstring is given its signature as one.
    assert docstring and not docstring.startswith(f"{name}(")
    test = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_import_is_light():
    loaded = run("import sys, traceratio; print(*sys.modules)").stdout.split()
    assert "traceratio" in loaded
    assert not {"sklearn", "dask", "matplotlib", "tqdm"} & set(loaded)


@pytest.mark.parametrize(
    ("package", "module", "extra"),
    [
        ("matplotlib", "plot", "plot"),
        ("dask", "_data.dask.rows", "dask"),
        ("skl2onnx", "onnx", "onnx"),
    ],
)
def test_missing_extra_names_its_command(package, module, extra):
    failure = run(f"import sys; sys.modules['{package}'] = None; import traceratio.{module}")
    assert re.search(rf"not installed.*pip install 'traceratio\[{extra}\]'", failure.stderr)


@pytest.mark.parametrize(("package", "module"), [("matplotlib", "plot"), ("skl2onnx", "onnx")])
@pytest.mark.parametrize("line", ["from sklearn import gone", "import sklearn.gone"])
def test_broken_extra_names_its_cause(package, module, line, tmp_path):
    (tmp_path / f"{package}.py").write_text(line)
    failure = run(f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import traceratio.{module}")
    assert re.search("is installed but fails to import: .*gone", failure.stderr.splitlines()[-1])
