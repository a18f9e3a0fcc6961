"""What planning is told of a problem, and what it answers. None of it holds an array."""

from typing import Literal, NamedTuple

from .._data.rows import Storage

Stage = Literal[
    "matrix-free", "sketched", "precomputed", "factorised", "reduced", "refined", "dense"
]


class CoreOutline(NamedTuple):
    """How the p x p part of an operator is held."""

    kind: Literal["matrix", "sparse", "opaque", "rows", "graph"]
    size: int
    rows: Storage | None = None
    n_entries: int = 0
    """Of the sparse matrix, or of the graph on the rows."""
    may_form: bool = True
    has_float32: bool = False
    """Whether its matrix is at hand in single precision."""


class Outline(NamedTuple):
    """A problem's sizes and structure, and what the caller has fixed of its solution."""

    size: int
    k: int
    cores: tuple[CoreOutline, ...]
    factor_widths: tuple[int, ...] = ()
    pencil: bool = False
    has_metric: bool = False
    thin_width: int = 0
    """The columns of H, if A = H H' and it is maximised."""
    thin_rank: int = 0
    n_spanning: int = 0
    """How many vectors span all of the operators but multiples of I; 0 if none are known."""
    stiff: CoreOutline | None = None
    """The core whose wide spectrum slows an iteration."""
    n_sampled: int = 0
    """The rows that a sketch of the stiff core may draw on."""
    correlation: float | None = None
    """How many of the stiff core's features move with each one, if known."""
    may_precondition: bool = False
    """Whether a sketch or factors of the stiff core may replace its diagonal."""
    may_round: bool = False
    """Whether a stiff core in single precision may steer the solve."""
    method: str = "auto"
    min_dim: int | None = None
    max_dim: int | None = None
    block_size: int | None = None
    is_warm: bool = False

    @property
    def is_explicit(self) -> bool:
        return all(core.kind == "matrix" for core in self.cores)

    @property
    def may_form(self) -> bool:
        return all(core.may_form for core in self.cores)

    @property
    def is_thin_pencil(self) -> bool:
        return self.pencil and self.k <= self.thin_width

    def formed(self) -> "Outline":
        matrix = CoreOutline("matrix", self.size)
        return self._replace(
            cores=(matrix,) * len(self.cores),
            stiff=self.stiff and matrix,
            n_spanning=0,
            n_sampled=0,
            may_round=False,
        )


class Sizes(NamedTuple):
    """Of a search space. The first three are the paper's m1, m2 and m."""

    min_dim: int
    max_dim: int
    block: int
    tracked: int
    """Ritz vectors whose residuals are followed: the k wanted, then the guards."""


class Plan(NamedTuple):
    method: str
    stages: tuple[Stage, ...]
    """The route so far. A revised plan extends it."""
    reason: str
    sizes: Sizes = Sizes(0, 0, 0, 0)
    sketch_rank: int = 0
    n_factors: int = 0
    """The most Cholesky factors to keep at a time."""

    @property
    def is_direct(self) -> bool:
        return self.stages[-1] in ("reduced", "dense")


class Pace(NamedTuple):
    """How a run has fared since its preconditioner last changed."""

    n_iter: int
    shortfall: float
    """The logarithm of the factor by which the residual has still to fall."""
    rate: float
    """By how much that has lately fallen in an iteration."""
    width: int
    """Of the last pass."""
    n_matvec: int
    """Of the whole run."""
