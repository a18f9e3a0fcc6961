"""Reads and sets the thread limits of the BLAS libraries that we call."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import threadpoolctl
from numpy.linalg import _umath_linalg
from scipy.linalg import cython_blas

from .._core import linalg


class Limit(NamedTuple):
    """Reads and sets one library's number of threads."""

    get: Callable[[], int | None]
    swap: Callable[[int], Any]
    """Sets the limit, and returns the value that sets it back."""


@functools.cache
def limits() -> tuple[list[Limit], list[Limit]]:
    """Returns the limits that hold for the whole process, and those for the calling thread."""
    shared, own, setters = [], [], []
    # threadpoolctl finds the libraries, but we call their own functions where we know them. Its
    # setter ignores all but one thread for OpenBLAS (from 3.8), or is not for one thread (before).
    loaded = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    for library in filter(_is_called, loaded):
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
    linalg.limit_helpers_with([_address(setter) for setter in setters])
    return shared, own


def environment_limit() -> int | None:
    """Returns the limit set for a BLAS that cannot be asked, such as Accelerate."""
    names = "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"
    outermost = (os.environ.get(name, "").split(",")[0].strip() for name in names)
    return next((int(word) for word in outermost if word.isdecimal() and int(word)), None)


def _is_called(library: Any) -> bool:
    """Tells whether NumPy or SciPy use this library, since other packages bring their own."""
    if sys.platform == "win32":
        # There a module's dependencies cannot be searched. Serial libraries have no limit to set.
        return getattr(library, "threading_layer", None) != "disabled"
    # A symbol that is looked up through an extension module is found in the BLAS that it links.
    name = next(name for name in library.check_symbols if hasattr(library.dynlib, name))
    callers = (ctypes.CDLL(module.__file__) for module in (_umath_linalg, cython_blas))
    return _address(library.dynlib[name]) in {_address(getattr(c, name, None)) for c in callers}


def _address(function: Any) -> int | None:
    """Returns the address of a C function, or None for None."""
    return ctypes.cast(function, ctypes.c_void_p).value


def _limit(getter: Callable[[], int | None], setter: Callable[[int], Any]) -> Limit:
    """Returns the `Limit` of a library whose setter does not return the previous value."""

    def swap(limit: int) -> int | None:
        previous = getter()
        if previous and previous != limit:
            setter(limit)
        return previous

    return Limit(getter, swap)
