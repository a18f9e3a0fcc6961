"""Opens the results of earlier releases."""

from typing import Any


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Returns the stored attributes of a result in today's form.

    Format 1 held the status and the history as objects, and 0.2.0 had no `n_excluded`.
    """
    state = {"n_excluded": 0} | state
    if state["format"] == 1:
        history = state["history"]
        state["status"] = state["status"].value
        state["history"] = {name: history[name] for name in history.dtype.names}
    return state
