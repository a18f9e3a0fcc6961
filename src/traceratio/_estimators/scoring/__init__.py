"""How well the rule of each amount does on rows that it has not seen."""

from ..._linalg import Array
from ..coordinates import Coordinates
from .evidence import Evidence
from .left_out import left_out
from .ratio_folds import ratio_folds
from .refits import refits

__all__ = ["Evidence", "evidence_for"]

_SCORERS = {"left out": left_out, "folds": ratio_folds, "refits": refits}


def evidence_for(coordinates: Coordinates, amounts: Array, k: int) -> Evidence | None:
    """For falling amounts, or the first of them. None if no row can be held out."""
    batches = _SCORERS[coordinates.plan.scoring](coordinates, amounts, k)
    return Evidence.of(amounts, batches, coordinates.core.statistics) if batches else None
