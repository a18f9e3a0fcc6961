"""The stage "polynomial": a Chebyshev polynomial preconditions a problem of sparse matrices.

A product with a sparse matrix costs far less than the rest of a Davidson iteration, so each
correction takes several. They go to M t = r, where M = theta_k N - A + rho B (see `sparse_sum.py`).

Let D hold the sums of the rows of |M|, so that the eigenvalues x of D^-1 M lie in [-1, 1]. With
g(x) = g0 - (g0 + 1) x for some g0 > 1, and Chebyshev's polynomials T_j, let

    q_j(x) = (T_j(g0) - T_j(g(x))) / (g0 - g(x)).

Then x q_m(x) is nearly constant but near zero, so t = q_m(D^-1 M) D^-1 r approximates a multiple of
M^-1 r. Also q_m is positive, and largest for negative x, so it favours any better direction. It
follows from q_0 = 0, q_1 = 1 and q_{j+1} = 2 g q_j - q_{j-1} + 2 T_j(g0).
"""

import math
from typing import Any, Self

import numpy as np

from .._core.sparse import chebyshev
from .._core.sparse.csr import Csr
from .._linalg import TINY, Array
from .._linalg.sparse_factor import SparseSum
from .._runtime import threads
from .._solvers.ritz import Directions, RitzPairs
from .costs import step_flops
from .sparse_sum import shifted, sparse_matrices
from .stage import Run, Stage

# The limits on the number of terms. Outside them, a polynomial costs more than it saves.
_MOST_TERMS, _FEWEST_TERMS = 32, 4
# The number of terms is this times sqrt(mean |M_ii| / spread of the wanted eigenvalues).
_REACH = 2
# An entry of the matrix times eight float32 vectors takes as long as this many flops.
_ENTRY_FLOPS = 30


class Polynomial(Stage):
    """Preconditions with q_m, where m terms cost at most two iterations without their products."""

    name = "polynomial"

    def __init__(self, run: Run, matrices: list[Any]) -> None:
        self.run, self._matrices, size = run, matrices, run.problem.size
        self._n_entries = max(matrix.nnz for matrix in matrices)
        term = _ENTRY_FLOPS * (self._n_entries + 2 * size) * math.ceil(run.sizes.block / 8)
        step = step_flops(size, run.sizes.max_dim, run.sizes.block)
        self._most_terms = min(_MOST_TERMS, int(2 * step / term))
        self.flops = self._most_terms * term / 2
        """The expected cost that the polynomial adds to an iteration: half of the most allowed."""

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        matrices = sparse_matrices(run.problem) if run.options.preconditions_itself else []
        stage = cls(run, matrices) if matrices else None
        return stage if stage and stage._most_terms >= _FEWEST_TERMS else None

    def cost(self, budget: float = math.inf) -> float:
        """Each term does about the work of an iteration, so this step always pays."""
        n_bytes = 256 * self.run.problem.size + 48 * self._n_entries
        is_open = self.run.stages[-1] == "matrix-free" and self.run.has_memory_for(n_bytes)
        return 0 if is_open else math.inf

    def enter(self) -> None:
        self._parts = SparseSum(self._matrices)
        self._polynomial = chebyshev.Polynomial(Csr(self._parts.pattern), threads.count())
        self.run.use(self._corrections, self.flops)
        super().enter()

    def _corrections(self, ritz: RitzPairs, columns: Array) -> Directions:
        """Returns q_m(D^-1 M) D^-1 times the residuals of these columns, in m - 1 products.

        Eigenvalues x that are within 1 / m^2 of zero are amplified alike. More terms than cover
        the wanted ones would amplify the first of them alone.
        """
        if not len(columns):
            return Directions(ritz.residuals, columns)
        theta, last = ritz.theta, int(columns[-1])
        shift = theta[min(last, ritz.k - 1)]
        values, diagonal = shifted(self.run.problem, self._parts, shift, ritz.rho)
        spread = max((theta[0] - theta[last]) / ritz.longest**2, TINY)
        covering = _REACH * math.sqrt(np.abs(diagonal).mean()) / math.sqrt(spread)
        m = int(np.clip(covering, _FEWEST_TERMS, self._most_terms))
        self.run.monitor.count_passes(np.full(len(columns), m - 1))
        # With g0 = cosh(2 / m), x q_m(x) varies by a quarter either way.
        return Directions(
            self._polynomial.times(values, diagonal, ritz.residuals, columns, m, 2 / m)
        )
