"""Held-out accuracy and log loss of both defaults on real tables, beside scikit-learn.

python bench/accuracy.py
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sklearn.datasets
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import log_loss
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import datasets
import traceratio as tr

# Package, table, label, and the columns that name a row or give the label away.
TABLES = [
    ("ggplot2", "diamonds", "cut"),
    ("ggplot2", "mpg", "class", "model"),
    ("MASS", "fgl", "type"),
    ("MASS", "Pima.te", "type"),
    ("MASS", "biopsy", "class", "ID"),
    ("MASS", "crabs", "sex", "index"),
    ("ISLR", "Default", "default"),
    ("ISLR", "Smarket", "Direction", "Today"),
    ("ISLR", "OJ", "Purchase"),
    ("ISLR", "Caravan", "Purchase"),
    ("ISLR", "College", "Private"),
    ("ISLR", "Auto", "origin", "name"),
    ("ISLR", "Wage", "education"),
    ("palmerpenguins", "penguins", "species"),
    ("modeldata", "cells", "class", "case"),
    ("modeldata", "attrition", "Attrition"),
    ("modeldata", "mlc_churn", "churn"),
    ("modeldata", "credit_data", "Status"),
    ("modeldata", "ad_data", "Class"),
    ("modeldata", "hpc_data", "class"),
    ("modeldata", "pd_speech", "class"),
    ("modeldata", "scat", "Species"),
    ("modeldata", "leaf_id_flavia", "species"),
    ("dslabs", "olive", "area", "region"),
    ("DAAG", "spam7", "yesno"),
    ("DAAG", "ais", "sport"),
    ("carData", "Chile", "vote"),
    ("carData", "TitanicSurvival", "survived"),
    ("AER", "HMDA", "deny"),
    ("HSAUR", "skulls", "epoch"),
]
LOADERS: dict[str, Callable[[], datasets.Labelled]] = {
    **{
        name: functools.partial(getattr(sklearn.datasets, f"load_{name}"), return_X_y=True)
        for name in ("iris", "wine", "breast_cancer", "digits")
    },
    **{name: functools.partial(datasets.small, name) for name in datasets.SMALL},
    "faces": datasets.faces,
    **{spec[1]: functools.partial(datasets.table, *spec) for spec in TABLES},
}
MODELS: dict[str, Callable[[], Any]] = {
    "FisherLDA": tr.FisherLDA,
    "TraceRatioLDA": tr.TraceRatioLDA,
    "svd": LinearDiscriminantAnalysis,
    "lsqr, auto": lambda: LinearDiscriminantAnalysis("lsqr", "auto"),
    "ridge": lambda: make_pipeline(StandardScaler(), RidgeClassifierCV(np.logspace(-3, 5, 17))),
}
# Above this many features, scikit-learn's lsqr takes minutes, and our drop-in gives its numbers.
WIDEST_LSQR = 1500
ACCURACY_MARGIN, LOSS_MARGIN = 0.02, 0.05


def held_out(make: Callable[[], Any], X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Over four stratified folds, three times where there are under 500 rows."""
    splits = RepeatedStratifiedKFold(n_splits=4, n_repeats=3 if len(y) < 500 else 1, random_state=0)
    figures = []
    for train, test in splits.split(X, y):
        model, loss = make().fit(X[train], y[train]), np.nan
        if hasattr(model, "predict_proba"):
            loss = log_loss(y[test], model.predict_proba(X[test]), labels=model.classes_)
        figures.append((model.score(X[test], y[test]), loss))
    return tuple(np.mean(figures, axis=0))


def figures_of(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    models = dict(MODELS)
    if X.shape[1] > WIDEST_LSQR:
        models["lsqr, auto"] = lambda: tr.LinearDiscriminantAnalysis("lsqr", "auto")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn")
        return np.array([held_out(make, X, y) for make in models.values()])


def line(name: str, figures: np.ndarray) -> str:
    cells = (f"{a:.3f}" + ("" if np.isnan(loss) else f", {loss:.2f}") for a, loss in figures)
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    print(f"| data | {' | '.join(MODELS)} |\n{'|---' * (1 + len(MODELS))}|")
    results = {}
    for name, load in LOADERS.items():
        X, y = load()
        results[name] = figures_of(np.asarray(X, float), y)
        print(line(f"{name}, {len(X):,} x {X.shape[1]:,}", results[name]), flush=True)
    table = np.array(list(results.values()))
    print(line("mean", table.mean(axis=0)))
    leads = table[:, 0, 0] - table[:, 2:4, 0].max(axis=1)
    excess = table[:, 0, 1] - table[:, 2:4, 1].min(axis=1)
    print(f"FisherLDA over the better LDA of each set: accuracy {leads.mean():+.4f} on average")
    for name, lead, loss in zip(results, leads, excess, strict=True):
        if lead < -ACCURACY_MARGIN or loss > LOSS_MARGIN:
            print(f"missed on {name}: accuracy {lead:+.3f}, log loss {loss:+.3f}")


if __name__ == "__main__":
    main()
