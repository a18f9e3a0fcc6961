"""A cached property that takes no lock."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

T = TypeVar("T")


class cached_property(Generic[T]):
    """A property that is computed on first use and then stored on the instance.

    In Python 3.11, `functools.cached_property` holds one lock for all instances while it computes.
    That deadlocks with the turns of `threads`, and a forked child can inherit it locked. Here, two
    threads that share an instance may both compute the value, and both get the first one stored.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...

    def __get__(self, instance: object, owner: type | None = None) -> T | Self:
        if instance is None:
            return self
        return instance.__dict__.setdefault(self.name, self.compute(instance))
