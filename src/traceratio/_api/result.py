"""What a solver returns, and the warnings that go with it."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._compat.results import upgraded
from .._linalg import Array
from .._problem.status import Checkpoint, Status


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached the tolerance."""

    __module__ = "traceratio"


class EigengapWarning(UserWarning):
    """The optimum is right, but more than one subspace attains it."""

    __module__ = "traceratio"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `trace_ratio` or `fisher`. It cannot be changed, and it can be pickled.

    If the run did not converge, pass the result as `v0` to resume it. Such a result also holds
    the run's search space, which is several times the size of `vectors`.

    Attributes
    ----------
    vectors : ndarray of shape (p, k)
        The directions V, one a column, in the order of `eigenvalues`. The largest entry of each
        is positive.
    rho : float or None
        The trace ratio tr(V'AV) / tr(V'BV), or None for `fisher`.
    eigenvalues : ndarray of shape (k,)
        For `trace_ratio`, the eigenvalues of A - rho B that belong to the vectors; they sum to
        zero. For `fisher`, the lambdas of A v = lambda B v. The largest comes first, or the
        smallest when minimising.
    residual_norm : float
        How far the vectors are from being eigenvectors. It is the spectral norm of
        (A - rho B) V - C V diag(eigenvalues), where C is the metric or the identity, and for
        `fisher` of A V - B V diag(eigenvalues). Any part along `orthogonal_to` is left out.
    eigengap : float
        The distance from eigenvalue k to the next. A small gap means that the subspace is
        sensitive to the data. Unless `method` is "dense" it is an estimate, usually too large.
        It is infinite if there is no next eigenvalue.
    converged : bool
        Whether the run reached its tolerance.
    status : Status
        Why the run stopped.
    method : str
        The method that finished the run, which is never "auto".
    route : str
        The stages of the run in words, such as "matrix-free, precomputed, factorised".
    n_iter : int
        The number of iterations.
    n_matvec : int
        The number of vectors multiplied. A product with A and one with B together count as 1.
    n_passes : int
        How often B was applied, to a block of any width. While the route is matrix-free, each
        time is one pass over the data.
    history : record array of shape (n_iter,)
        One record for each iteration, with the fields `n_iter`, `rho`, `residual_norm`,
        `n_matvec` and `n_passes`. For `fisher`, its `rho` is the sum of the eigenvalues.
    n_excluded : int
        The dimension of the null space that A and B share, if that was found and left out,
        and otherwise 0. The vectors are orthogonal to it.
    """

    __module__ = "traceratio"

    vectors: Array
    rho: float | None
    eigenvalues: Array
    residual_norm: float
    eigengap: float
    converged: bool
    status: Status
    method: str
    route: str
    n_iter: int
    n_matvec: int
    n_passes: int
    history: np.recarray[Any, Any]
    n_excluded: int = 0

    def __post_init__(self) -> None:
        for array in (self.vectors, self.eigenvalues, self.history):
            array.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        # Only plain values, which any library that stores models can rebuild.
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        history = _as_columns(self.history)
        if (earlier := vars(self).get("_earlier")) is not None:
            state["earlier"] = _as_columns(earlier)
        if (checkpoint := checkpoint_of(self)) is not None:
            state["checkpoint"] = checkpoint._asdict()
        return state | {"format": 2, "status": self.status.value, "history": history}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        vars(self).update({field.name: state[field.name] for field in fields(self)})
        vars(self).update(status=Status(state["status"]), history=_as_records(state["history"]))
        if "checkpoint" in state:
            attach_checkpoint(self, Checkpoint(*state["checkpoint"].values()))
        if "earlier" in state:
            attach_earlier(self, _as_records(state["earlier"]))
        self.__post_init__()

    def __repr__(self) -> str:
        value = (
            f"first eigenvalue={self.eigenvalues[0]:.10g}"
            if self.rho is None
            else f"rho={self.rho:.10g}"
        )
        p, k = self.vectors.shape
        return (
            f"Result({self.status.value}, {value}, vectors {p} x {k}, "
            f"residual={self.residual_norm:.1e}, eigengap={self.eigengap:.1e},\n"
            f"       method={self.method!r} ({self.route}), {self.n_iter} iterations, "
            f"{self.n_matvec} products in {self.n_passes} passes)"
        )


def _as_columns(records: Array) -> dict[str, Array]:
    """Returns the fields of a record array as plain arrays, by name."""
    return {name: np.array(records[name]) for name in records.dtype.names or ()}


def _as_records(columns: dict[str, Array]) -> Array:
    """Returns the record array that has these fields."""
    layout = np.dtype([(name, column.dtype) for name, column in columns.items()])
    return np.rec.fromarrays(list(columns.values()), layout)


def attach_checkpoint(result: Result, checkpoint: Checkpoint) -> None:
    """Stores the checkpoint in the result. It is no field, so a changed copy lacks it."""
    vars(result)["_checkpoint"] = checkpoint


def checkpoint_of(result: Result) -> Checkpoint | None:
    """Returns the checkpoint that was attached to the result, if any."""
    return vars(result).get("_checkpoint")


def attach_earlier(result: Result, history: Array) -> None:
    """Stores the history of the runs that this one resumed."""
    vars(result)["_earlier"] = history


def whole_history(result: Result) -> Array:
    """Returns the history of the resumed runs and then the result's own, with cumulative counts."""
    if (earlier := vars(result).get("_earlier")) is None:
        return result.history
    own = np.array(result.history)
    for count in ("n_iter", "n_matvec", "n_passes"):
        own[count] += earlier[count][-1]
    return np.concatenate([earlier, own])


def warn_about(
    result: Result,
    unique: bool,
    category: type[Warning] = ConvergenceWarning,
    stacklevel: int = 3,
    advice: str = "",
) -> None:
    """Warns if the solver did not converge, or if its subspace is not unique.

    `advice` ends the message.
    """
    state = f"The result is the best iterate, with a residual of {result.residual_norm:.1e}."
    if result.status is Status.MAX_ITER:
        message = (
            f"The solver did not converge in max_iter={result.n_iter} iterations. {state} "
            "Raise max_iter, or loosen rtol or atol. Regularising B may help too, but changes the "
            "answer."
        )
    elif result.status is Status.STAGNATED:
        message = (
            f"The solver did not converge: it stagnated after {result.n_iter} iterations, as "
            "rounding, poor conditioning or a small search space keeps the tolerance out of reach. "
            f"{state} Loosen rtol or atol, bring the features to one scale, or raise max_dim if "
            "you set it. Regularising B may help too, but changes the answer."
        )
    elif result.converged and not unique:
        k, category = len(result.eigenvalues), EigengapWarning
        message = (
            f"The eigengap is numerically zero: for the scale of this problem, eigenvalues {k} and "
            f"{k + 1} are too close to tell apart. So the optimal subspace is not unique, but the "
            "optimum itself is right. Choose another k for a unique subspace."
        )
    else:
        return
    warnings.warn(f"{message} {advice}".rstrip(), category, stacklevel)
