"""Fast, matrix-free trace ratio optimisation and Fisher discriminant analysis."""

import importlib.metadata
from typing import TYPE_CHECKING, Any

from ._api.result import ConvergenceWarning, EigengapWarning, Result
from ._api.solvers import fisher, trace_ratio
from ._compat import operators as _stored_operators
from ._core.kernels import KERNELS as _KERNELS
from ._decoding.api import decode
from ._decoding.result import Decoding
from ._operators.graph import graph_scatter
from ._operators.operator import Operator as Operator  # not public, but pickles need a fixed name
from ._operators.scatter import Scatter, covariance, scatter
from ._problem.checks import SingularError
from ._problem.status import Status
from ._runtime import resources as _resources
from ._runtime import threads as _threads

if TYPE_CHECKING:
    from ._estimators import (
        ContrastivePCA,
        FisherLDA,
        LinearDiscriminantAnalysis,
        MarginalFisher,
        TraceRatioLDA,
    )

__all__ = [
    "ContrastivePCA",
    "ConvergenceWarning",
    "Decoding",
    "EigengapWarning",
    "FisherLDA",
    "LinearDiscriminantAnalysis",
    "MarginalFisher",
    "Result",
    "Scatter",
    "SingularError",
    "Status",
    "TraceRatioLDA",
    "covariance",
    "decode",
    "fisher",
    "graph_scatter",
    "scatter",
    "show_config",
    "trace_ratio",
]

_stored_operators.register_stored_names(Operator=Operator, Scatter=Scatter)


def show_config() -> None:
    """Print the versions, the compiled kernel in use and the number of threads.

    Include this in a report of a bug or a timing. The kernel is the fastest that the processor
    runs, unless the environment variable ``TRACERATIO_KERNEL`` names another available one. The
    number of threads follows the BLAS limit, as set by threadpoolctl or ``OMP_NUM_THREADS``,
    within the CPUs that the process may use.
    """
    for package in ("traceratio", "numpy", "scipy"):
        print(f"{package}: {importlib.metadata.version(package)}")
    print(f"kernel: {_resources.select_kernel()}")
    print(f"available kernels: {', '.join(_KERNELS)}")
    print(f"threads: {_threads.count()}")


def __getattr__(name: str) -> Any:
    # These search the disk, or load scikit-learn or Matplotlib, so they wait until they are used.
    if name == "__version__":
        return importlib.metadata.version(__name__)
    if name in __all__:  # The only public names not yet imported are the estimators.
        return getattr(importlib.import_module("._estimators", __name__), name)
    if name in ("onnx", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
