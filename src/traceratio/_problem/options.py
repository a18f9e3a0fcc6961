"""The solvers' keywords, and their checks."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array
from .problem import Problem
from .status import Checkpoint

METHODS = ("auto", "accelerated", "dense", "subspace", "krylov-schur")
# The iterations expected of a run: on uncorrelated data, on correlated data, and with n < p.
SHORT_RUN, USUAL_RUN, LONG_RUN = 10, 30, 100


@dataclass(frozen=True)
class Options:
    """The solvers' keywords, which `trace_ratio` explains."""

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
    """Whether this is one of many solves along a path, and need not be shown to be the maximum."""
    checkpoint: Checkpoint | None = None
    """The state of the unfinished run from which `v0` comes."""
    earlier: Array | None = None
    """The history of that run, after that of any which it resumed."""
    verify: bool = True
    refines: bool = False
    """Whether to start at the stage "refined" at any cost, as when S_W is at hand in float32."""

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}.")
        if self.rtol is not None:
            check_real("rtol", self.rtol, least=0)
        check_real("atol", self.atol, least=0)
        for name in ("min_dim", "max_dim", "block_size", "max_iter"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_flag("verify", self.verify)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, not {self.callback!r}.")
        if not (self.seed is None or isinstance(self.seed, np.random.RandomState)):
            np.random.default_rng(self.seed)  # a bad seed should fail now

    @property
    def preconditions_itself(self) -> bool:
        """Whether the solver may choose its own preconditioner."""
        return self.preconditioner == "auto" and self.method in ("auto", "accelerated")

    @property
    def needs_evidence(self) -> bool:
        """Whether convergence needs a search for better directions, beside a small residual."""
        return not self.loose and (self.verify or self.v0 is None)

    @property
    def rng(self) -> np.random.Generator:
        """A generator that starts afresh each time, unless the seed is itself a generator."""
        if isinstance(self.seed, np.random.RandomState):
            return np.random.default_rng(self.seed.randint(np.iinfo(np.int32).max))
        return np.random.default_rng(0 if self.seed is None else self.seed)

    @property
    def has_preconditioner(self) -> bool:
        """Whether the user gave a preconditioner."""
        return self.preconditioner not in (None, "auto")

    def precondition(self, block: Array) -> Array:
        """Returns the user's preconditioner times the block."""
        if not np.isfinite(corrections := self.preconditioner.apply(block)).all():
            raise ValueError(
                "The preconditioner returned NaN or infinity. Fix it, or pass "
                "preconditioner='auto'."
            )
        return corrections

    def check_against(self, problem: Problem) -> None:
        """Refuses what can never work. A `max_dim` or `block_size` above p is clipped later."""
        k, size = problem.k, problem.size
        if k > problem.dimension:
            raise ValueError(
                f"k={k} must not exceed the {problem.dimension} dimensions that orthogonal_to "
                f"leaves of p={size}. Lower k, or exclude fewer directions."
            )
        if self.method == "krylov-schur" and problem.has_metric:
            raise ValueError(
                "method='krylov-schur' serves only trace_ratio without a metric. "
                "Use 'auto', 'accelerated', 'subspace' or 'dense'."
            )
        if self.min_dim is not None and self.min_dim < k:
            raise ValueError(f"min_dim={self.min_dim} must be at least k={k}.")
        least = self.min_dim or k
        if (
            self.max_dim is not None
            and self.max_dim <= least
            and not k == problem.dimension <= self.max_dim
        ):
            raise ValueError(
                f"max_dim={self.max_dim} leaves no room to expand: it must exceed "
                f"{'min_dim' if self.min_dim else 'k'}={least}."
            )
        if self.min_dim is not None and self.min_dim > size:
            raise ValueError(f"min_dim={self.min_dim} must not exceed the size p={size}.")


def check_flag(name: str, value: Any) -> None:
    """Raises unless the value is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any) -> None:
    """Raises unless the value is a positive integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")


def check_real(name: str, value: Any, least: float = -math.inf) -> None:
    """Raises unless the value is a finite number of at least `least`."""
    if not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value) or value < least:
        bound = f" and at least {least}" if least > -math.inf else ""
        raise ValueError(f"{name} must be finite{bound}, not {value}.")
