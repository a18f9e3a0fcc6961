"""`LinearDiscriminantAnalysis` beside scikit-learn's, with equal settings, on every shape.

Left out, as they would take scikit-learn minutes in all: lsqr and eigen from 5,000 columns on, and
"auto" on 10,000 x 2,000 and 100,000 x 512.
"""

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import traceratio as tr
from shapes import SHAPES, labelled
from timing import Race

SETTINGS = [("svd", None), ("lsqr", None), ("lsqr", "auto"), ("eigen", None), ("eigen", 0.1)]


def is_run(n: int, p: int, g: int, solver: str, shrinkage: float | str | None) -> bool:
    if solver == "svd":
        return True
    # On a singular covariance, eigen raises an error and lsqr's answer depends on rounding.
    if p >= 5000 or (shrinkage is None and n - g < p):
        return False
    return shrinkage != "auto" or not (50 <= g < 5000 and n * p > 1e7)


CASES = [(*shape, *each) for shape in SHAPES for each in SETTINGS if is_run(*shape, *each)]


@pytest.mark.parametrize(("n", "p", "g", "solver", "shrinkage"), CASES)
def test_fit(race: Race, n: int, p: int, g: int, solver: str, shrinkage: float | str) -> None:
    X, y = labelled(n, p, g)
    theirs = LinearDiscriminantAnalysis(solver, shrinkage)
    ours = tr.LinearDiscriminantAnalysis(solver, shrinkage)
    jobs = {"scikit-learn": lambda: theirs.fit(X, y)}
    if solver == "eigen" and shrinkage:  # its components wait for their first use
        jobs["ours with components"] = lambda: ours.fit(X, y).transform(X[:1])
    jobs["ours"] = lambda: ours.fit(X, y)
    race.run(jobs, rounds=2 if n * p < 3e6 else 1, repeats=20 if n * p < 1e5 else 1)
    # Between the rows, where the classes are in doubt.
    new = (X[:100] + X[1:101]) / 2 if n > 100 else (X[:-1] + X[1:]) / 2
    difference = np.abs(ours.predict_proba(new) - theirs.predict_proba(new)).max()
    race.report(faster=race.ratio("scikit-learn", "ours"), difference=float(f"{difference:.1g}"))
    assert difference < 1e-6


@pytest.mark.parametrize("shape", [(160, 16, 2), (240, 64, 2), (100, 306, 2)], ids=str)
def test_one_of_many_small_fits(race: Race, shape: tuple[int, int, int]) -> None:
    """A fit and a prediction, as a decoder of trials makes for each time point and fold."""
    X, y = labelled(*shape)
    models = {
        "FisherLDA": tr.FisherLDA(),
        "FisherLDA, fixed": tr.FisherLDA(shrinkage=0.1),
        "ours": tr.LinearDiscriminantAnalysis("lsqr", 0.1),
    }
    jobs = {name: lambda m=m: m.fit(X, y).predict(X[:40]) for name, m in models.items()}
    race.run(jobs, rounds=5, repeats=50)
    assert all(np.mean(labels == y[:40]) > 0.8 for labels in race.answers.values())
    race.report(faster={name: race.ratio(name, "ours") for name in models if name != "ours"})
