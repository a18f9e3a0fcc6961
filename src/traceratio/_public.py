"""Gives public classes the name under which they are stored, without hiding their source."""

import abc
import enum
import inspect
from typing import Any


class Public(abc.ABCMeta):
    """The metaclass of a class that is stored as ``traceratio.Name``, wherever it is defined.

    Pickle and skops record a class's `__module__`, which must stay the same when private modules
    move. But `inspect` looks for the source in that module, so it alone is told the real one.
    """

    def __getattribute__(cls, name: str) -> Any:
        value = super().__getattribute__(name)
        # A user's subclass keeps its own module.
        if name != "__module__" or not value.startswith("traceratio._"):
            return value
        caller = getattr(inspect.currentframe(), "f_back", None)
        return value if caller and caller.f_globals is vars(inspect) else "traceratio"


class PublicEnum(Public, enum.EnumType):
    """The same metaclass, for an enumeration."""
