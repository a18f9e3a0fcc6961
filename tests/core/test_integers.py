"""Every kind of index array that reaches compiled code, which takes only `np.intp`.

These can fail where NumPy's default integer is narrower than that: on Windows before NumPy 2.
"""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris

import traceratio as tr
from support import every_estimator, sine

X, y = load_iris(return_X_y=True)
every_storage = pytest.mark.parametrize(
    "store", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array]
)


@every_estimator
@every_storage
@pytest.mark.parametrize("precompute", [True, False])
@pytest.mark.parametrize("groups", [None, np.arange(150, dtype=np.int32) % 10])
def test_tuned_fits(Estimator, store, precompute, groups):
    model = Estimator(precompute=precompute).fit(store(X), y.astype(np.int32), groups=groups)
    assert model.score(store(X), y) > 0.95


@every_estimator
@every_storage
@pytest.mark.parametrize("precompute", [True, False])
def test_class_of_zero_weight(Estimator, store, precompute):
    model, kept = Estimator(precompute=precompute), y > 0
    wanted = model.fit(store(X[kept]), y[kept]).predict(X[kept])
    assert_array_equal(model.fit(store(X), y, 1.0 * kept).predict(X[kept]), wanted)


@every_storage
def test_batches(store):
    model = tr.FisherLDA(shrinkage=0.1)
    for first in (100, 50, 0):
        model.partial_fit(store(X[first : first + 50]), y[first : first + 50], classes=[0, 1, 2])
    assert_allclose(model.coef_, tr.FisherLDA(shrinkage=0.1).fit(X, y).coef_, rtol=1e-6)


@pytest.mark.parametrize("solver", ["svd", "lsqr", "eigen"])
@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray])
def test_drop_in(solver, store):
    shrinkage = None if solver == "svd" else "auto"
    model = tr.LinearDiscriminantAnalysis(solver=solver, shrinkage=shrinkage)
    assert model.fit(store(X), y).score(X, y) == 0.98


@every_storage
@pytest.mark.parametrize(
    ("Transformer", "labels"), [(tr.ContrastivePCA, y == 2), (tr.MarginalFisher, y)]
)
def test_transformers(Transformer, labels, store, rng):
    untied = X + rng.normal(0, 0.01, X.shape)  # rounding decides between equally near neighbours
    found, wanted = (Transformer(2).fit(Z, labels).components_.T for Z in (store(untied), untied))
    assert sine(found, wanted) < 1e-5
