"""Why a run stopped, and what it needs in order to go on."""

import enum
from typing import NamedTuple

from .._linalg import Array


class Status(enum.Enum):
    """Why a solver stopped.

    Attributes
    ----------
    CONVERGED
        It reached the tolerance.
    MAX_ITER
        It ran out of iterations.
    STAGNATED
        The residual no longer fell, usually because of rounding errors.
    STOPPED
        The callback asked it to.
    """

    __module__ = "traceratio"

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    STAGNATED = "stagnated"
    STOPPED = "stopped"


class Checkpoint(NamedTuple):
    """What an unfinished Davidson run needs in order to go on where it stopped."""

    basis: Array
    fingerprint: Array
    """A vector from the start and its image under each operator, which identify the problem."""
    kind: list[int]
    """The sizes and settings that must also agree."""
    lacks_noise: bool
    """Whether the run had a warm start with no random part, which could lack a better direction."""
