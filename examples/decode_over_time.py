"""
Decode over time, with a permutation test
=========================================

When do two conditions of an EEG experiment differ? In these simulated trials, one source responds
briefly to the second condition at 0.15 s, and another from about 0.3 to 0.5 s. Each channel records
a mixture of all the sources.
"""

import matplotlib.pyplot as plt
import numpy as np

import traceratio as tr

rng = np.random.default_rng(0)
n_trials, n_channels, times = 200, 32, np.arange(-10, 70) / 100
y = rng.permutation(n_trials) % 2
sources = rng.normal(size=(n_trials, n_channels, len(times)))
sources[y == 1, 0] += 2.5 * np.exp(-(((times - 0.15) / 0.03) ** 2))
sources[y == 1, 1] += 2 * np.exp(-(((times - 0.4) / 0.1) ** 4))
mixing = 1e-6 * rng.normal(size=(n_channels, n_channels))
X = mixing @ sources  # trials x channels x times, in volts

# %%
# The score over time
# -------------------
# `decode` fits and tests a classifier at each time, in five folds, for the true labels and for
# 1,000 permutations of them. The p-values allow for having looked at every time.

result = tr.decode(X, y, n_permutations=1000)
significant = times[result.p_values <= 0.05]
tr.plot.decoding(result, times).set_xlabel("time (s)")
plt.show()

# %%
# Generalisation across time
# --------------------------
# Now each time's classifier is tested at all times. The late response fills a square, as one source
# lasts throughout it. The early classifier fails there, as it reads another source.
# The stray cells are classifiers that were trained on noise, and read a response by luck.

across = tr.decode(X, y, generalize=True, n_permutations=200)
tr.plot.decoding(across, times)
plt.show()

# %%
# Where the signal comes from
# ---------------------------
# A *pattern* says how strongly each channel records what the classifier reads. At 0.4 s, it is
# close to the column of the mixing matrix that belongs to the late source.

early, late = np.searchsorted(times, [0.15, 0.4])
agreement = np.corrcoef(result.patterns[:, late], mixing[:, 1])[0, 1]
print(f"correlation of the pattern with the source's map: {agreement:.2f}")
