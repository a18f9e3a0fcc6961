"""Held-out accuracy and log loss of both defaults on real data, beside scikit-learn.

python bench/accuracy.py [tables] [listed] [text]
python bench/accuracy.py beside OTHER

The second compares both defaults with those of the release that is installed in the folder OTHER.
"""

import functools
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sklearn.datasets
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression, RidgeClassifier, RidgeClassifierCV
from sklearn.metrics import log_loss
from sklearn.model_selection import RepeatedStratifiedKFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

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


def listed_loaders() -> dict[str, Callable[[], datasets.Labelled]]:
    """The tables of r_tables.txt, which were picked by a rule."""
    names = datasets.listed_tables()
    return {name: functools.partial(datasets.listed_table, name) for name in names}


def tested(model: Any, X: Any, y: np.ndarray) -> tuple[float, float]:
    """Returns the accuracy, and the log loss if the model gives probabilities."""
    loss, is_known = np.nan, np.isin(y, model.classes_)
    if hasattr(model, "predict_proba"):
        loss = log_loss(y[is_known], model.predict_proba(X[is_known]), labels=model.classes_)
    return model.score(X, y), loss


def held_out(make: Callable[[], Any], X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Over four stratified folds, three times where there are under 500 rows."""
    splits = RepeatedStratifiedKFold(n_splits=4, n_repeats=3 if len(y) < 500 else 1, random_state=0)
    X = np.asarray(X, float)
    figures = [tested(make().fit(X[a], y[a]), X[b], y[b]) for a, b in splits.split(X, y)]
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


def tables(loaders: dict[str, Callable[[], datasets.Labelled]]) -> None:
    print(f"| data | {' | '.join(MODELS)} |\n{'|---' * (1 + len(MODELS))}|")
    results = {}
    for name, load in loaders.items():
        X, y = load()
        results[name] = figures_of(X, y)
        print(line(f"{name}, {len(X):,} x {X.shape[1]:,}", results[name]), flush=True)
    table = np.array(list(results.values()))
    print(line("mean", table.mean(axis=0)))
    leads = table[:, 0, 0] - table[:, 2:4, 0].max(axis=1)
    excess = table[:, 0, 1] - table[:, 2:4, 1].min(axis=1)
    print(f"FisherLDA over the better LDA of each set: accuracy {leads.mean():+.4f} on average")
    for name, lead, loss in zip(results, leads, excess, strict=True):
        if lead < -ACCURACY_MARGIN or loss > LOSS_MARGIN:
            print(f"missed on {name}: accuracy {lead:+.3f}, log loss {loss:+.3f}")


def text_splits() -> Iterator[tuple[str, Any, np.ndarray, Any, np.ndarray]]:
    """Yields each text set and the embeddings, whole and with few training rows."""
    rng = np.random.default_rng(0)
    for name in datasets.TEXTS:
        X, y, X_test, y_test = datasets.texts(name)
        few = rng.permutation(len(y))[:600]
        is_known = np.isin(y_test, y[few])
        yield name, X, y, X_test, y_test
        yield f"{name}, 600 rows", X[few], y[few], X_test[is_known], y_test[is_known]
    X, y, X_test, y_test = datasets.sentence_embeddings()
    yield "embeddings", X, y, X_test, y_test
    classes = np.unique(y)
    for count in (20, 5):
        few = np.concatenate([rng.permutation(np.flatnonzero(y == c))[:count] for c in classes])
        yield f"embeddings, {count} a class", X[few], y[few], X_test, y_test


def tuned_logistic(X: Any, y: np.ndarray) -> LogisticRegression:
    """Raises C by half a decade while the log loss on a held-out fifth of the rows falls."""
    train, test = train_test_split(np.arange(len(y)), test_size=0.2, random_state=0)
    test = test[np.isin(y[test], y[train])]
    model, least, best = LogisticRegression(solver="newton-cg", warm_start=True), np.inf, 1.0
    for C in np.logspace(1, 3.5, 6):
        model.set_params(C=C, tol=1e-2 / C).fit(X[train], y[train])
        loss = log_loss(y[test], model.predict_proba(X[test]), labels=model.classes_)
        if loss >= least:
            break
        least, best = loss, C
    return LogisticRegression(C=best, solver="newton-cg", tol=1e-2 / best).fit(X, y)


def text() -> None:
    print(f"| data | FisherLDA | logistic | LinearSVC | ridge |\n{'|---' * 5}|")
    results = []
    for name, X, y, X_test, y_test in text_splits():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="sklearn")
            models = [make().fit(X, y) for make in (tr.FisherLDA, LinearSVC, RidgeClassifier)]
            models.insert(1, tuned_logistic(X, y))
        figures = np.array([(model.score(X_test, y_test), np.nan) for model in models])
        for row, model in zip(figures, models[:2], strict=False):
            row[1] = log_loss(y_test, model.predict_proba(X_test), labels=model.classes_)
        results.append(figures)
        print(line(name, figures), flush=True)
    print(line("mean", np.mean(results, axis=0)))


def own_figures(make: Callable[[], Any], group: str) -> dict[str, tuple[float, float]]:
    """Returns one estimator's accuracy and log loss on each set of a group."""
    if group == "text":
        return {name: tested(make().fit(X, y), *test) for name, X, y, *test in text_splits()}
    loaders = LOADERS if group == "tables" else listed_loaders()
    return {name: held_out(make, *load()) for name, load in loaders.items()}


def compare(title: str, before: dict[str, Any], now: dict[str, Any]) -> None:
    """Prints the mean change in a group, and the worst."""
    old, new = (np.array([figures[name] for name in now]) for figures in (before, now))
    names, changes = list(now), new - old
    worst_accuracy, worst_loss = changes[:, 0].argmin(), changes[:, 1].argmax()
    print(
        f"{title}: accuracy {old[:, 0].mean():.4f} to {new[:, 0].mean():.4f}, "
        f"log loss {old[:, 1].mean():.4f} to {new[:, 1].mean():.4f}; at worst "
        f"{changes[worst_accuracy, 0]:+.3f} on {names[worst_accuracy]} and "
        f"{changes[worst_loss, 1]:+.3f} on {names[worst_loss]}",
        flush=True,
    )


def beside(other: str) -> None:
    first_on_path = os.pathsep.join(filter(None, [other, os.environ.get("PYTHONPATH")]))
    for name in ("FisherLDA", "TraceRatioLDA"):
        for group in ("tables", "listed", "text"):
            command = [sys.executable, __file__, "json", name, group]
            before = subprocess.check_output(
                command, env=os.environ | {"PYTHONPATH": first_on_path}
            )
            compare(f"{name}, {group}", json.loads(before), own_figures(MODELS[name], group))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["beside", other]:
            beside(other)
        case ["json", name, group]:
            print(json.dumps(own_figures(MODELS[name], group)))
        case parts:
            for part in parts or ["tables", "listed", "text"]:
                if part == "text":
                    text()
                else:
                    tables({"tables": lambda: LOADERS, "listed": listed_loaders}[part]())
