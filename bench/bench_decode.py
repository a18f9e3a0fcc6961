"""`decode` beside a loop over scikit-learn, and beside the same algebra in batched NumPy.

Each peer runs with one BLAS thread and with all, and its better time counts. The loop is timed on
every tenth time point with the true labels, and scaled up, as in full it would take hours.
`decode` also finds the patterns and the p-values, which the peers leave out.
"""

from functools import partial

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold
from threadpoolctl import threadpool_limits

import traceratio as tr
from timing import Race

N_TRIALS, N_TIMES, N_FOLDS, LOOP_STEP = 300, 200, 5, 10
# NumPy is faster on a few times at once than on all, which overflow the cache.
NUMPY_BLOCK = 5


def epochs(n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Mixed sources, of which one responds to the second class around the middle time."""
    rng, y = np.random.default_rng(0), np.arange(N_TRIALS) % 2
    sources = rng.normal(size=(N_TRIALS, n_channels, N_TIMES))
    sources[:, 0] += 2 * y[:, None] * np.exp(-(np.linspace(-3, 3, N_TIMES) ** 2))
    mixing = rng.normal(size=(n_channels, n_channels)) / np.sqrt(1 + np.arange(n_channels))
    return mixing @ sources, y


def loop(X: np.ndarray, y: np.ndarray, splits: list) -> np.ndarray:
    model, by_time = LinearDiscriminantAnalysis("lsqr", "auto"), X.transpose(2, 0, 1)
    return np.array(
        [
            [np.mean(model.fit(x[train], y[train]).predict(x[test]) == y[test]) for x in by_time]
            for train, test in splits
        ]
    )


def batched_fold(train: np.ndarray, test: np.ndarray, labellings: np.ndarray) -> np.ndarray:
    """Whether each labelling's rule chooses the second class: (times, labellings, test rows)."""
    n, p = train.shape[1:]
    mean = train.mean(axis=1, keepdims=True)
    Z = train - mean
    scale = 1 / np.sqrt(np.einsum("tij,tij->tj", Z, Z) / n)[:, None]
    Z *= scale
    test = ((test - mean) * scale).swapaxes(1, 2)
    S = (Z @ Z.swapaxes(1, 2) if p > n else Z.swapaxes(1, 2) @ Z) / n
    squares = np.einsum("tij,tij->t", S, S)
    noise = ((np.einsum("tij,tij->ti", Z, Z) ** 2).mean(axis=1) - squares) / n
    s = np.minimum(noise / (squares - p), 1)[:, None, None]
    C = (1 - s) * S + s * np.eye(S.shape[1])
    w = labellings.mean(axis=1, keepdims=True)
    Y = (labellings - w) / (n * w * (1 - w))
    left = Y[None] if p > n else Y @ Z
    solved = (
        left @ np.linalg.inv(C)
        if len(Y) > 1
        else np.linalg.solve(C, left.swapaxes(1, 2)).swapaxes(1, 2)
    )
    means, test = (n * Y @ S, Z @ test) if p > n else (left, test)
    G = np.einsum("tlj,tlj->tl", solved, means)[..., None]
    return solved @ test > G * (0.5 - w) - (1 - (1 - s) * G * w * (1 - w)) * np.log(w / (1 - w))


def batched(X: np.ndarray, y: np.ndarray, splits: list, n_permutations: int) -> np.ndarray:
    """The scores, of shape (folds, labellings, times), with the true labels first."""
    rng, labellings = np.random.default_rng(0), np.tile(y == 1, (1 + n_permutations, 1))
    for _, test in splits:
        labellings[1:, test] = rng.permuted(labellings[1:, test], axis=1)
    data, scores = X.transpose(2, 0, 1).copy(), np.empty((N_FOLDS, len(labellings), X.shape[2]))
    for fold, (train, test) in enumerate(splits):
        known, hidden = labellings.take(train, axis=1), labellings.take(test, axis=1)
        for first in range(0, len(data), NUMPY_BLOCK):
            block = data[first : first + NUMPY_BLOCK]
            chosen = batched_fold(block.take(train, axis=1), block.take(test, axis=1), known)
            scores[fold, :, first : first + NUMPY_BLOCK] = (chosen == hidden).mean(axis=2).T
    return scores


def on_one_thread(job: partial) -> np.ndarray:
    with threadpool_limits(1):
        return job()


@pytest.mark.parametrize("n_permutations", [0, 1000])
@pytest.mark.parametrize("n_channels", [64, 306])
def test_decode(race: Race, n_channels: int, n_permutations: int) -> None:
    X, y = epochs(n_channels)
    splits = list(StratifiedKFold(N_FOLDS).split(X, y))
    peers = {
        "loop": partial(loop, X[..., ::LOOP_STEP].copy(), y, splits),
        "NumPy": partial(batched, X, y, splits, n_permutations),
    }
    jobs = peers | {f"{name}, 1 thread": partial(on_one_thread, job) for name, job in peers.items()}
    ours = partial(tr.decode, X, y, N_FOLDS, n_permutations=n_permutations)
    race.run(jobs | {"ours": ours}, rounds=3 if n_channels == 64 else 1)

    result, theirs = race.answers["ours"], race.answers["NumPy"]
    np.testing.assert_allclose(result.scores, theirs[:, 0])
    if n_permutations:  # The draws differ, but not their distribution.
        null = theirs[:, 1:].mean(axis=0)
        assert result.null_scores.mean() == pytest.approx(null.mean(), abs=0.002)
        assert result.null_scores.std() == pytest.approx(null.std(), rel=0.03)
    # scikit-learn shrinks each class by its own estimate, so its scores are only close.
    gain = result.scores[:, ::LOOP_STEP].mean() - race.answers["loop"].mean()
    assert abs(gain) < 0.02
    best = {name: min(race.seconds[name], race.seconds[f"{name}, 1 thread"]) for name in peers}
    best["loop"] *= LOOP_STEP * (1 + n_permutations)
    race.report(
        whole_loop_seconds=round(best["loop"], 1),
        faster={name: round(seconds / race.seconds["ours"], 2) for name, seconds in best.items()},
        accuracy_gain=round(float(gain), 4),
    )
