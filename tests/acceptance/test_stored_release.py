"""Opens what release 0.2.0 (6bfd647) stored, beside the outputs that it computed."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import traceratio as tr
from support import dense

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture
def stored(monkeypatch):
    if np.__version__.startswith("1."):  # it was stored with NumPy 2's name for this module
        monkeypatch.setitem(sys.modules, "numpy._core.numeric", sys.modules["numpy.core.numeric"])
    return pickle.loads((Path(__file__).parents[1] / "format_0_2_0.pickle").read_bytes())


def test_models_give_the_same_outputs(stored):
    assert len(stored["models"]) == 7
    for name, (model, outputs) in stored["models"].items():
        for method, wanted in outputs.items():
            assert_allclose(getattr(model, method)(stored["X"]), wanted, atol=1e-9, err_msg=name)


def test_operators_are_the_same_matrices(stored):
    assert len(stored["operators"]) == 4
    for name, (operator, matrix) in stored["operators"].items():
        assert_allclose(dense(operator), matrix, atol=1e-12, err_msg=name)


def test_interrupted_solve_resumes(stored):
    S, partial, rho = stored["interrupted"]
    assert partial.status is tr.Status.STOPPED
    finished = tr.trace_ratio(S.between, S.within, 2, method="subspace", v0=partial)
    assert finished.converged
    assert finished.rho == pytest.approx(rho, 1e-9)
