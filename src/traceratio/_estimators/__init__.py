"""The scikit-learn face. Solvers solve the literal problem; here we add statistical sense."""

from .lda import FisherLDA, TraceRatioLDA

__all__ = ["FisherLDA", "TraceRatioLDA"]
