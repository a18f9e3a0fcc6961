"""The report that goes with a benchmark or a bug."""

import importlib.metadata

from . import _resources, _threads
from ._core.kernels import KERNELS


def show_config() -> None:
    """Print the versions, the kernel in use and the number of threads.

    The environment variable ``TRACERATIO_KERNEL`` forces one of the available kernels. Threads
    follow the BLAS limit, as set by threadpoolctl or ``OMP_NUM_THREADS``, within the CPUs that
    the process may use.
    """
    for package in ("traceratio", "numpy", "scipy"):
        print(f"{package}: {importlib.metadata.version(package)}")
    print(f"kernel: {_resources.select_kernel()}")
    print(f"available kernels: {', '.join(KERNELS)}")
    print(f"threads: {_threads.count()}")
