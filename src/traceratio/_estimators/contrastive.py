"""Contrastive PCA, as the trace ratio of two covariance matrices."""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.utils import ClassifierTags

from .. import covariance, trace_ratio
from .._data import naming_columns
from .._linalg import Array, rank_cut
from .row_space import row_space
from .transformer import COUNT, SHRINKAGE, LinearTransformer

# This many background rows place the noise level well enough, at a negligible cost.
_SAMPLED_ROWS = 256
# The eigenvalue at this quantile is noise unless shared factors fill most of the spectrum.
_NOISE_QUANTILE = 0.25


class ContrastivePCA(LinearTransformer):
    """The directions in which target rows vary most, relative to background rows.

    PCA finds the strongest variation, even if a control group shares it. This finds the
    orthonormal V that maximises tr(V'AV) / tr(V'BV), where A is the covariance of the target and
    B is the shrunk covariance of the background. The usual form of the method takes
    eigenvectors of A - aB and leaves the contrast parameter a to the user; here a is the ratio.

    Parameters
    ----------
    n_components : int, default=2
        The number of directions. There are fewer if the data vary in fewer.
    shrinkage : "auto", float in [0, 1] or None, default="auto"
        A number s replaces the background's covariance C by (1 - s) C + s tr(C) / p I. Near 0,
        directions in which the background happens to vary little win; 1 gives the PCA of the
        target. "auto" adds the background's noise variance, which it estimates from the lower
        quartile of the eigenvalues of C. None means 0.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, p)
        The orthonormal directions, strongest contrast first.
    ratio_ : float
        The ratio reached on the training rows, with the shrunk covariance in the denominator.
        It is optimistic for wide data, so judge a contrast on held-out rows.
    shrinkage_ : float
        The shrinkage used. Passing it as `shrinkage` gives the same components.
    mean_ : ndarray of shape (p,)
        The mean of all training rows, which `transform` subtracts.
    n_features_in_ : int
        The number of columns, p.
    feature_names_in_ : ndarray of str
        The names of the columns, if X had any.

    Notes
    -----
    Each group is centred on its own mean, so a difference of means is not a contrast; `FisherLDA`
    finds those. Like PCA, the result depends on the columns' units, so standardise columns whose
    units are unrelated. Sparse X stays sparse.

    Examples
    --------
    >>> import numpy as np, traceratio as tr
    >>> X = np.random.default_rng(0).normal(size=(400, 5)) * [10, 1, 1, 1, 1]
    >>> is_target = np.arange(400) < 200
    >>> X[is_target, 3] *= 3  # only the target varies much in column 3
    >>> model = tr.ContrastivePCA(n_components=1).fit(X, is_target)
    >>> int(model.components_.argmax())
    3
    """

    __module__ = "traceratio"

    _parameter_constraints: ClassVar = {"n_components": COUNT, "shrinkage": SHRINKAGE}

    def __init__(self, n_components: int = 2, *, shrinkage: float | str | None = "auto") -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: Any) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n, p)
            The target and background rows together.
        y : array-like of shape (n,)
            True or 1 for a target row, and False or 0 for a background row.

        Returns
        -------
        self
        """
        data, labels, codes = self._checked(X, y)
        is_target = _target_mask(labels, codes)
        with naming_columns(X):
            space = row_space(data, is_target)
        odds = _noise_odds(space.rows, np.flatnonzero(~is_target))
        shrinkage = space.shrinkage_for(odds) if self.shrinkage == "auto" else self.shrinkage
        s, scale = space.equivalent(shrinkage := float(shrinkage or 0))

        # Weights of 0 and 1 select the rows without copying them.
        A = covariance(space.rows, sample_weight=is_target)
        B = covariance(space.rows, sample_weight=~is_target, shrinkage=s)
        if not (A.diagonal().any() and B.diagonal().any()):
            raise ValueError(
                "The target and the background must both vary, but one of them has a single "
                "sample, or only copies of one. Give each at least two different rows."
            )
        result = trace_ratio(A, B, min(self.n_components, space.rank), orthogonal_to=space.null)

        assert result.rho is not None
        self._record_columns(X, data)
        self.components_ = space.components(result.vectors)
        self.ratio_, self.shrinkage_ = result.rho / scale, shrinkage
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags = ClassifierTags(multi_class=False)  # The only tag for a binary y.
        return tags


def _target_mask(labels: Array, codes: Array) -> Array:
    if labels.tolist() != [0, 1]:
        found = np.array2string(labels, threshold=6, separator=", ")
        raise ValueError(
            "y must be 1 (or True) for the target rows and 0 (or False) for the background, with "
            f"both present, but its values are {found}. Pass a mask, such as y == 'treated'."
        )
    return codes == 1


def _noise_odds(X: Any, background: Array) -> float:
    """Estimates the background's noise variance over its mean variance.

    Shared factors raise a few eigenvalues and with them the mean, but leave the lower ones alone.
    """
    sample = X[np.random.default_rng(0).permutation(background)[:_SAMPLED_ROWS]].astype(float)
    if scipy.sparse.issparse(sample):
        gram = (sample @ sample.T).toarray()
        gram += gram.mean() - gram.mean(axis=0) - gram.mean(axis=1, keepdims=True)
    else:
        sample -= sample.mean(axis=0)
        gram = sample @ sample.T
    values = scipy.linalg.eigvalsh(gram)
    values = values[values > rank_cut(len(values)) * values[-1]]
    return float(np.quantile(values, _NOISE_QUANTILE) / values.mean()) if len(values) else 1.0
