"""Fast, matrix-free trace ratio optimisation and Fisher discriminant analysis."""

import importlib.metadata
from typing import TYPE_CHECKING, Any

from ._config import show_config
from ._operators.graph import graph_scatter
from ._operators.scatter import Scatter, covariance, scatter
from ._solvers.api import fisher, trace_ratio
from ._solvers.result import ConvergenceWarning, EigengapWarning, Result, Status

if TYPE_CHECKING:
    from ._estimators import FisherLDA, LinearDiscriminantAnalysis, TraceRatioLDA

__all__ = [
    "ConvergenceWarning",
    "EigengapWarning",
    "FisherLDA",
    "LinearDiscriminantAnalysis",
    "Result",
    "Scatter",
    "Status",
    "TraceRatioLDA",
    "covariance",
    "fisher",
    "graph_scatter",
    "scatter",
    "show_config",
    "trace_ratio",
]


def __getattr__(name: str) -> Any:
    # These search the disk, or load scikit-learn or Matplotlib, so they wait until they are used.
    if name == "__version__":
        return importlib.metadata.version(__name__)
    if name in ("FisherLDA", "LinearDiscriminantAnalysis", "TraceRatioLDA"):
        return getattr(importlib.import_module("._estimators", __name__), name)
    if name in ("onnx", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
