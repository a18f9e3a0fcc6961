"""
Common spatial patterns, on channels in mixed units
===================================================

In EEG and MEG, a trial is an array of channels by time points, and each channel records a mixture
of many sources. A *spatial filter* is a weighted sum of the channels. The method of common spatial
patterns (CSP) seeks the filters whose variance differs most between two conditions. They solve the
generalised eigenvalue problem A v = λ B v for the conditions' covariances, as `fisher` does.

These simulated trials are awkward in the usual ways. The magnetometers are in tesla and the
electrodes in volts, 1e8 times larger. The electrodes have an average reference, so they sum to zero
and both covariances are singular. One rhythm is stronger in the second condition, and only the
magnetometers see it. Another is weaker, and only the electrodes see it.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import train_test_split

import traceratio as tr

rng = np.random.default_rng(0)
n_trials, n_channels, times = 200, 24, np.arange(100) / 100
y, is_electrode = np.arange(n_trials) % 2, np.arange(n_channels) >= 12
sources = rng.normal(size=(n_trials, n_channels, len(times)))
phases = rng.uniform(0, 2 * np.pi, (2, n_trials, 1))
sources[:, 0] += (0.5 + 2 * y[:, None]) * np.sin(2 * np.pi * 10 * times + phases[0])
sources[:, 1] += (2.5 - 2 * y[:, None]) * np.sin(2 * np.pi * 20 * times + phases[1])
mixing = rng.normal(size=(n_channels, n_channels))
mixing[is_electrode, 0] = mixing[~is_electrode, 1] = 0
mixing[is_electrode] -= mixing[is_electrode].mean(axis=0)
trials = np.where(is_electrode, 1e-5, 1e-13)[:, None] * mixing @ sources

# %%
# The filters learn from the labels, so find them on the training trials alone. They need no
# shrinkage and no rescaling. `fisher` leaves out the direction in which neither condition varies,
# and ``k=None`` gives all the other filters, so both ends of the spectrum take one call.

train, test, y_train, y_test = train_test_split(trials, y, stratify=y, random_state=0)
# Each time point of each trial is a row, and each channel a column.
A, B = (tr.covariance(np.hstack(train[y_train == label]).T) for label in (1, 0))
result = tr.fisher(A, B, None)
print(f"{len(result.eigenvalues)} filters, and {result.n_excluded} direction left out")
filters = result.vectors[:, [0, -1]]


def log_power(trials):
    return np.log((filters.T @ trials).var(axis=2))


accuracy = tr.FisherLDA().fit(log_power(train), y_train).score(log_power(test), y_test)
print(f"accuracy from the power of two filters: {accuracy:.2f}")

# %%
# A filter's *pattern*, B times it, shows how its source appears in the channels. In units of each
# channel's spread, the first lies on the magnetometers and the last on the electrodes. To see
# *when* two conditions differ, use `decode`.

patterns = B @ filters / np.sqrt(np.diag(B.toarray()))[:, None]

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(result.eigenvalues, "o")
left.set(xlabel="filter", ylabel="ratio of the variances", title="Two filters stand out")
right.plot(np.abs(patterns), "o-", label=["first filter", "last filter"])
right.axvline(11.5, color="grey", linestyle="--")
right.set(xlabel="magnetometers, then electrodes", ylabel="size", title="Their patterns")
right.legend()
plt.show()
