import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import datasets
from traceratio._core.kernels import KERNELS

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=KERNELS)
def kernel(request, monkeypatch):
    monkeypatch.setenv("TRACERATIO_KERNEL", request.param)
    return request.param


@pytest.fixture(scope="session")
def load():
    """Calls a loader of `datasets`, and skips the test if its file is missing."""

    def call(name, *arguments):
        try:
            return getattr(datasets, name)(*arguments)
        except datasets.MissingData as missing:
            if os.environ.get("CI") and os.environ.get("TRACERATIO_DATA"):
                raise
            pytest.skip(str(missing))

    return call


@pytest.fixture(scope="session")
def fashion(load):
    """Training and test pixels, divided by 255, with their labels."""
    (X, y), (X_test, y_test) = load("fashion_mnist"), load("fashion_mnist", "t10k")
    return X / 255, y, X_test / 255, y_test
