"""The scikit-learn face. Solvers solve the literal problem; here we add statistical sense."""

from .dropin.estimator import LinearDiscriminantAnalysis
from .lda import FisherLDA, TraceRatioLDA

__all__ = ["FisherLDA", "LinearDiscriminantAnalysis", "TraceRatioLDA"]
