"""Solves for the components at one amount of regularisation."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.canonical import fix_signs
from .._linalg import Array, inner_products
from .._operators.operator import DenseMatrix, Operator
from .._operators.within import WithinScatter, between_operator
from .._solvers.problem import Options, Problem
from .._solvers.result import Result
from .._solvers.solve import solve
from .._solvers.wellposed import SingularError
from .._threads import matmul
from .coordinates import Coordinates, coordinates_of
from .strays import stray_directions

# Without the reduction, this many directions that do not vary can be found and set aside.
_MOST_STRAYS = 512
# While they are sought, B has at least this share of the mean variance added, to stay definite.
_SEEKING_SHIFT = 1e-4


@dataclass(frozen=True)
class Components:
    """V is `result.vectors`. V'BV is `spread` + `shifted`, the parts from S_W and the target."""

    result: Result
    spread: Array
    shifted: Array
    unique: bool
    strays: bool = False

    def leading(self, k: int) -> "Components":
        """Of Fisher's, which are nested."""
        values = self.result.eigenvalues
        if len(values) <= k:
            return self
        result = replace(
            self.result,
            vectors=self.result.vectors[:, :k].copy(order="F"),
            eigenvalues=values[:k],
            eigengap=float(values[k - 1] - values[k]),
        )
        return replace(
            self, result=result, spread=self.spread[:k, :k], shifted=self.shifted[:k, :k]
        )


def components_of(coordinates: Coordinates, amount: float, k: int, options: Options) -> Components:
    """Up to k: no more than there are directions in which the data vary."""
    k = coordinates.most_components(k)
    try:
        if coordinates.reduction is not None and not coordinates.plan.is_rough:
            return _in_reduction(coordinates, amount, k, options)
        return _on_rows(coordinates, amount, k, options)
    except SingularError as error:
        raise _too_little_shrinkage(coordinates, amount) from error


def _in_reduction(coordinates: Coordinates, amount: float, k: int, options: Options) -> Components:
    reduction, pencil = coordinates.reduction, coordinates.request.pencil
    assert reduction is not None
    factor, n_classes = reduction.between_factor, coordinates.core.statistics.n_classes
    A = Operator(factor=factor, factor_rank=min(n_classes - 1, reduction.size))
    if factor.shape[1] > 2 * reduction.size:
        A = Operator(DenseMatrix(inner_products(factor.T), semidefinite=True))
    rank = min(coordinates.core.max_rank(), reduction.size)
    within, scale = DenseMatrix(reduction.within, True, rank), 1 - amount
    target = None
    if coordinates.has_diagonal_target and not pencil:
        basis = reduction.lift(np.eye(reduction.size))
        target = inner_products(basis * np.sqrt(amount * coordinates.target)[:, None])
        B = Operator(DenseMatrix(scale * within.matrix + target, semidefinite=True))
    else:
        B = Operator(within, scale, coordinates.shifts(amount))
    result, unique = solve(Problem(A, B, k, pencil=pencil), options)
    vectors = reduction.lift(result.vectors)
    small = result.vectors * fix_signs(vectors)
    shifted = matmul(small.T, B.floor * small if target is None else matmul(target, small))
    spread = np.eye(k) - shifted if pencil else scale * matmul(small.T, within.apply(small))
    return Components(replace(result, vectors=vectors), spread, shifted, unique)


def _on_rows(coordinates: Coordinates, amount: float, k: int, options: Options) -> Components:
    """Solves; and if that is slow, or strays to where the data do not vary, solves another way."""
    core, request, plan = coordinates.core, coordinates.request, coordinates.plan
    may_stray = not options.loose and not (request.pencil and amount)
    patience = plan.patience if options.method == "auto" and not options.max_iter else None
    try:
        first = replace(options, max_iter=patience) if patience else options
        components = _penalised(coordinates, amount, k, first, None)
        is_slow = patience and not components.result.converged
        if not (is_slow or (may_stray and _strays(core, components, amount).size)):
            return components
    except SingularError:
        if not may_stray or core.statistics.n_rows <= coordinates.varying.sum():
            raise
    if plan.fallback is not None:
        reduced = coordinates_of(core, request, plan.without_short_cuts(), coordinates.target)
        return _in_reduction(reduced, amount, reduced.most_components(k), options)
    strays = _all_strays(coordinates, k, options)
    k = min(k, int(coordinates.varying.sum()) - strays.shape[1])
    components = _penalised(coordinates, amount, k, options, strays)
    return replace(components, strays=_strays(core, components, amount).size > 0)


def _all_strays(coordinates: Coordinates, k: int, options: Options) -> Array:
    """They all tie, so a trace ratio with more components than it needs turns up many at once."""
    core, n_varying = coordinates.core, int(coordinates.varying.sum())
    request = replace(coordinates.request, pencil=False)
    seeking = replace(coordinates, request=request, target=core.statistics.mean_variance)
    options = replace(options, method="accelerated", rtol=None, atol=0.0, max_iter=None)
    strays = np.empty((core.size, 0))
    if n_varying - core.statistics.n_rows >= _MOST_STRAYS:
        return strays
    while strays.shape[1] < min(_MOST_STRAYS, n_varying - 1):
        count = min(k + len(core.statistics.counts) + strays.shape[1], n_varying - strays.shape[1])
        solved = _penalised(seeking, _SEEKING_SHIFT, count, options, strays)
        found = _strays(core, solved, _SEEKING_SHIFT)
        if not found.size:
            break
        strays = np.linalg.qr(np.hstack([strays, found]))[0]
    return strays


def _penalised(
    coordinates: Coordinates, amount: float, k: int, options: Options, strays: Array | None
) -> Components:
    """With B so large on the idle columns and on `strays` that neither can be chosen."""
    core, varying, pencil = coordinates.core, coordinates.varying, coordinates.request.pencil
    variances, scale = core.statistics.total_variances, 1 - amount
    shift = full_shift = amount * coordinates.target
    penalty = np.max(shift) + (variances.max() if pencil else variances.sum())
    if not varying.all():
        full_shift = np.where(varying, shift, penalty)
    B = Operator(core, scale, full_shift)
    if strays is not None and strays.size:
        B = Operator(core, scale, full_shift, np.sqrt(penalty) * strays, strays.shape[1])
    A = between_operator(core.statistics, varying)
    result, unique = solve(Problem(A, B, k, pencil=pencil), options)
    vectors = np.asfortranarray(np.where(varying[:, None], result.vectors, 0))
    shifted = matmul(vectors.T, np.reshape(shift, (-1, 1)) * vectors)
    spread = np.eye(k) - shifted if pencil else scale * matmul(vectors.T, core.apply(vectors))
    return Components(replace(result, vectors=vectors), spread, shifted, unique)


def _strays(core: WithinScatter, components: Components, amount: float) -> Array:
    vectors = components.result.vectors
    if amount < 1 and components.result.rho is not None:
        return stray_directions(core, vectors, components.spread / (1 - amount))
    return stray_directions(core, vectors, matmul(vectors.T, core.apply(vectors)))


def _too_little_shrinkage(coordinates: Coordinates, amount: float) -> ValueError:
    core, request = coordinates.core, coordinates.request
    setting = f"shrinkage={request.shrinkage!r}"
    cause = "the classes differ in a direction in which none of them varies"
    if request.alpha is not None:
        setting = f"alpha={request.alpha!r}"
    if core.max_rank() < coordinates.varying.sum():
        cause = f"X has only {core.statistics.n_rows} rows for its {core.size} features"
    elif coordinates.reduction is None or amount:
        cause += ", or the features are in very different units"
    return ValueError(
        f"With {setting}, the within-class covariance is singular: {cause}. "
        "Use the default shrinkage, or a larger number."
    )
