"""Opens the `FisherLDA` and `TraceRatioLDA` of earlier formats."""

import math
from typing import Any

import numpy as np

from .._fitting.selection.grid import identity_grid
from .._fitting.selection.search import Choice, Selection
from .._operators.shrinkage import LEAST_SHRINKAGE, squared_covariances

FORMAT = 3
"""The version of what a pickle holds. Format 3 adds the moments of `partial_fit`'s batches."""


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Returns a pickle's state in today's format.

    Format 1 has no `shrinkage_target_`, and chose the shrinkage of its batches differently.
    """
    state = {"shrinkage_target": None, "cv": None} | state
    if state.pop("_format", FORMAT) == 1:
        if "components_" in state:
            parameters = state.get("_running", {}).get("parameters", state)
            is_diagonal = parameters["shrinkage"] == "auto" and parameters["alpha"] is None
            state["shrinkage_target_"] = "diagonal" if is_diagonal else "identity"
        elif "_running" in state:
            state["_running"] = state["_running"] | {"format": 1}
    return state


def format_1_choice(selection: Selection) -> Choice:
    """Returns the first release's choice, for batches that it stored before it had solved them."""
    within, search = selection.within, selection.settings.search
    if search == "cv":
        grid = identity_grid(within.statistics, selection.n_features, math.inf)
        return selection.simulated(grid[(grid >= 1e-6) | np.isin(grid, (1e-8, 1e-10))])
    if search == "auto":
        size, variances = np.count_nonzero(within.diagonal()), within.diagonal()
        signal = squared_covariances(within, variances)
        noise = (size**2 + size + signal) / within.statistics.effective_count
        estimate = max(LEAST_SHRINKAGE, noise / signal) if noise < signal else 1.0
        return selection.uncalibrated(estimate)
    return selection.choose()
