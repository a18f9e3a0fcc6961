"""The solvers' keywords, checked."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array

METHODS = ("auto", "accelerated", "dense", "subspace", "krylov-schur")


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    rtol: float | None = None
    atol: float = 0.0
    min_dim: int | None = None
    max_dim: int | None = None
    block_size: int | None = None
    v0: Array | None = None
    rho0: float | None = None
    preconditioner: Any = "auto"
    max_iter: int | None = None
    callback: Callable[[Any], Any] | None = None
    progress: bool = False
    seed: Any = None
    loose: bool = False
    """One of many solves along a path: it need not be proven to be the maximum."""

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}.")
        if self.rtol is not None:
            check_real("rtol", self.rtol, least=0)
        check_real("atol", self.atol, least=0)
        for name in ("min_dim", "max_dim", "block_size", "max_iter"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, not {self.callback!r}.")
        if not (self.seed is None or isinstance(self.seed, np.random.RandomState)):
            np.random.default_rng(self.seed)  # a bad seed should fail now

    @property
    def preconditions_itself(self) -> bool:
        return self.preconditioner == "auto" and self.method in ("auto", "accelerated")

    @property
    def rng(self) -> np.random.Generator:
        """Started afresh each time, unless the seed is itself a source of random numbers."""
        if isinstance(self.seed, np.random.RandomState):
            return np.random.default_rng(self.seed.randint(2**31 - 1))
        return np.random.default_rng(0 if self.seed is None else self.seed)

    def check_dimensions(self, k: int, size: int) -> None:
        """Sizes above p are clipped later; these can never work."""
        if self.min_dim is not None and self.min_dim < k:
            raise ValueError(f"min_dim={self.min_dim} must be at least k={k}.")
        least = self.min_dim or k
        if self.max_dim is not None and self.max_dim <= least and not k == size <= self.max_dim:
            raise ValueError(
                f"max_dim={self.max_dim} leaves no room to expand: it must exceed "
                f"{'min_dim' if self.min_dim else 'k'}={least}."
            )
        if self.min_dim is not None and self.min_dim > size:
            raise ValueError(f"min_dim={self.min_dim} must not exceed the size p={size}.")


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")


def check_real(name: str, value: Any, least: float = -math.inf) -> None:
    if not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value) or value < least:
        bound = f" and at least {least}" if least > -math.inf else ""
        raise ValueError(f"{name} must be finite{bound}, not {value}.")
