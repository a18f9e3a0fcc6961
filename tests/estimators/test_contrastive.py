import numpy as np
import pytest
import scipy.sparse
from sklearn.decomposition import PCA

import datasets
import reference
import traceratio as tr
from support import classes, sine


def two_contrasts(n_rows=2000, gains=(6, 3), last=0.1, seed=0):
    """Ten normal columns. The target's first ones are times `gains`, and the last is quiet."""
    X, is_target = np.random.default_rng(seed).normal(size=(n_rows, 10)), np.arange(n_rows) % 2 == 1
    X[is_target, : len(gains)] *= gains
    X[:, -1] *= last
    return X, is_target


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("orthonormal", [False, True])
@pytest.mark.parametrize(("n", "p", "s"), [(300, 20, None), (300, 20, 0.3), (50, 200, 0.3)])
def test_against_dense_solution(form, orthonormal, n, p, s):
    X, y = classes(n, p, 2)
    A, B = (np.cov(X[y == label].T, bias=True) for label in (1, 0))
    n_constant = 2 if s else 0
    B = (1 - (s or 0)) * B + (s or 0) * np.trace(B) / (p + n_constant) * np.eye(p)
    values, V = (reference.trace_ratio if orthonormal else reference.fisher)(A, B, 3)
    X = np.hstack([X, np.ones((n, n_constant))])
    model = tr.ContrastivePCA(3, shrinkage=s, orthonormal=orthonormal).fit(form(X), y)
    found = model.components_[:, :p].T
    assert model.ratio_ == pytest.approx(np.mean(values), rel=1e-9)
    assert sine(found, V) < 1e-6
    gram = found.T @ (found if orthonormal else B @ found)
    np.testing.assert_allclose(gram, np.eye(3), atol=1e-10)
    target, background = (model.transform(X[y == label]).var(axis=0) for label in (1, 0))
    np.testing.assert_allclose(model.ratios_, target / background, rtol=1e-8)


@pytest.mark.filterwarnings("error")
def test_generalised_eigenvectors_find_the_contrast_that_the_trace_ratio_passes_over():
    X, is_target = two_contrasts(20_000)
    with pytest.warns(UserWarning, match="orthonormal=False") as caught:
        model = tr.ContrastivePCA().fit(X, is_target)
    assert caught[0].filename == __file__
    assert np.abs(model.components_).argmax(axis=1).tolist() == [0, 9]
    assert model.ratios_ == pytest.approx([36, 1], rel=0.1)
    model.set_params(orthonormal=False).fit(X, is_target)
    assert np.abs(model.components_).argmax(axis=1).tolist() == [0, 1]
    assert model.ratios_ == pytest.approx([36, 9], rel=0.1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shrinkage", ["auto", None])
@pytest.mark.parametrize(("gains", "last"), [((6, 3), 0.1), ((6,), 0.1), ((60, 2.5), 0.9)])
def test_component_of_low_variance_is_reported(gains, last, shrinkage, seed, rng):
    X, is_target = two_contrasts(gains=gains, last=last, seed=seed)
    rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]
    with pytest.warns(UserWarning, match="chose 1 only for low variance"):
        tr.ContrastivePCA(shrinkage=shrinkage).fit(X @ rotation, is_target)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("gains", "last"), [((6, 3), 1), ((6,), 1), ((), 0.1)])
def test_no_warning_unless_low_variance_decided(gains, last, seed):
    model = tr.ContrastivePCA().fit(*two_contrasts(gains=gains, last=last, seed=seed))
    assert np.count_nonzero(model.ratios_ > 2) == len(gains)


def test_shrinkage_of_sparse_rows_far_from_the_origin():
    X, is_target = two_contrasts(last=1)
    model = tr.ContrastivePCA().fit(scipy.sparse.csr_array(X + 1e4), is_target)
    assert model.shrinkage_ == pytest.approx(tr.ContrastivePCA().fit(X, is_target).shrinkage_)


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


@pytest.mark.parametrize("seed", range(10))
def test_trace_of_another_column_does_not_hide_low_variance(seed):
    with pytest.warns(UserWarning, match="chose 1 only for low variance"):
        tr.ContrastivePCA().fit(*two_contrasts(300, seed=seed))
