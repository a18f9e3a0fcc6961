"""The scikit-learn estimators. Solvers solve the literal problem; these add statistical sense."""

from .contrastive import ContrastivePCA
from .dropin.estimator import LinearDiscriminantAnalysis
from .lda import FisherLDA, TraceRatioLDA
from .marginal import MarginalFisher

__all__ = [
    "ContrastivePCA",
    "FisherLDA",
    "LinearDiscriminantAnalysis",
    "MarginalFisher",
    "TraceRatioLDA",
]
