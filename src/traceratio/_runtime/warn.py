"""Warnings that point at the user's own call, however deep in the library they arise."""

import inspect
import warnings


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Issues a warning at the first line on the call stack that is outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "traceratio":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
