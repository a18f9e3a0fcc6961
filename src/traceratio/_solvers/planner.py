"""Decides, from counted work, when a run should invest in making its iterations fewer or cheaper.

The ladder is: a diagonal preconditioner, a sketch of the rows, the formed matrices, their
Cholesky factors, the dense route. A step up is taken when the work that the run still seems to
need exceeds its price. The search space carries over every step.
"""

import math

import numpy as np

from .. import _costs, _machine
from .._operators.base import Operator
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
from .search import Search
from .wellposed import check_structure

# Iterations that a matrix-free run is expected to need at the least, and after factorising.
LIKELY_ITERATIONS = {"accelerated": 14, "subspace": 25, "krylov-schur": 100}
_FACTORISED_ITERATIONS = 15
_SMALL_SIZE = 400
# A sketch's rank, at the most.
_SKETCH_RANK = 400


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
        self.automatic = self.monitor.method == "accelerated" and self.options.preconditioner == "auto"
        self.preconditioner = Unpreconditioned()
        self._shortfalls: list[float] = []
        self._diagonal = self._whole_diagonals = None
        self._may_form = may_form(search.problem)
        self._may_go_dense = self.options.method == "auto" and may_go_dense(search.problem)
        if self.options.preconditioner not in (None, "auto"):
            self.preconditioner = UsersPreconditioner(self.options.preconditioner)
        elif self.automatic:
            self._use_diagonals()
        self._choose_first_stage()

    def gives_up(self, shortfall: float) -> bool:
        """Reviews the pace of the run, maybe steps up, and says if it should go dense."""
        self._widen_if_overdue()
        if not (self.automatic or self._may_form or self._may_go_dense):
            return False
        remaining = self._remaining_iterations(shortfall)
        if not remaining:
            return False
        problem, size = self.search.problem, self.search.problem.size
        work = remaining * self._iteration_cost(problem)
        factorising = self._factorising_cost()
        if self._may_form:
            afterwards = min(remaining * self._formed_iteration_cost(), factorising)
            forming = _form_cost(problem) + afterwards
            rank = self._sketch_rank()
            sketching = Sketched.price(size, rank) + work / 2.5 if rank else math.inf
            if forming < min(work, sketching):
                self._form(f"about {remaining:.0f} more passes would cost more")
                if factorising < remaining * self._formed_iteration_cost():
                    self._factorise()
                return False
        if (rank := self._sketch_rank()) and work > 2 * Sketched.price(size, rank):
            self._step_up(Sketched(self._stiff, rank), "sketched")
        elif self._stiff.is_explicit and factorising < min(work, self._dense_cost()):
            self._factorise()
        else:
            return self._dense_cost() < work
        return False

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
        """The operator whose wide spectrum slows the run."""
        problem = self.search.problem
        return problem.B if problem.sign > 0 else problem.A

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
        problem, method = self.search.problem, self.monitor.method
        iterations = LIKELY_ITERATIONS[method] * (1 if method == "accelerated" else problem.k)
        saving = self._iteration_cost(problem) - self._formed_iteration_cost()
        if self._may_form and _form_cost(problem) < iterations * saving:
            self._form("that costs less than the passes of a short run")
        elif all(operator.is_explicit for operator in problem.operators):
            self.monitor.enter("precomputed", "the matrices are at hand")
        else:
            self.monitor.enter("matrix-free", "forming the matrices is dearer or not allowed")
        if self.options.shared_factors and self._factorising_cost() < math.inf:
            self._factorise()

    def _widen_if_overdue(self) -> None:
        """A small problem that has used its size in products several times over stops restarting."""
        search, size = self.search, self.search.problem.size
        is_ours = self.monitor.method == "accelerated" and self.options.max_dim is None
        if is_ours and search.sizes.max_dim < size <= min(_SMALL_SIZE, self.monitor.n_matvec / 4):
            search.rebuild(max_dim=size)

    def _form(self, reason: str) -> None:
        self.monitor.enter("precomputed", reason)
        self.search.problem = self.search.problem.formed()
        check_structure(self.search.problem)
        self._may_form = False
        self._may_go_dense = self.options.method == "auto" and may_go_dense(self.search.problem)

    def _factorise(self) -> None:
        shared = self.options.shared_factors
        self._step_up(Factorised(self._stiff, {} if shared is None else shared), "factorised")

    def _step_up(self, preconditioner: Preconditioner, stage: str) -> None:
        self.monitor.enter(stage, "the run is slow")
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
        predicted = 1.5 * history[-1] / pace if pace > 0 else math.inf
        # Runs slow down after their start, early stalls say little, and length is evidence too.
        return min(max(predicted, done / 3), 8 * done, 50 * history[-1] + done)

    def _iteration_cost(self, problem: Problem) -> float:
        block = self.search.sizes.block
        products = sum(operator.cost(block) for operator in problem.operators)
        return products + self.preconditioner.cost(block) + self._subspace_cost()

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
        rank = min(_SKETCH_RANK, core.size // 8, core.n_rows() // (3 * ROWS_PER_RANK))
        return rank if rank >= 4 else 0

    def _dense_cost(self) -> float:
        return dense_cost(self.search.problem) if self._may_go_dense else math.inf


def _form_cost(problem: Problem) -> float:
    return sum(operator.form_cost() for operator in problem.operators)
