"""Decides, from counted work, when a run should invest in making its iterations fewer or cheaper.

The ladder is: a diagonal preconditioner, a sketch of the rows, the formed matrices, their
Cholesky factors, the dense route. A step up is taken when the work that the run still seems to
need exceeds its price. The search space carries over every step.
"""

import math

import numpy as np

from .. import _costs, _machine
from .._operators.base import Core, Operator
from .._operators.preconditioners import (
    ROWS_PER_RANK,
    Diagonal,
    Factorised,
    Preconditioner,
    Sketched,
    Unpreconditioned,
    UsersPreconditioner,
)
from .._typing import Array
from .dense import dense_cost, may_go_dense
from .problem import Problem
from .reduction import reduction_cost
from .search import Search
from .wellposed import check_structure

# Passes that the published methods are expected to need for each vector.
_PUBLISHED_PASSES = {"subspace": 12, "krylov-schur": 35}
# Iterations that a run is expected to need after factorising.
_FACTORISED_ITERATIONS = 15
_SMALL_SIZE = 400
# A sketch's rank at the most, and the factor by which it is expected to shorten a run.
_SKETCH_RANK, _SKETCH_GAIN = 400, 2.0


def likely_iterations(core: Core | None, pencil: bool) -> float:
    """Of an accelerated run on this stiff matrix, before anything is known of its pace."""
    if core is None or core.correlation is None:
        return 12 if core is not None and core.is_built_on_rows else 22
    doublings = math.log2(core.correlation)
    return 9 + 1.2 * doublings if pencil else 10 + 4 * doublings


def may_form(problem: Problem) -> bool:
    """Whether the operators that are built on rows may become matrices."""
    pending = [op for op in problem.operators if not op.is_explicit]
    return (
        bool(pending)
        and all(op.may_form and op.core is not None and op.core.is_built_on_rows for op in pending)
        and _machine.fits_in_memory(8 * (len(pending) + 2) * problem.size**2, 0.7)
    )


class Planner:
    preconditioner: Preconditioner

    def __init__(self, search: Search) -> None:
        self.search, self.monitor, self.options = search, search.monitor, search.options
        self.automatic = (
            self.monitor.method == "accelerated" and self.options.preconditioner == "auto"
        )
        self.preconditioner = Unpreconditioned()
        self._shortfalls: list[float] = []
        self._diagonal: Array | None = None
        self._whole_diagonals: tuple[Array, Array] | None = None
        self._may_form = may_form(search.problem)
        self._direct_cost = self._price_direct_routes()
        if self.options.preconditioner not in (None, "auto"):
            self.preconditioner = UsersPreconditioner(self.options.preconditioner)
        elif self.automatic:
            self._use_diagonals()
        self._choose_first_stage()

    def gives_up(self, shortfall: float) -> bool:
        """Reviews the pace of the run, maybe steps up, and says if a direct route is cheaper."""
        self._widen_if_overdue()
        if not (self.automatic or self._may_form or self._direct_cost < math.inf):
            return False
        remaining = self._remaining_iterations(shortfall)
        if not remaining:
            return False
        size, rank = self.search.problem.size, self._sketch_rank()
        last, before = self.monitor.history[-1], self.monitor.history[-2]
        staying = remaining * self._iteration_cost(max(last.n_matvec - before.n_matvec, 1))
        factorising = self._factorising_cost()
        once_formed = remaining * self._formed_iteration_cost()
        forming = _form_cost(self.search.problem) + min(once_formed, factorising)
        prices = {
            "stay": staying,
            "sketch": Sketched.price(size, rank) + staying / _SKETCH_GAIN if rank else math.inf,
            "form": forming if self._may_form else math.inf,
            "factorise": factorising if self._stiff.is_explicit else math.inf,
            "finish directly": self._direct_cost,
        }
        choice = min(prices, key=prices.__getitem__)
        if choice == "sketch":
            self._step_up(Sketched(self._stiff, rank), "sketched")
        if choice == "form":
            self._form(f"about {remaining:.0f} more passes would cost more")
        if choice == "factorise" or (choice == "form" and factorising < once_formed):
            self._factorise()
        return choice == "finish directly"

    def corrections(self, columns: Array) -> Array:
        """The preconditioned residuals of these Ritz vectors."""
        search, problem = self.search, self.search.problem
        residuals, theta = search.space.residuals[:, columns], search.theta[columns]
        rho = search.space.ritz.rho
        if self._whole_diagonals is not None and isinstance(self.preconditioner, Unpreconditioned):
            a, b = self._whole_diagonals
            # The margin keeps this short of the exact inverse, which would return the vector.
            margin = theta - search.theta[-1] + 0.1 * search.space.residual_norms[columns] + 1e-300
            return residuals / ((theta[:, None] - a + rho * b).clip(0) + margin[:, None]).T
        # A Ritz value has still to rise, by a part of its residual. Guards follow the k-th.
        expected = search.theta[: search.k] + 0.5 * (
            search.space.residual_norms[: search.k] * search.lengths[: search.k]
        )
        theta = expected[columns.clip(max=search.k - 1)]
        if problem.pencil:
            shifts = np.zeros(len(columns))
        elif problem.sign < 0:
            shifts = theta.clip(0) / search.lengths[columns] ** 2
        elif rho > 0:
            shifts = theta / (rho * search.lengths[columns] ** 2)
        elif self.automatic:
            return residuals
        else:
            shifts = theta
        return self.preconditioner.apply(residuals, shifts)

    def noise(self, count: int) -> Array:
        """Random unit vectors that slight no feature, in its own units or in standard ones."""
        parts = self.search.random(count), self.balanced(self.search.random(count), 0.5)
        return np.sqrt(0.5) * np.add(*(part / np.linalg.norm(part, axis=0) for part in parts))

    def balanced(self, block: Array, power: float) -> Array:
        """Divided by a power of the diagonal, so that features in large units do not swamp it."""
        return block if self._diagonal is None else block / self._diagonal[:, None] ** power

    @property
    def _stiff(self) -> Operator:
        return self.search.problem.stiff

    def _use_diagonals(self) -> None:
        problem, diagonal = self.search.problem, self._stiff.diagonal()
        if diagonal is None or self._stiff.core is None:
            return
        if diagonal.min() >= 0 and diagonal.any():
            self._diagonal = np.where(diagonal > 0, diagonal, diagonal.max()) / diagonal.max()
        a, b = problem.A.diagonal(), problem.B.diagonal()
        if not (problem.has_metric or problem.A.is_low_rank or a is None or b is None):
            self._whole_diagonals = problem.sign * a, b
        elif self._diagonal is not None:
            self.preconditioner = Diagonal(self._stiff, diagonal)

    def _choose_first_stage(self) -> None:
        problem, method, block = self.search.problem, self.monitor.method, self.search.sizes.block
        core = self._stiff.core
        is_correlated = core is not None and (core.correlation or 1) > 8
        iterations = likely_iterations(core, problem.pencil)
        if method in _PUBLISHED_PASSES:
            iterations *= _PUBLISHED_PASSES[method] * problem.k / (10 * block)
        work = iterations * self._iteration_cost(block)
        once_formed = iterations * self._formed_iteration_cost()
        if self._may_form and _form_cost(problem) + once_formed < work:
            self._form("that costs less than the passes of a short run")
        elif all(operator.is_explicit for operator in problem.operators):
            self.monitor.enter("precomputed", "the matrices are at hand")
        else:
            self.monitor.enter("matrix-free", "forming the matrices is dearer or not allowed")
        if self._stiff.is_explicit:
            # Factors made before the shifts are known may be wasted, so they must be cheap.
            is_cheap = is_correlated and 10 * _costs.cholesky(problem.size) < once_formed
            if (is_cheap or self.options.shared_factors) and self._factorising_cost() < math.inf:
                self._factorise()
        rank = self._sketch_rank()
        if is_correlated and rank and 2 * Sketched.price(problem.size, rank) < work:
            self._step_up(Sketched(self._stiff, rank), "sketched")

    def _widen_if_overdue(self) -> None:
        """A small problem stops restarting once it has used its size in products four times."""
        search, size = self.search, self.search.problem.size
        is_ours = self.monitor.method == "accelerated" and self.options.max_dim is None
        if is_ours and search.sizes.max_dim < size <= min(_SMALL_SIZE, self.monitor.n_matvec / 4):
            search.rebuild(max_dim=size)

    def _form(self, reason: str) -> None:
        self.monitor.enter("precomputed", reason)
        self.search.problem = self.search.problem.formed()
        check_structure(self.search.problem)
        self._may_form = False
        self._direct_cost = self._price_direct_routes()

    def _factorise(self) -> None:
        shared = self.options.shared_factors
        self._step_up(Factorised(self._stiff, {} if shared is None else shared), "factorised")

    def _step_up(self, preconditioner: Preconditioner, stage: str) -> None:
        self.monitor.enter(stage, "that should shorten the run by more than it costs")
        self.preconditioner, self._shortfalls = preconditioner, []

    def _remaining_iterations(self, shortfall: float) -> float:
        """Extrapolated from the recent pace; 0 while it is too early to tell."""
        history = self._shortfalls
        history.append(math.log(max(shortfall, 1.0)))
        done = len(history) - 1
        if done < (6 if isinstance(self.preconditioner, Factorised) else 2):
            return 0
        window = max(2, done // 3)
        pace = (history[-1 - window] - history[-1]) / window
        slowing = 1 if self.search.problem.pencil else 1.5
        predicted = slowing * history[-1] / pace if pace > 0 else math.inf
        # Early stalls say little, and a long run is evidence in itself.
        return min(max(predicted, done / 3), 8 * done, 50 * history[-1] + done)

    def _iteration_cost(self, width: int) -> float:
        products = sum(operator.cost(width) for operator in self.search.problem.operators)
        return products + self.preconditioner.cost(width) + self._subspace_cost()

    def _formed_iteration_cost(self) -> float:
        problem = self.search.problem
        n_matrices = sum(operator.core is not None for operator in problem.operators)
        product = _costs.matrix_product(problem.size, self.search.sizes.block)
        return n_matrices * product + self._subspace_cost()

    def _subspace_cost(self) -> float:
        sizes = self.search.sizes
        dimension = (sizes.min_dim + sizes.max_dim) // 2
        return _costs.subspace_step(self.search.problem.size, dimension, sizes.block)

    def _may_precondition(self) -> bool:
        S = self._stiff
        return self.automatic and self._diagonal is not None and S.scale > 0 and S.core is not None

    def _factorising_cost(self) -> float:
        """Of the factors and the iterations after them; infinite where there can be none."""
        problem = self.search.problem
        if (
            not self._may_precondition()
            or isinstance(self.preconditioner, Factorised)
            or not (self._stiff.is_explicit or self._may_form)
            or not _machine.fits_in_memory(16 * problem.size**2, 0.7)
        ):
            return math.inf
        solving = 2 * _costs.matrix_product(problem.size, self.search.sizes.block)
        factors = (1 if problem.pencil else 3) * _costs.cholesky(problem.size)
        return factors + _FACTORISED_ITERATIONS * (self._formed_iteration_cost() + solving) / 2

    def _sketch_rank(self) -> int:
        """0 where there can be no sketch."""
        core = self._stiff.core
        if not self._may_precondition() or isinstance(self.preconditioner, Sketched | Factorised):
            return 0
        assert core is not None
        if (core.correlation or 1) < 1.3:
            return 0  # it would model only the sample's noise
        rank = min(_SKETCH_RANK, core.size // 8, core.n_rows() // (3 * ROWS_PER_RANK))
        return rank if rank >= 4 else 0

    def _price_direct_routes(self) -> float:
        problem = self.search.problem
        if self.options.method != "auto":
            return math.inf
        return min(
            dense_cost(problem) if may_go_dense(problem) else math.inf, reduction_cost(problem)
        )


def _form_cost(problem: Problem) -> float:
    return sum(operator.form_cost() for operator in problem.operators)
