"""`ContrastivePCA` and `MarginalFisher` beside PCA, Fisher and their usual implementations.

Memory is the most that NumPy holds beyond X. It is traced in a run of its own, except on all of
Fashion-MNIST, where tracing costs nothing beside the search.
"""

from collections.abc import Callable
from typing import Any

import contrastive
import metric_learn
import numpy as np
import pytest
import scipy.linalg
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from sklearn.pipeline import make_pipeline

import datasets
import traceratio as tr
from timing import Race, peak_megabytes

K = 30


class LFDA(metric_learn.LFDA):
    """metric-learn 0.7 checks its input through a keyword that scikit-learn has since removed."""

    def _prepare_inputs(self, X: np.ndarray, y: np.ndarray, **_: Any) -> datasets.Labelled:
        return X, y

    def transform(self, X: np.ndarray) -> np.ndarray:
        return X @ self.components_.T


def usual_contrast(X: np.ndarray, is_target: np.ndarray, **choice: Any) -> Callable[[], Any]:
    """A job that projects the target rows with the package `contrastive`."""
    model = contrastive.CPCA(standardize=False)
    return lambda: model.fit_transform(X[is_target], X[~is_target], **choice)


def voting(reducer: Any) -> Any:
    return make_pipeline(reducer, KNeighborsClassifier(3))


def reducers() -> dict[str, Any]:
    return {"PCA": PCA(K, random_state=0), "Fisher": tr.FisherLDA(), "ours": tr.MarginalFisher(K)}


def test_blood_cells(race: Race) -> None:
    """The peer needs a dense X, and is given its contrast parameter: one solve, not a search."""
    X, y, genes = datasets.blood_cells()
    is_held_out, y = np.arange(len(y)) % 4 == 0, y.astype(bool)
    train, labels = X[~is_held_out], y[~is_held_out]
    jobs = {
        "contrastive": usual_contrast(
            train.toarray(), labels, alpha_selection="manual", alpha_value=10
        ),
        "ours": lambda: tr.ContrastivePCA().fit(train, labels),
    }
    race.run(jobs, rounds=1)
    model = race.answers["ours"]
    target, background = (model.transform(X[is_held_out & side]).var(axis=0) for side in (y, ~y))
    ratio = float(target.sum() / background.sum())
    race.report(
        faster=race.ratio("contrastive", "ours"),
        megabytes={name: peak_megabytes(job) for name, job in jobs.items()},
        held_out_ratio=round(ratio, 1),
        leading_genes=genes[np.argsort(-np.square(model.components_).sum(axis=0))[:5]].tolist(),
    )
    assert ratio >= 20


@pytest.mark.parametrize(("n", "p"), [(200, 400), (1000, 5000)])
def test_planted_contrast(race: Race, n: int, p: int) -> None:
    """On the smaller shape, the peer also searches its 40 contrast parameters, as by default."""
    X, is_target, planted = datasets.planted_contrast(n, p, n_shared=10, spread=12)
    jobs = {
        "full PCA": lambda: PCA(svd_solver="full").fit(X),
        "contrastive": usual_contrast(X, is_target, alpha_selection="manual", alpha_value=10),
        "ours": lambda: tr.ContrastivePCA().fit(X, is_target),
    }
    search = {"contrastive, searching": usual_contrast(X, is_target)} if p <= 1000 else {}
    race.run(search | jobs, rounds=3, repeats=2 if search else 1)

    def cosine(name: str) -> float:
        angles = scipy.linalg.subspace_angles(race.answers[name].components_[:2].T, planted)
        return round(float(np.cos(angles.max())), 2)

    race.report(
        in_full_pcas=race.ratio("ours", "full PCA"),
        faster=race.ratio("contrastive", "ours"),
        megabytes={name: peak_megabytes(job) for name, job in jobs.items()},
        cosine_to_planted={name: cosine(name) for name in ("full PCA", "ours")},
    )
    assert cosine("ours") > 0.85


@pytest.mark.parametrize("name", ["digits", "Isolet", "fashion"])
def test_marginal_beside_lfda(race: Race, name: str) -> None:
    """Accuracy is over four shuffled folds. Of Fashion-MNIST, it takes 4,000 rows."""
    if name == "fashion":
        pixels, labels = datasets.fashion_mnist()
        X, y = pixels[:4000] / 255, labels[:4000]
    else:
        X, y = load_digits(return_X_y=True) if name == "digits" else datasets.small(name)
    # LFDA's denominator is singular if a column is constant, as a rare pixel can be in a fold.
    X = X[:, np.count_nonzero(X, axis=0) > 10]
    jobs = {
        "LFDA": lambda: LFDA(n_components=K).fit(X, y),
        "ours": lambda: tr.MarginalFisher(K).fit(X, y),
    }
    race.run(jobs, rounds=3)
    folds = StratifiedKFold(4, shuffle=True, random_state=0)
    others = {"LFDA": LFDA(n_components=K), "orthonormal": tr.MarginalFisher(K, orthonormal=True)}
    accuracy = {
        key: round(float(cross_val_score(voting(reducer), X, y, cv=folds).mean()), 3)
        for key, reducer in (others | reducers()).items()
    }
    race.report(
        faster=race.ratio("LFDA", "ours"),
        megabytes={key: peak_megabytes(job) for key, job in jobs.items()},
        accuracy=accuracy,
    )
    assert accuracy["ours"] > max(accuracy["PCA"], accuracy["Fisher"]) - 0.01


def test_marginal_on_all_of_fashion(race: Race) -> None:
    """The search alone is exhaustive, so it is timed on a tenth of the queries and scaled up."""
    X, y, X_test, y_test = datasets.reference_split("fashion")
    models = reducers()
    jobs = {
        "tenth of a search": lambda: NearestNeighbors(n_neighbors=20).fit(X).kneighbors(X[::10]),
        "ours": lambda: peak_megabytes(lambda: models["ours"].fit(X, y)),
    }
    race.run(jobs, rounds=1)
    accuracy = {}
    for key, model in models.items():
        if key != "ours":
            model.fit(X, y)
        vote = KNeighborsClassifier(3).fit(model.transform(X), y)
        accuracy[key] = round(vote.score(model.transform(X_test), y_test), 3)
    race.report(
        in_searches=round(race.ratio("ours", "tenth of a search") / 10, 2),
        megabytes=race.answers["ours"],
        accuracy=accuracy,
    )
    assert race.answers["ours"] < 1000
    assert accuracy["ours"] > max(accuracy["PCA"], accuracy["Fisher"]) - 0.01
