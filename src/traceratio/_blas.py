"""Reads and sets the thread limits of the BLAS libraries in this process."""

import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import threadpoolctl

from ._core import linalg


class Limit(NamedTuple):
    """One library's."""

    get: Callable[[], int | None]
    swap: Callable[[int], Any]
    """Sets it, and returns the value that sets it back."""


@functools.cache
def limits() -> tuple[list[Limit], list[Limit]]:
    """Those that hold for the whole process, and those that hold only for the calling thread."""
    shared, own, setters = [], [], []
    # threadpoolctl finds the libraries, but we call their own functions where we know them. Its
    # setter ignores all but one thread for OpenBLAS (from 3.8), or is not for one thread (before).
    for library in threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers:
        api, functions = library.internal_api, library.dynlib
        if api == "mkl":
            setters.append(functions.MKL_Set_Num_Threads_Local)
            own.append(Limit(functions.MKL_Get_Max_Threads, setters[-1]))
        elif api != "openblas":
            shared.append(_limit(library.get_num_threads, library.set_num_threads))
        elif library.threading_layer == "openmp" and hasattr(functions, "omp_set_num_threads"):
            setters.append(functions.omp_set_num_threads)
            own.append(_limit(functions.omp_get_max_threads, setters[-1]))
        else:
            # Builds differ in the prefix and suffix of their names.
            name = next(name for name in library.check_symbols if hasattr(functions, name))
            shared.append(_limit(functions[name], functions[name.replace("_get_", "_set_")]))
    linalg.limit_helpers_with([ctypes.cast(setter, ctypes.c_void_p).value for setter in setters])
    return shared, own


def environment_limit() -> int | None:
    """For a BLAS that cannot be asked, such as Accelerate."""
    names = "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"
    outermost = (os.environ.get(name, "").split(",")[0].strip() for name in names)
    return next((int(word) for word in outermost if word.isdecimal() and int(word)), None)


def _limit(getter: Callable[[], int | None], setter: Callable[[int], Any]) -> Limit:
    def swap(limit: int) -> int | None:
        previous = getter()
        if previous and previous != limit:
            setter(limit)
        return previous

    return Limit(getter, swap)
