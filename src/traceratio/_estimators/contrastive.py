"""Contrastive PCA, as the trace ratio or Fisher's problem of two covariance matrices.

Abid et al., "Exploring patterns enriched in a dataset with contrastive principal component
analysis", Nature Communications 9 (2018), take the leading eigenvectors of A - a B, for the
covariances A of the target and B of the background. The trace ratio's optimum is that with a = rho.
A direction v then scores v'Av - rho v'Bv. So when one strong contrast makes rho large, the other
components seek a small v'Bv more than a large v'Av / v'Bv. Fisher's problem ranks by the latter.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.utils import ClassifierTags

from .._api.solvers import fisher
from .._data import naming_columns
from .._linalg import Array, rank_cut
from .._operators.scatter import covariance
from .._runtime.warn import warn_user
from .row_space import RowSpace, row_space
from .transformer import LinearTransformer

# This many background rows place the noise level well enough, at a negligible cost.
_SAMPLED_ROWS = 256
# The eigenvalue at this quantile is noise unless shared factors fill most of the spectrum.
_NOISE_QUANTILE = 0.25


@dataclass(eq=False, repr=False)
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
    orthonormal : bool, default=True
        Whether to maximise the trace ratio, whose components are orthonormal. Beside a strong
        contrast it may prefer a direction of low variance to a weaker contrast. False gives the
        generalised eigenvectors, A v = lambda B v, each of which has the best ratio that is left.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, p)
        The directions, best first. Unless `orthonormal`, they are orthonormal in the shrunk B.
    ratios_ : ndarray of shape (n_components,)
        Each component's variance in the target over that in the background, on the training rows
        and without shrinkage. Near 1 there is no contrast. On wide data these are far too large,
        so judge a contrast on held-out rows.
    ratio_ : float
        tr(V'AV) / tr(V'BV) at the components V, with the shrunk B. It too is optimistic.
    shrinkage_ : float
        The shrinkage used. Passing it as `shrinkage` gives the same components.
    mean_ : ndarray of shape (p,)
        The mean of all training rows, which `transform` subtracts.
    n_features_in_ : int
        The number of columns, p.
    feature_names_in_ : ndarray of str
        The names of the columns, if X had any.

    Warns
    -----
    UserWarning
        If a component shows no contrast, and was chosen only for its low variance.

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

    n_components: int = 2
    _: KW_ONLY
    shrinkage: float | str | None = "auto"
    orthonormal: bool = True

    def fit(self, X: Any, y: Any) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n, p)
            The target and background rows together. Dask input is brought into memory.
        y : array-like of shape (n,)
            True or 1 for a target row, and False or 0 for a background row.

        Returns
        -------
        self
        """
        data, labels, codes = self._training_data(X, y)
        is_target = _target_mask(labels, codes)
        with naming_columns(X):
            space = row_space(data, is_target)
        noise_share = _noise_share(space.rows, np.flatnonzero(~is_target))
        if self.shrinkage == "auto":
            shrinkage = space.shrinkage_for(noise_share)
        else:
            shrinkage = float(self.shrinkage or 0)
        s, _ = space.equivalent(shrinkage)

        # Weights of 0 and 1 select the rows without copying them.
        A = covariance(space.rows, sample_weight=is_target)
        B = covariance(space.rows, sample_weight=~is_target, shrinkage=s)
        if not (A.diagonal().any() and B.diagonal().any()):
            raise ValueError(
                "The target and the background must both vary, but one of them has a single "
                "sample, or only copies of one. Give each at least two different rows."
            )
        result = self._solve(A, B, space)

        C = covariance(space.rows, sample_weight=~is_target)
        target, background = _projected(result.vectors, A, C)
        if self.orthonormal:
            chance, k = _chance_ratio(space.rank, is_target), len(target)
            # A direction without contrast may just be all that was left. It was chosen for its low
            # variance if that is clearly below the noise, or if a contrast was passed over.
            flat = _variances_without_contrast(target, background, chance)
            is_quiet = 0 < len(flat) < k and chance * flat[0] < noise_share * C.diagonal().mean()
            n_flat = len(flat)
            if not is_quiet:
                found = _n_contrasts(result.vectors, target, background, B, chance)
                is_passed_over = 0 < found < k and _fisher_finds_more(found, A, B, C, space, chance)
                n_flat = k - found if is_passed_over else 0
            if n_flat:
                warn_user(
                    f"Of the {k} directions found, the trace ratio chose {n_flat} only for low "
                    "variance, with no contrast of its own. Pass orthonormal=False to rank "
                    f"directions by their own ratios, or n_components={k - n_flat}."
                )

        self._store(X, data, space, result, shrinkage)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.ratios_ = target.diagonal().clip(0) / background.diagonal().clip(0)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags = ClassifierTags(multi_class=False)  # The only tag for a binary y.
        return tags


def _target_mask(labels: Array, codes: Array) -> Array:
    """Returns whether each row is a target, and refuses labels other than 0 and 1."""
    if labels.tolist() != [0, 1]:
        found = np.array2string(labels, threshold=6, separator=", ")
        raise ValueError(
            "y must be 1 (or True) for the target rows and 0 (or False) for the background, with "
            f"both present, but its values are {found}. Pass a mask, such as y == 'treated'."
        )
    return codes == 1


def _chance_ratio(rank: int, is_target: Array) -> float:
    """Returns about the largest ratio of variances that two samples of one Gaussian show.

    Over `rank` directions, the spread of n rows errs by a share of up to sqrt(rank / n), by
    Marchenko and Pastur's law. The errors of the two groups add up.
    """
    return float(1 + np.sqrt(rank / np.bincount(is_target)).sum()) ** 2


def _projected(V: Array, A: Any, C: Any) -> tuple[Array, Array]:
    """Returns V'AV and V'CV, the target's and the background's covariance in the directions V."""
    return V.T @ (A @ V), V.T @ (C @ V)


def _variances_without_contrast(target: Array, background: Array, chance: float) -> Array:
    """Returns the background's variances, least first, along the directions that show no contrast.

    Those are the eigenvectors of target - chance * background whose eigenvalues are not positive.
    Each component's own ratio would not do, since a small part of a strong contrast gives a large
    ratio to a direction of low variance.
    """
    excesses, axes = np.linalg.eigh(target - chance * background)
    flat = axes[:, excesses <= 0]
    return np.linalg.eigvalsh(flat.T @ background @ flat)


def _n_contrasts(V: Array, target: Array, background: Array, B: Any, chance: float) -> int:
    """Returns how many directions of V show a contrast, given `_projected`'s two matrices.

    A direction's ratio of variances must exceed `chance` against the unshrunk background, as
    shrinkage can raise a ratio. It must also exceed 1 against the shrunk B, as a small part of
    another column can raise the ratio of a column of low variance.
    """
    flat = _variances_without_contrast(target, background, chance)
    quiet = _variances_without_contrast(target, V.T @ (B @ V), 1)
    return V.shape[1] - max(len(flat), len(quiet))


def _fisher_finds_more(found: int, A: Any, B: Any, C: Any, space: RowSpace, chance: float) -> bool:
    """Whether the first `found` + 1 generalised eigenvectors of A and B all show a contrast."""
    try:
        V = fisher(A, B, found + 1, orthogonal_to=space.null).vectors
    except ValueError:  # Without shrinkage, B may be singular for Fisher's problem alone.
        return False
    return _n_contrasts(V, *_projected(V, A, C), B, chance) > found


def _noise_share(X: Any, background: Array) -> float:
    """Returns an estimate of the noise variance of the rows `background`, over their mean variance.

    It is the lower quartile of a sample's nonzero eigenvalues over their mean. Shared factors raise
    a few eigenvalues and with them the mean, but leave the lower ones alone.
    """
    sample = X[np.random.default_rng(0).permutation(background)[:_SAMPLED_ROWS]].astype(float)
    if scipy.sparse.issparse(sample):
        # Subtracting one row keeps the rest sparse, and removes an offset that would cost digits.
        sample -= sample[np.zeros(sample.shape[0], np.intp)]
        gram = (sample @ sample.T).toarray()
        gram += gram.mean() - gram.mean(axis=0) - gram.mean(axis=1, keepdims=True)
    else:
        sample -= sample.mean(axis=0)
        gram = sample @ sample.T
    values = scipy.linalg.eigvalsh(gram)
    values = values[values > rank_cut(len(values)) * values[-1]]
    return float(np.quantile(values, _NOISE_QUANTILE) / values.mean()) if len(values) else 1.0
