"""What keeps a model that an earlier release stored predicting as it did."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._operators.shrinkage import LEAST_AMOUNT, squared_correlations
from .amount import Choice, choose_amount, path_amounts, simulated_choice
from .coordinates import Coordinates
from .running import Running

FORMAT = 2


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no `shrinkage_target_`, and may hold batches that are still to be solved."""
    state = dict(state)
    if state.pop("_format", FORMAT) == 1:
        if "components_" in state:
            parameters = state.get("_running", {}).get("parameters", state)
            is_diagonal = parameters["shrinkage"] == "auto" and parameters["alpha"] is None
            state["shrinkage_target_"] = "diagonal" if is_diagonal else "identity"
        elif "_running" in state:
            state["_running"] = state["_running"] | {"format": 1}
    return state


def chooser_for(running: Running) -> Callable[[Coordinates, int], Choice]:
    return _format_1_choice if running.get("format") == 1 else choose_amount


def _format_1_choice(coordinates: Coordinates, k: int) -> Choice:
    """Its estimate counted the diagonal's noise too, and its path was coarser at the end."""
    core, search = coordinates.core, coordinates.request.search
    if search == "cv":
        amounts = path_amounts(core.statistics)
        is_known = (amounts >= 1e-6) | np.isin(amounts, (1e-8, 1e-10))
        return simulated_choice(coordinates, amounts[is_known], k)
    if search == "auto":
        size, signal = np.count_nonzero(core.diagonal()), squared_correlations(core)
        noise = (size**2 + size + signal) / core.statistics.effective_count
        return Choice(coordinates, max(LEAST_AMOUNT, noise / signal) if noise < signal else 1.0)
    return choose_amount(coordinates, k)
