"""Decides, from counted work, when a run should invest in making its iterations fewer or cheaper.

The ladder is: a diagonal preconditioner, a sketch of the rows, the formed matrices, their
Cholesky factors, the dense route. A step up is taken when the work that the run still seems to
need exceeds its price. The search space carries over every step.
"""

import math

from .. import _costs, _machine
from .._operators.preconditioners import ROWS_PER_RANK, Factorised, Preconditioner, Sketched
from .corrector import Corrector
from .dense import dense_cost, may_go_dense
from .pricing import (
    formed_iteration_cost,
    is_correlated,
    iteration_cost,
    likely_iterations,
    may_form,
)
from .reduction import reduction_cost
from .search import Search
from .wellposed import check_structure

# How many times the products of an accelerated run the published methods are expected to need.
_PUBLISHED_PRODUCTS = {"subspace": 1.2, "krylov-schur": 3.5}
# Iterations that a run is expected to need after factorising.
_FACTORISED_ITERATIONS = 15
# Up to this size, a slow run may take the whole space.
_SMALL_SIZE = 400
# A sketch's rank at the most, and the factor by which it is expected to shorten a run.
_SKETCH_RANK, _SKETCH_GAIN = 400, 2.0


class Planner:
    def __init__(self, search: Search, corrector: Corrector) -> None:
        self.search, self.corrector = search, corrector
        self.monitor, self.options = search.monitor, search.options
        self._shortfalls: list[float] = []
        self._may_form = may_form(search.problem)
        self._direct_cost = self._price_direct_routes()

    def choose_first_stage(self) -> None:
        problem, sizes, method = self.search.problem, self.search.sizes, self.monitor.method
        core = problem.stiff.core
        iterations = likely_iterations(core, problem.pencil)
        if method in _PUBLISHED_PRODUCTS:
            iterations *= _PUBLISHED_PRODUCTS[method] * problem.k / sizes.block
        work = iterations * iteration_cost(problem, sizes, sizes.block)
        once_formed = iterations * formed_iteration_cost(problem, sizes)
        if self._may_form and problem.form_cost() + once_formed < work:
            self._form("that costs less than the passes of a short run")
        elif problem.is_explicit:
            self.monitor.enter("precomputed", "the matrices are at hand")
        else:
            self.monitor.enter("matrix-free", "forming the matrices is dearer or not allowed")
        if self.search.problem.stiff.is_explicit:
            # Factors made before the shifts are known may be wasted, so they must be cheap.
            is_cheap = is_correlated(core) and 10 * _costs.cholesky(problem.size) < once_formed
            if (is_cheap or self.options.shared_factors) and self._factorising_cost() < math.inf:
                self._factorise()
        rank = self._sketch_rank()
        if is_correlated(core) and rank and 2 * Sketched.price(problem.size, rank) < work:
            self._sketch(rank)

    def gives_up(self, shortfall: float) -> bool:
        """Reviews the pace of the run, maybe steps up, and says if a direct route is cheaper."""
        self._widen_if_overdue()
        if not (self.corrector.is_automatic or self._may_form or self._direct_cost < math.inf):
            return False
        remaining = self._remaining_iterations(shortfall)
        if not remaining:
            return False
        problem, sizes, rank = self.search.problem, self.search.sizes, self._sketch_rank()
        width = max(self.monitor.history[-1].n_matvec - self.monitor.history[-2].n_matvec, 1)
        preconditioning = self.corrector.preconditioner.cost(width)
        staying = remaining * (iteration_cost(problem, sizes, width) + preconditioning)
        sketching = Sketched.price(problem.size, rank) + staying / _SKETCH_GAIN
        factorising = self._factorising_cost()
        once_formed = remaining * formed_iteration_cost(problem, sizes)
        forming = problem.form_cost() + min(once_formed, factorising)
        prices = {
            "stay": staying,
            "sketch": sketching if rank else math.inf,
            "form": forming if self._may_form else math.inf,
            "factorise": factorising if problem.stiff.is_explicit else math.inf,
            "finish directly": self._direct_cost,
        }
        choice = min(prices, key=prices.__getitem__)
        if choice == "sketch":
            self._sketch(rank)
        if choice == "form":
            self._form(f"about {remaining:.0f} more passes would cost more")
        if choice == "factorise" or (choice == "form" and factorising < once_formed):
            self._factorise()
        return choice == "finish directly"

    def _widen_if_overdue(self) -> None:
        """A small problem stops restarting once it has used its size in products four times."""
        search, size = self.search, self.search.problem.size
        is_ours = self.monitor.method == "accelerated" and self.options.max_dim is None
        if is_ours and search.sizes.max_dim < size <= min(_SMALL_SIZE, self.monitor.n_matvec / 4):
            search.rebuild(max_dim=size)

    def _sketch(self, rank: int) -> None:
        self._step_up(Sketched(self.search.problem.stiff, rank), "sketched")

    def _form(self, reason: str) -> None:
        self.monitor.enter("precomputed", reason)
        self.search.problem = self.search.problem.formed()
        check_structure(self.search.problem)
        self._may_form = False
        self._direct_cost = self._price_direct_routes()

    def _factorise(self) -> None:
        shared = self.options.shared_factors
        rungs = {} if shared is None else shared
        self._step_up(Factorised(self.search.problem.stiff, rungs), "factorised")

    def _step_up(self, preconditioner: Preconditioner, stage: str) -> None:
        self.monitor.enter(stage, "that should shorten the run by more than it costs")
        self.corrector.preconditioner, self._shortfalls = preconditioner, []

    def _remaining_iterations(self, shortfall: float) -> float:
        """Extrapolated from the recent pace; 0 while it is too early to tell."""
        history = self._shortfalls
        history.append(math.log(max(shortfall, 1.0)))
        done = len(history) - 1
        if done < (6 if isinstance(self.corrector.preconditioner, Factorised) else 2):
            return 0
        window = max(2, done // 3)
        pace = (history[-1 - window] - history[-1]) / window
        slowing = 1 if self.search.problem.pencil else 1.5
        predicted = slowing * history[-1] / pace if pace > 0 else math.inf
        # Early stalls say little, and a long run is evidence in itself.
        return min(max(predicted, done / 3), 8 * done, 50 * history[-1] + done)

    def _factorising_cost(self) -> float:
        """Of the factors and the iterations after them; infinite where there can be none."""
        problem, sizes = self.search.problem, self.search.sizes
        if (
            not self.corrector.may_improve
            or isinstance(self.corrector.preconditioner, Factorised)
            or not (problem.stiff.is_explicit or self._may_form)
            or not _machine.fits_in_memory(16 * problem.size**2, 0.7)
        ):
            return math.inf
        solving = 2 * _costs.matrix_product(problem.size, sizes.block)
        factors = (1 if problem.pencil else 3) * _costs.cholesky(problem.size)
        # Soft locking leaves them about half of a full block each.
        iteration = (formed_iteration_cost(problem, sizes) + solving) / 2
        return factors + _FACTORISED_ITERATIONS * iteration

    def _sketch_rank(self) -> int:
        """0 where there can be no sketch."""
        core, current = self.search.problem.stiff.core, self.corrector.preconditioner
        if not self.corrector.may_improve or isinstance(current, Sketched | Factorised):
            return 0
        if core is None or (core.correlation or 1) < 1.3:
            return 0  # it would model only the sample's noise
        rank = min(_SKETCH_RANK, core.size // 4, core.n_rows() // (3 * ROWS_PER_RANK))
        return rank if rank >= 4 else 0

    def _price_direct_routes(self) -> float:
        problem = self.search.problem
        if self.options.method != "auto":
            return math.inf
        return min(
            dense_cost(problem) if may_go_dense(problem) else math.inf, reduction_cost(problem)
        )
