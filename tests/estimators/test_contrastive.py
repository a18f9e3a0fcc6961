import numpy as np
import pytest
import scipy.sparse
from sklearn.decomposition import PCA

import datasets
import reference
import traceratio as tr
from support import classes, sine


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("n", "p", "s"), [(300, 20, None), (300, 20, 0.3), (50, 200, 0.3)])
def test_against_dense_solution(form, n, p, s):
    X, y = classes(n, p, 2)
    A, B = (np.cov(X[y == label].T, bias=True) for label in (1, 0))
    n_constant = 2 if s else 0
    B = (1 - (s or 0)) * B + (s or 0) * np.trace(B) / (p + n_constant) * np.eye(p)
    rho, V = reference.trace_ratio(A, B, 3)
    X = np.hstack([X, np.ones((n, n_constant))])
    model = tr.ContrastivePCA(3, shrinkage=s).fit(form(X), y)
    assert model.ratio_ == pytest.approx(rho, rel=1e-9)
    assert sine(model.components_[:, :p].T, V) < 1e-6
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(3), atol=1e-10)


@pytest.mark.parametrize(
    ("n", "p", "n_shared", "spread"), [(1000, 30, 10, 4), (1000, 30, 20, 4), (400, 1500, 5, 10)]
)
def test_finds_contrast_under_stronger_shared_variation(n, p, n_shared, spread):
    X, is_target, planted = datasets.planted_contrast(n, p, n_shared, spread)
    assert sine(tr.ContrastivePCA().fit(X, is_target).components_.T, planted) < 0.5
    assert sine(PCA(2).fit(X[is_target]).components_.T, planted) > 0.9


def test_blood_cells(load):
    X, y, genes = load("blood_cells")
    is_held_out = np.arange(len(y)) % 4 == 0
    model = tr.ContrastivePCA().fit(X[~is_held_out], y[~is_held_out])
    target, background = (model.transform(X[is_held_out & (y == c)]).var(axis=0) for c in (1, 0))
    assert target.sum() / background.sum() > 20
    assert "CXCL10" in genes[np.argsort(-np.abs(model.components_[0]))[:3]]


@pytest.mark.parametrize(
    "labels", [[1, 2], [-1, 1], [0, 1, 2], ["0", "1"], [0.5, 1], [1], [False], ["a", "b"]]
)
def test_other_labels_are_refused(labels):
    with pytest.raises(ValueError, match="y must be 1 .* for the target rows"):
        tr.ContrastivePCA().fit(classes(60, 4)[0], np.resize(labels, 60))


@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize("shape", [(60, 4), (20, 60)])
def test_group_without_variation_is_refused(label, shape):
    X, y = classes(*shape, 2)
    X[y == label] = X[0]
    with pytest.raises(ValueError, match="must both vary"):
        tr.ContrastivePCA().fit(X, y)
