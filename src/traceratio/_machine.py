"""What this machine offers: kernels, CPUs and memory."""

import functools
import math
import os
from pathlib import Path

from ._core.kernels import KERNELS, use_kernel

_CGROUP = Path("/sys/fs/cgroup")
# Requests this small are granted without asking the system.
_SMALL_BYTES = 1 << 26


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
    """The CPUs that this process may use, after affinity and container quotas."""
    affinity = getattr(os, "sched_getaffinity", None)
    return int(min(len(affinity(0)) if affinity else os.cpu_count() or 1, _cpu_quota()))


def fits_in_memory(n_bytes: float, share: float = 1.0) -> bool:
    return n_bytes < _SMALL_BYTES or n_bytes <= share * _available_memory()


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    if not fits_in_memory(n_bytes):
        raise InsufficientMemoryError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, but only "
            f"{_available_memory() / 1e9:,.1f} GB are available. {remedy}"
        )


class InsufficientMemoryError(MemoryError, ValueError):
    """The arguments force a route that cannot fit."""


def missing_extra(feature: str, extra: str) -> ImportError:
    return ImportError(
        f"{feature} needs the '{extra}' extra. Install it with: pip install 'traceratio[{extra}]' "
        f"(in a checkout: pip install '.[{extra}]')."
    )


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


@functools.cache
def _cpu_quota() -> float:
    quota = _numbers(_CGROUP / "cpu.max") or (
        _numbers(_CGROUP / "cpu/cpu.cfs_quota_us") + _numbers(_CGROUP / "cpu/cpu.cfs_period_us")
    )
    return math.ceil(quota[0] / quota[1]) if len(quota) == 2 and quota[0] > 0 else math.inf


def _available_memory() -> float:
    try:
        lines = Path("/proc/meminfo").read_text().splitlines()
        free = 1024 * next(int(line.split()[1]) for line in lines if "MemAvailable" in line)
    except (OSError, StopIteration):
        if not hasattr(os, "sysconf"):
            return 16e9  # Windows does not say without another dependency
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 0.75
    limits = _numbers(_CGROUP / "memory.max") + _numbers(_CGROUP / "memory/memory.limit_in_bytes")
    resident = _numbers(Path("/proc/self/statm"))
    held = (resident[1] - resident[2]) * os.sysconf("SC_PAGE_SIZE") if resident else 0
    return min([free, *(limit - held for limit in limits)])
