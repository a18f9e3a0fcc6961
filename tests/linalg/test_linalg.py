"""The test for null directions, and the LAPACK wrappers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support import sine
from traceratio import _linalg
from traceratio._linalg import frobenius
from traceratio._linalg.factorisations import orthonormal_basis
from traceratio._linalg.null_space import null_directions, null_space


def both_tests(S, vectors, noise=0.0):
    return null_space(S, noise), null_directions(vectors, S.dot, np.diag(S), noise)


@pytest.mark.parametrize("spread", [0, 5])
@pytest.mark.parametrize("seed", range(30))
def test_null_directions_are_found_in_any_units(spread, seed):
    rng = np.random.default_rng(seed)
    X, units = rng.normal(size=(200, 12)), np.logspace(-spread, spread, 12)
    X[:, 3], X[:, 11] = X[:, 0] - X[:, 7], 0
    null = np.zeros((12, 2))
    null[[0, 3, 7], 0], null[11, 1] = [1, -1, -1], 1
    vectors = np.c_[null, rng.normal(size=(12, 2))] @ rng.normal(size=(4, 4))
    for found in both_tests(np.cov((X * units).T), vectors / units[:, None]):
        assert found.shape[1] == 2
        assert sine(found * units[:, None], null) < 1e-8


@pytest.mark.parametrize(
    ("share", "noise", "count"), [(1e-9, 0, 0), (1e-9, 1e-8, 1), (1e-9, 1e-11, 0), (1e-4, 1, 0)]
)
def test_noise_decides_only_for_directions_of_very_low_variance(share, noise, count, rng):
    X = rng.normal(size=(200, 6))
    X[:, 5] = X[:, 0] + share**0.5 * X[:, 5]
    for found in both_tests(np.cov(X.T), np.eye(6)[:, [0, 2, 5]], np.full(6, noise)):
        assert found.shape[1] == count


def test_basis_of_columns_of_any_rank_and_length(rng):
    Y = rng.normal(size=(50, 3))
    basis = orthonormal_basis(np.c_[Y * [1e-200, 1, 1e200], Y[:, 0] - Y[:, 1], np.zeros(50)])
    assert_allclose(basis.T @ basis, np.eye(3), atol=1e-14)
    assert sine(basis, Y) < 1e-13


def test_frobenius_passes_blas_no_length_beyond_its_integers(monkeypatch, rng):
    assert np.iinfo(np.int32).max >= _linalg._LONGEST_VECTOR
    lengths, dnrm2 = [], _linalg.blas.dnrm2
    monkeypatch.setattr(_linalg, "_LONGEST_VECTOR", 100)
    monkeypatch.setattr(_linalg.blas, "dnrm2", lambda x: lengths.append(len(x)) or dnrm2(x))
    matrix = rng.normal(size=(21, 21))
    assert frobenius(1e200 * matrix) == pytest.approx(1e200 * np.linalg.norm(matrix), 1e-14)
    assert max(lengths) == 100
