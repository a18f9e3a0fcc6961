"""A linear correction of the Gaussian rule, fitted to held-out rows by their log loss.

Let G be the Gaussian rule's log likelihoods, and S the predictions of a ridge regression on the
class indicators. S is a linear function of the components that means the same in every fold. The
corrected rule scores a G + S (c I + D) + b, with a penalty on D and b. Like G, it is linear.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from ..._core.softmax import log_loss
from ..._linalg import EPS, Array
from ..._runtime import threads
from ..._runtime.threads import matmul
from ..rule import Rule, regression_matrix
from .scores import ClassScores, Scores, joined, regression_margins

# The weight of |D|^2 + |b|^2 beside the summed log loss, with S at unit spread.
# The trial's is larger, since left-out rows of a small class err in opposite ways.
_PENALTY, _TRIAL_PENALTY = 5, 25
# Steps of L-BFGS for each half of the rows, which the other half tests, and then for all of them.
_TRIAL_STEPS, _STEPS = 2, 14
# They end sooner, at a step that lowers the loss by less than this share.
_LEAST_PROGRESS = 3e-4
# The trial must lower the log loss by a standard error, with each row counting for this at most.
_MOST_GAIN = 4
# A row is an outlier if the regression predicts more than this for an indicator, which is 0 or 1.
_OUTLYING = 3
# The term in G may be at most this many times the size of the scores that it is part of.
_CANCELLATION = 3
# With fewer mistakes than this, a correction would only add confidence.
_FEWEST_MISTAKES = 10


class Correction(NamedTuple):
    """The scores are `inverse_temperature` G + S `weights` + `offsets`."""

    inverse_temperature: float
    weights: Array | None = None
    offsets: Array | float = 0.0

    def applied(self, rule: Rule, centroids: Array, shares: Array, within_weight: float) -> Rule:
        """Corrects a Gaussian rule, given the class means in its components."""
        slopes, offsets = (self.inverse_temperature * part for part in (rule.slopes, rule.offsets))
        if self.weights is not None:
            middle, centred_slopes = shares @ centroids, rule.slopes - shares @ rule.slopes
            products = matmul(centroids - middle, centred_slopes.T)
            mapping = matmul(regression_matrix(products, shares, within_weight), self.weights)
            added = matmul(mapping.T, centred_slopes)
            slopes, offsets = slopes + added, offsets - added @ middle + self.offsets
        return replace(rule, slopes=slopes, offsets=offsets)


def fitted_correction(
    batches: list[ClassScores], shares: Array, inverse_temperature: float, within_weight: float
) -> Correction:
    """Returns the correction if held-out rows show that it helps, or else the temperature."""
    plain, labels = Correction(inverse_temperature), joined([batch.labels for batch in batches])
    G = inverse_temperature * np.vstack([batch.log_likelihoods for batch in batches])
    S, log_priors = np.vstack([batch.regression for batch in batches]), np.log(shares)
    weights = labels.weights * (within_weight * np.abs(S).max(axis=1) < _OUTLYING)
    n_mistakes = labels.repeats @ ((G + log_priors).argmax(axis=1) != labels.codes)
    if n_mistakes < _FEWEST_MISTAKES or not weights @ S.any(axis=1):
        return plain
    spread = np.sqrt(weights @ np.square(S).mean(axis=1) / weights.sum())
    weights *= labels.repeats.sum() / weights.sum()
    G -= G.max(axis=1, keepdims=True)
    inputs = np.ones((len(S), len(shares) + 1), order="F")
    np.divide(S, spread, out=inputs[:, :-1])
    rows = _Rows(np.asfortranarray(G), inputs, labels.codes, weights)
    # The fit starts from the better of G and S, each with its own temperature.
    alone = Scores.of(np.zeros(1), [regression_margins([batch]) for batch in batches], shares)
    identity = np.eye(len(shares) + 1, len(shares))
    starts = (
        _Model(1.0, 0 * identity),
        _Model(0.0, spread * alone.inverse_temperatures[0] * identity),
    )
    losses = [rows.log_loss(model, log_priors)[0] for model in starts]
    start = starts[int(weights @ losses[1] < weights @ losses[0])]
    gains = losses[0] - _trial_losses(rows, _halves(batches, labels.codes), start, log_priors)
    if not replace(alone, shares=weights / weights.sum()).is_clear_gain(
        gains.clip(-_MOST_GAIN, _MOST_GAIN)
    ):
        return plain
    factor, coefficients = rows.fit(start, log_priors, _PENALTY, _STEPS)
    # G and S can be nearly proportional, by a factor that differs between a fold and all the rows.
    corrected = factor * G + matmul(rows.S, coefficients)
    if factor**2 * (weights @ G.var(axis=1)) > _CANCELLATION**2 * (weights @ corrected.var(axis=1)):
        return plain
    return Correction(factor * inverse_temperature, coefficients[:-1] / spread, coefficients[-1])


def _halves(batches: list[ClassScores], codes: Array) -> Array:
    """Marks half of the rows. Folds keep groups apart; without them, a class's rows take turns."""
    turns = np.repeat(np.arange(len(batches)), [len(batch.regression) for batch in batches])
    if len(batches) == 1:
        turns[np.argsort(codes, kind="stable")] = np.arange(len(turns))
    return turns % 2 == 0


def _trial_losses(rows: "_Rows", half: Array, start: "_Model", log_priors: Array) -> Array:
    """Returns each row's loss under a correction that was fitted to the other half of the rows."""
    losses, parts = np.empty(len(half)), [rows.among(mask) for mask in (half, ~half)]
    for mask, tested, other in zip((half, ~half), parts, parts[::-1], strict=True):
        trial = other.fit(start, log_priors, _TRIAL_PENALTY, _TRIAL_STEPS)
        losses[mask] = tested.log_loss(trial, log_priors)[0]
    return losses


class _Model(NamedTuple):
    """The factor a, and c I + D with b as a last row."""

    factor: float
    coefficients: Array


class _Rows(NamedTuple):
    """Held-out rows as G, and as S with a column of ones."""

    G: Array
    S: Array
    codes: Array
    weights: Array

    def among(self, mask: Array) -> "_Rows":
        return _Rows(*(values.T.compress(mask, axis=-1).T for values in self))

    def log_loss(
        self, model: _Model, log_priors: Array, probabilities: Array | None = None
    ) -> tuple[Array, float, Array]:
        """Returns each row's loss, and the gradient of their weighted sum in two parts."""
        coefficients = model.coefficients.copy()
        coefficients[-1] += log_priors
        return log_loss(*self, model.factor, coefficients, threads.count(), probabilities)

    def fit(self, start: _Model, log_priors: Array, penalty: float, n_steps: int) -> _Model:
        """Takes a few steps of L-BFGS. Scaling by the Hessian at the start saves most of them."""
        G, S, _, weights = self
        size, probabilities = G.shape[1], np.empty_like(G)
        self.log_loss(start, log_priors, probabilities)
        weighted = probabilities * weights[:, None]
        scale = (matmul(np.square(S).T, weighted * (1 - probabilities)) + 2 * penalty) ** -0.5
        pair = [F - np.einsum("ic,ic->i", probabilities, F)[:, None] for F in (G, S[:, :size])]
        values, axes = np.linalg.eigh([[np.vdot(weighted * E, F) for F in pair] for E in pair])
        whitener = axes / np.sqrt(values.clip(0) + 1)  # which also bounds a step of a and c

        def unpacked(x: Array) -> tuple[_Model, Array]:
            (a, c), penalised = whitener @ x[:2], scale * x[2:].reshape(scale.shape)
            coefficients = start.coefficients + c * np.eye(*scale.shape) + penalised
            return _Model(start.factor + a, coefficients), penalised

        def objective(x: Array) -> tuple[float, Array]:
            model, penalised = unpacked(x)
            losses, factor_slope, slopes = self.log_loss(model, log_priors)
            gradient = np.append(
                whitener.T @ [factor_slope, slopes.trace()],
                scale * (slopes + 2 * penalty * penalised),
            )
            return weights @ losses + penalty * np.vdot(penalised, penalised), gradient

        stops = {"maxiter": n_steps, "maxfun": 2 * n_steps, "factr": _LEAST_PROGRESS / EPS}
        return unpacked(fmin_l_bfgs_b(objective, np.zeros(2 + scale.size), **stops)[0])[0]
