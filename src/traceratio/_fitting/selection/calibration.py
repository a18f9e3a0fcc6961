"""Calibrates the rule: fits it to held-out rows by their log loss.

Let G be the Gaussian rule's log likelihoods, and S the predictions of a ridge regression on the
class indicators. S is a linear function of the components that means the same in every fold. The
calibrated rule scores f G + S M + b, which is linear too. `_core/scoring/calibration.pyx` fits the
number f, the matrix M and the offsets b.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.scoring.calibration import fit_rule
from ..._data import ClassStatistics
from ..._linalg import TINY, Array
from ..._runtime import threads
from ..._runtime.threads import matmul
from ..rule import Rule, regression_matrix
from .scores import ClassScores, has_usual_share, joined

# Rows are taken to be of unit length if their mean length, or squared length, is in this range.
# It allows for a few empty rows, and for rounding.
_UNIT_LENGTH = 0.95, 1.001
# Among fewer independent groups, G or S often has a low held-out loss by chance.
_FEWEST_GROUPS = 40
# The user's folds may miss classes that together have less than this share of the weight.
_RARE_SHARE = 0.05


class Calibration(NamedTuple):
    """The calibrated score of x is `inverse_temperature` G + S `mapping` + `offsets`.

    The sum is then multiplied by `scale`, which `shared_fraction` explains. `inverse_temperature`
    is None if the data cannot determine it. G is then scaled to a spread of 1, or to the range of
    the log class shares if that is larger.
    """

    inverse_temperature: float | None = 1.0
    mapping: Array | None = None
    offsets: Array | float = 0.0
    scale: float = 1.0

    def applied(self, rule: Rule, centroids: Array, shares: Array, within_weight: float) -> Rule:
        """Returns the calibrated form of a Gaussian rule, given the class means in its components.

        `shares` are those of the classes, and `within_weight` is that of S_W in its covariance.
        """
        factor = self.inverse_temperature
        if factor is None:
            # With less spread than the log priors have, a rare class would never be predicted.
            factor = max(1, np.ptp(np.log(shares))) / (_spread_of_scores(rule, centroids) or 1)
        slopes, offsets = factor * rule.slopes, factor * rule.offsets
        if self.mapping is not None:
            middle, centred_slopes = shares @ centroids, rule.slopes - shares @ rule.slopes
            mean_products = matmul(centroids - middle, centred_slopes.T)
            to_regression = regression_matrix(mean_products, shares, within_weight)
            added = matmul(matmul(to_regression, self.mapping).T, centred_slopes)
            slopes, offsets = slopes + added, offsets - added @ middle + self.offsets
        return replace(rule, slopes=self.scale * slopes, offsets=self.scale * offsets)


def _spread_of_scores(rule: Rule, centroids: Array) -> float:
    """Returns the root of the variance of a class mean's scores, averaged over the class means.

    Divided by it, the scores have no units, and are modest however many columns repeat a signal.
    """
    g, middle, slopes = len(centroids), centroids.mean(axis=0), rule.slopes
    of_slopes = np.vdot(np.cov(centroids.T), np.cov(slopes.T)) * (g - 1) / g
    return float(np.sqrt(of_slopes + np.var(rule.offsets + slopes @ middle, ddof=1)))


def fitted_calibration(
    batches: list[ClassScores], statistics: ClassStatistics, design_effect: float, is_own: bool
) -> Calibration | None:
    """Returns the calibration fitted to the folds' scores, or None to use only a temperature.

    It is None if the user's folds miss classes with `_RARE_SHARE` of the weight or more, since M
    and b would learn the wrong mix of classes. The default folds (`is_own`) are stratified, so they
    miss only classes of very few rows, which stay out of the fit. It is also None if
    `design_effect` exceeds 1 and leaves fewer than `_FEWEST_GROUPS` independent cases.
    """
    labels = joined([batch.labels for batch in batches])
    scored = np.bincount(labels.codes, labels.weights, len(statistics.weights))
    is_missed = ~has_usual_share(scored, statistics.weights) & (statistics.counts > 1)
    is_whole = statistics.weights[is_missed].sum() < _RARE_SHARE * statistics.total_weight
    weights, cases = labels.in_cases() / design_effect, labels.cases / design_effect
    if not (is_whole or is_own) or (design_effect > 1 and weights.sum() < _FEWEST_GROUPS):
        return None
    log_priors = np.log(scored / scored.sum() + TINY)
    gaussian, regression = batches[0][:2]
    if len(batches) > 1:
        gaussian = np.vstack([batch.log_likelihoods for batch in batches])
        regression = np.vstack([batch.regression for batch in batches])
    return Calibration(
        *fit_rule(gaussian, regression, labels.codes, weights, cases, log_priors, threads.count())
    )


def shared_fraction(statistics: ClassStatistics) -> float:
    """Estimates the fraction of unit rows' sum of squares in columns that several rows use.

    A vectoriser that was fitted to these rows normalises each over all its words, but a new row
    over only the known words. The words that one row alone uses are useless once that row is held
    out, so it looks shorter than a new row will. Scaling the scores by this fraction makes up for
    that. For rows of unit 1-norm, absolute values take the place of squares.

    Returns 1 if the rows' mean norm is not about 1, or if any column is constant.
    """
    mean, variances = np.abs(statistics.mean), statistics.total_variances
    for moments in (variances + mean**2, mean):
        if _UNIT_LENGTH[0] < moments.sum() < _UNIT_LENGTH[1] and variances.all():
            # A column with the value v in rows of total weight w has E[x]^2 / E[x^2] = w / total.
            users_weight = statistics.total_weight * mean**2 / (variances + mean**2)
            is_used = statistics.means != 0
            row_weight = (statistics.weights / statistics.counts)[is_used.argmax(axis=0)]
            is_unshared = (is_used.sum(axis=0) == 1) & ((users_weight / row_weight).round() <= 1)
            # A row with a single entry, as in one-hot data, is not made longer by losing it.
            is_unshared &= variances + mean**2 < _UNIT_LENGTH[0] * mean
            return float(1 - moments[is_unshared].sum() / moments.sum()) or 1.0
    return 1.0
