"""Chooses where an estimator's fit works, and how much it spends on choosing the amount."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from .. import _resources
from .._data.rows import Storage
from . import prices
from .outline import CoreOutline
from .work import PENCIL_PASSES

Side = Literal["columns", "rows"]

# A reduction this cheap is taken unseen: it is exact, and the Python of an iteration costs more.
_TRIFLE = 20 * prices.ITERATION
# Matrix-free, choosing the amount costs this many fits. Leave-one-out also chooses better.
_FITS_TO_CHOOSE = {None: 1.0, "auto": 5.0, "cv": 12.0}
# With few rows for the columns, a run tends to be this much longer: if dense, and if sparse.
_WIDE_SLOWDOWN = 4, 2.5
# Amounts on a whole path; and above this size, "auto" tries only a few.
_N_AMOUNTS, _LARGEST_PATH = 15, 1500
# Rows to a column from which a vanishing amount is worth a try; and for sparse iterations.
_FAINT_ROWS, _FAINT_SPARSE_ROWS = 1.2, 10
# The largest size for a whole path where each amount takes a solve of its own.
_LARGEST_REFITTED = 30
# What the held-out rows may cost, in closed-form solutions.
_SCORING_BUDGET = {"auto": 1.0, "cv": 5.0}
# Held-out rows that are enough, that are wanted even above the budget, and the fewest of all.
_ENOUGH_ROWS, _WANTED_ROWS, _FEWEST_ROWS = 5000, 500, 200
# The most that the wanted rows may cost.
_SCORING_ALLOWANCE = 1e9
# Folds are scored until this many rows have been held out, or they cost this many closed forms.
_FOLD_ROWS, _MOST_FOLDS, _FOLDS_BUDGET = 2500, 5, 11
# Matrix-free, Fisher's problem is solved in full up to this many components.
_ALL_COMPONENTS = 128
# Single precision cannot resolve a smaller amount than this.
_LEAST_ROUGH_AMOUNT = 1e-4


class FitOutline(NamedTuple):
    storage: Storage | None
    """None if S_W is given and the rows are gone."""
    n_rows: int
    """Those with weight."""
    size: int
    n_classes: int
    k: int
    pencil: bool
    search: str | None
    amount: float
    """If there is no search."""
    has_diagonal_target: bool = False
    precompute: bool | str = "auto"
    must_be_exact: bool = False
    """Whether S_W is needed to double precision, even if a rough one could steer the solve."""
    correlation: Callable[[], float | None] = lambda: None
    """Asked only if the choice is close, since it samples the rows."""


class FitPlan(NamedTuple):
    reduction: Side | None
    """Whose Gram matrix to reduce by; None to stay matrix-free."""
    fallback: Side | None
    """The same, should a matrix-free solve be slow, or stray to where the data do not vary."""
    n_solved: int
    """Components to find. All of Fisher's, where that is cheap, give the explained variance."""
    patience: int | None = None
    """Matrix-free iterations that cost as much as the fallback, which then takes over."""
    is_rough: bool = False
    """The reduction is in single precision, and only steers a solve on the rows."""
    may_copy: bool = False
    scoring: Literal["left out", "folds", "refits"] = "refits"
    tries_few: bool = False
    seeks_faint: bool = False
    """Whether there are rows enough to show a signal in a direction of very little variance."""
    n_held_out: int = 0
    """In each fold."""
    n_folds: int = 1

    def without_short_cuts(self) -> "FitPlan":
        """For when the data turn out to have directions of little or no variance."""
        side = self.reduction or self.fallback
        return self._replace(reduction=side, is_rough=False, tries_few=False)


def plan_fit(fit: FitOutline) -> FitPlan:
    rank = min(fit.n_classes - 1, fit.size)
    in_full = rank if fit.pencil else fit.k
    if fit.storage is None:
        return FitPlan("columns", None, in_full)
    n_rows = fit.n_rows
    side, price = _cheaper_side(fit, fit.storage)
    if side is None or not _is_worth_reducing(fit, fit.storage, side, price):
        n_solved = in_full if rank <= max(_ALL_COMPONENTS, 2 * fit.k) else fit.k
        # The solver can take up any reduction but that of sparse rows, so here the fit does.
        is_sparse = fit.storage.kind == "sparse"
        is_stuck = side == "rows" and is_sparse
        patience = math.ceil(price / _step_price(fit, fit.storage)) if is_stuck else None
        is_tall = n_rows > (_FAINT_SPARSE_ROWS if is_sparse else _FAINT_ROWS) * fit.size
        plan = FitPlan(None, side, n_solved, patience, tries_few=True, seeks_faint=is_tall)
        return _with_folds(plan, n_rows, _ENOUGH_ROWS, 1 + (fit.search == "cv"))
    if side == "columns" and _is_better_rough(fit, fit.storage, rank):
        plan = FitPlan(side, side, in_full, is_rough=True)
    else:
        may_copy = side == "rows" and _copies_fit(3, fit.storage)
        plan = FitPlan(side, None, in_full, may_copy=may_copy)
    if fit.search is None:
        return plan
    plan = plan._replace(seeks_faint=n_rows > _FAINT_ROWS * fit.size)
    size = fit.size if side == "columns" else n_rows
    # How rows are stored must not change which are scored, so the budget is that of dense ones.
    price = n_rows * fit.size * (4 * prices.READ + size) + prices.cholesky(size)
    # The more rows to a column, the less the amount matters.
    stake = min(fit.size / n_rows, 1) ** 1.5 if fit.search == "auto" else 1
    n_scored = _affordable_rows(fit, size, stake * _SCORING_BUDGET[fit.search] * price)
    # With one component, the trace ratio's rule is Fisher's.
    if fit.pencil or (fit.k == 1 and not fit.has_diagonal_target):
        tries_few = fit.search == "auto" and size > _LARGEST_PATH
        return plan._replace(scoring="left out", tries_few=tries_few, n_held_out=n_scored)
    n_folds = int(max(_FOLDS_BUDGET * price, 10 * _TRIFLE) / _fold_price(size, fit.k))
    if fit.has_diagonal_target:
        return _with_folds(
            plan._replace(tries_few=size > _LARGEST_REFITTED), n_rows, n_scored, n_folds // 3
        )
    return _with_folds(plan._replace(scoring="folds"), n_rows, n_scored, n_folds)


def _cheaper_side(fit: FitOutline, storage: Storage) -> tuple[Side | None, float]:
    """And the price of Fisher's closed form through it."""
    n_spanning, reading = fit.n_rows + fit.n_classes, 2 * prices.pass_price(storage, 1)
    by_columns = reading + prices.gram_price(storage) + prices.cholesky(fit.size)
    if fit.precompute != "auto":
        return ("columns", by_columns) if fit.precompute else (None, math.inf)
    if fit.n_rows <= fit.size:
        by_rows = reading + prices.row_gram_price(storage) + 4 * prices.cholesky(n_spanning)
        saving = _after_reducing(fit, fit.size) - _after_reducing(fit, fit.n_rows)
        is_cheaper = by_rows < by_columns + saving
        n_copies = int(storage.kind != "sparse")
        if is_cheaper and _resources.matrices_fit(8, n_spanning) and _copies_fit(n_copies, storage):
            return "rows", by_rows
    if by_columns < math.inf and _resources.matrices_fit(5, fit.size):
        return "columns", by_columns
    return None, math.inf


def _is_worth_reducing(fit: FitOutline, storage: Storage, side: Side, price: float) -> bool:
    # Without shrinkage, only the reduction can tell where B is singular.
    if fit.precompute is True or price < _TRIFLE or not (fit.search or fit.amount):
        return True
    price += _after_reducing(fit, fit.size if side == "columns" else fit.n_rows)
    step = _step_price(fit, storage) * _FITS_TO_CHOOSE[fit.search]
    if price < step * prices.likely_iterations(1, fit.pencil):
        return True
    return price < step * prices.likely_iterations(fit.correlation(), fit.pencil)


def _step_price(fit: FitOutline, storage: Storage) -> float:
    """Of a matrix-free iteration, counting that wide data need more of them."""
    width = max(min(fit.n_classes, _ALL_COMPONENTS) if fit.pencil else 0, fit.k + 2)
    price = prices.pass_price(storage, width) + prices.subspace_step(fit.size, 4 * width, width)
    if fit.n_rows > 2 * fit.size:
        return price
    return price * _WIDE_SLOWDOWN[storage.kind == "sparse"]


def _after_reducing(fit: FitOutline, size: int) -> float:
    """What the fit costs in a reduction of this size, beyond Fisher's closed form."""
    if not fit.pencil:
        return 6 * prices.cholesky(size) + (_fold_price(size, fit.k) if fit.search else 0)
    return min(prices.leading_eigenpairs(size, 0), 8 * prices.cholesky(size)) if fit.search else 0


def _is_better_rough(fit: FitOutline, storage: Storage, rank: int) -> bool:
    is_resolved = fit.search == "auto" or fit.amount >= _LEAST_ROUGH_AMOUNT
    if fit.must_be_exact or fit.precompute is True or not (fit.pencil and is_resolved):
        return False
    saving = prices.gram_price(storage) - prices.rough_price(CoreOutline("rows", fit.size, storage))
    step = prices.pass_price(storage, rank) + prices.subspace_step(fit.size, rank, rank)
    return fit.n_rows > fit.size and PENCIL_PASSES * step < saving


def _affordable_rows(fit: FitOutline, size: int, budget: float) -> int:
    each_amount = size * (100 + 4 * fit.n_classes) + 200 * fit.n_classes
    each_row = 2 * size**2 + _N_AMOUNTS * (each_amount + 1500 * min(fit.n_classes, 32))
    wanted = min(_WANTED_ROWS, _SCORING_ALLOWANCE / each_row) * _SCORING_BUDGET[str(fit.search)]
    return int(min(max(budget / each_row, wanted, _FEWEST_ROWS), _ENOUGH_ROWS))


def _fold_price(size: int, k: int) -> float:
    """Of its spectrum, and of three small steps for each amount."""
    width = min(2 * k, size)
    step = 12 * size * width**2 + 2 * prices.leading_eigenpairs(width, k) if k < size else 0
    return 2 * prices.leading_eigenpairs(size, 0) + 3 * _N_AMOUNTS * step / 2


def _with_folds(plan: FitPlan, n_rows: int, n_scored: int, affordable: int) -> FitPlan:
    each = min(math.ceil(n_rows / _MOST_FOLDS), n_scored)
    wanted = min(_MOST_FOLDS, math.ceil(min(_FOLD_ROWS, n_scored) / each))
    return plan._replace(n_held_out=each, n_folds=max(1, min(wanted, affordable)))


def _copies_fit(count: int, storage: Storage) -> bool:
    n_bytes = 8 * count * storage.n_rows * storage.n_columns
    return _resources.fits_in_memory(n_bytes, _resources.OPTIONAL_SHARE)
