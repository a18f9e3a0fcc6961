"""What this machine offers: kernels, CPUs and memory."""

import functools
import importlib.util
import math
import os
import re
import sys
from pathlib import Path

from .._core.kernels import KERNELS, use_kernel

_CGROUP, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def select_kernel() -> str:
    """Switches to the kernel named by TRACERATIO_KERNEL, or else the best that this CPU runs."""
    name = os.environ.get("TRACERATIO_KERNEL") or KERNELS[-1]
    if name not in KERNELS:
        raise ValueError(
            f"TRACERATIO_KERNEL={name!r} is not a kernel that this CPU runs. "
            f"Unset it, or choose from {', '.join(KERNELS)}."
        )
    use_kernel(name)
    return name


def cpu_count() -> int:
    """Returns the CPUs that this process may use, within its affinity and its quotas."""
    affinity = getattr(os, "sched_getaffinity", None)
    return int(min(len(affinity(0)) if affinity else os.cpu_count() or 1, _cpu_quota()))


def missing_extra(feature: str, extra: str) -> ImportError:
    """Returns the error that says `feature` needs the optional packages of `extra`.

    Call it inside the `except ImportError` block, since it quotes the exception being handled.
    """
    error, state = sys.exception(), "a package of which is installed but fails to import"
    name = error.name if isinstance(error, ModuleNotFoundError) else None
    if name and not importlib.util.find_spec(name.partition(".")[0]):
        state = "which is not installed"
    return ImportError(
        f"{feature} needs the '{extra}' extra, {state}: {error}. Get versions that work together "
        f"with: pip install 'traceratio[{extra}]' (in a checkout: pip install '.[{extra}]')."
    )


def _text(path: Path) -> str:
    """Returns the file's text, or nothing if it cannot be read."""
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _numbers(folder: Path, *names: str) -> list[int]:
    """Returns the numbers in the files that exist. "max" and -1 mean no limit, and are left out."""
    return [int(word) for name in names for word in _text(folder / name).split() if word.isdigit()]


def _control_groups(controller: str) -> list[Path]:
    """Returns the folders of this process's Linux control group and those above, which all bind."""
    folders = [_CGROUP, _CGROUP / controller]
    for controllers, path in re.findall(r"^\d+:([^:]*):/(.*)$", _text(_MEMBERSHIP), re.MULTILINE):
        # Version 2 has one tree, which names no controller; version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            root = _CGROUP / controller if controllers else _CGROUP
            folders += [root / group for group in (Path(path), *Path(path).parents[:-1])]
    return folders


@functools.cache
def _cpu_quota() -> float:
    """Returns the CPUs that the control groups allow, rounded up, or infinity."""
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    quotas = [_numbers(group, *names) for group in _control_groups("cpu")]
    return min((math.ceil(q[0] / q[1]) for q in quotas if len(q) == 2), default=math.inf)


def available_memory() -> float:
    """Returns the bytes that this process may still take, within all of its limits."""
    import psutil  # here, as only large requests need it

    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        own = psutil.Process()
        used = own.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := own.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
        for group in _control_groups("memory"):
            limits = _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
            # What all the group's processes hold, less the file cache, which can be dropped.
            stat = dict(line.split() for line in _text(group / "memory.stat").splitlines())
            held = ("anon", "shmem") if "anon" in stat else ("total_rss", "total_shmem")
            taken = sum(int(stat.get(name, 0)) for name in held) or used.rss - used.shared
            room += [limit - taken for limit in limits]
    return max(0, min(room))


# Requests this small are granted without asking the system.
_SMALL_BYTES = 1 << 26
# A route that nobody asked for may take this share of the memory that is left.
OPTIONAL_SHARE = 0.7
# Dask adds the blocks' results up in a tree, this many at a time.
FAN_IN = 8
# A Gram matrix of up to this size is cheap enough to form and to keep unasked.
SMALL_GRAM = 1024
# A loop's working set of up to this size stays in the cache.
CACHED_BYTES = 1 << 20


class InsufficientMemoryError(MemoryError, ValueError):
    """The arguments force a route that cannot fit."""


def fits_in_memory(n_bytes: float, share: float = 1.0) -> bool:
    """Whether the bytes take at most this share of the available memory, or are very few.

    A request below `_SMALL_BYTES` always passes, without a look at the memory.
    """
    return n_bytes < _SMALL_BYTES or n_bytes <= share * available_memory()


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raises `InsufficientMemoryError`, with the cause and the remedy, unless the bytes fit."""
    if not fits_in_memory(n_bytes):
        raise InsufficientMemoryError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, but only "
            f"{available_memory() / 1e9:,.1f} GB are available. {remedy}"
        )


def matrices_fit(count: int, size: int, share: float = OPTIONAL_SHARE) -> bool:
    """Whether `count` square float64 matrices take at most this share of the available memory."""
    return fits_in_memory(8 * count * size**2, share)


def partial_grams_fit(size: int) -> bool:
    """Whether the Gram matrices that Dask holds, the inputs of two sums at once, fit in memory."""
    return matrices_fit(2 * FAN_IN, size)


def require_matrix(size: int) -> None:
    """Raises `InsufficientMemoryError` unless one square float64 matrix fits."""
    require_memory(
        8 * size**2,
        f"A {size:,} x {size:,} matrix",
        "Stay matrix-free with precompute=False and method='accelerated'.",
    )
