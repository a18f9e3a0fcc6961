"""
Decode trials: spatial filters and time courses
===============================================

In EEG and MEG, a trial is an array of channels by time points, and each channel records a mixture
of many sources. In these simulated trials, two conditions differ in two ways. One source's rhythm
is stronger in the second condition, and another source responds to it about 0.3 s after the start.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import (
    StratifiedKFold,
    cross_val_score,
    permutation_test_score,
    train_test_split,
)

import traceratio as tr

rng = np.random.default_rng(0)
n_trials, n_channels, times = 200, 16, np.arange(60) / 100
y = np.arange(n_trials) % 2
sources = rng.normal(size=(n_trials, n_channels, len(times)))
phases = rng.uniform(0, 2 * np.pi, (n_trials, 1))
sources[:, 0] += (0.5 + y[:, None]) * np.sin(2 * np.pi * 10 * times + phases)
sources[:, 1] += 2 * y[:, None] * np.exp(-(((times - 0.3) / 0.05) ** 2))
trials = rng.normal(size=(n_channels, n_channels)) @ sources

# %%
# Common spatial patterns
# -----------------------
# A *spatial filter* is a weighted sum of the channels. The method of common spatial patterns (CSP)
# seeks the filters whose variance differs most between the conditions. They solve the generalised
# eigenvalue problem A v = λ B v for the two conditions' covariances, which is what `fisher` does.
# The filters learn from the labels, so find them on the training trials alone.

train, test, y_train, y_test = train_test_split(trials, y, stratify=y, random_state=0)
# Each time point of each trial is a row, and each channel a column.
A, B = (tr.covariance(np.hstack(train[y_train == label]).T, shrinkage=0.01) for label in (1, 0))
filters = np.hstack([tr.fisher(A, B, 2, largest=end).vectors for end in (True, False)])


def log_power(trials):
    return np.log((filters.T @ trials).var(axis=2))


accuracy = tr.FisherLDA().fit(log_power(train), y_train).score(log_power(test), y_test)
print(f"accuracy from the power of four filters: {accuracy:.2f}")

# %%
# One classifier for each time point
# ----------------------------------
# To see *when* the conditions differ, classify the channels at each time point. With folds and
# permutations that soon makes thousands of small fits. The fastest class for those is
# `LinearDiscriminantAnalysis` with ``solver="lsqr"``, which neither holds out rows nor finds
# components. If the channels' units differ, pass ``shrinkage="auto"`` in place of a number.

model = tr.LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.01)
folds = StratifiedKFold(5, shuffle=True, random_state=0)
course = np.array(
    [cross_val_score(model, X, y, cv=folds).mean() for X in trials.transpose(2, 0, 1)]
)

# %%
# Is it better than chance?
# -------------------------
# A permutation test repeats the analysis with shuffled labels. Test a time that you chose
# beforehand, as the best of many would need a correction.
#
# .. warning::
#    Stratify the folds anew on each permutation's labels, as passing the splitter does here. In a
#    fixed list of folds, a class that is commoner in the training rows is rarer in the test rows.
#    The shuffled scores then fall below chance, and noise looks significant too often. If the folds
#    must stay fixed, give the classes equal priors with ``priors=[0.5, 0.5]``.

X = trials[:, :, np.searchsorted(times, 0.3)]
score, by_chance, p_value = permutation_test_score(model, X, y, cv=folds, n_permutations=99)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(times, course)
left.axhline(0.5, color="grey", linestyle="--")
left.set(xlabel="time (s)", ylabel="held-out accuracy", title="One classifier for each time point")
right.hist(by_chance, color="grey", label="shuffled labels")
right.axvline(score, label="true labels")
right.set(xlabel="held-out accuracy", ylabel="permutations", title=f"At 0.3 s, p = {p_value:.2f}")
right.legend()
plt.show()
