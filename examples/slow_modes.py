"""
The slow modes of a time series (TICA)
======================================

Time-lagged independent component analysis (TICA) finds the combinations of a series' columns that
change most slowly, as in simulations of molecules. Let B be the covariance of the columns, and A
their covariance with themselves a *lag* later. Each eigenvalue λ of A v = λ B v is then a mode's
autocorrelation at that lag, and -lag / log λ is its *timescale*.

Here ten hidden processes, three of them slow, are seen through thirty columns in unrelated units.
So twenty combinations of the columns never vary, and B is singular.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import traceratio as tr

rng = np.random.default_rng(0)
planted = np.array([200, 60, 20, 3, 2, 2, 1, 1, 1, 1])
noise = rng.normal(size=(len(planted), 200_000))
hidden = [lfilter([1], [1, -np.exp(-1 / t)], row) for t, row in zip(planted, noise, strict=True)]
X = np.transpose(hidden) @ rng.normal(size=(10, 30)) * 10 ** rng.uniform(-6, 6, 30)

# %%
# Both matrices come from the same pairs of rows, and A is made symmetric. `fisher` leaves out the
# combinations that never vary, so there is no threshold to guess and nothing to add to B.

lag = 10
X -= X.mean(axis=0)
now, later = X[:-lag], X[lag:]
A = (now.T @ later + later.T @ now) / (2 * len(now))
B = (now.T @ now + later.T @ later) / (2 * len(now))
result = tr.fisher(A, B, 3)
timescales = -lag / np.log(result.eigenvalues)
print(f"timescales {timescales.round()}, with {result.n_excluded} directions left out")

_, axes = plt.subplots(3, figsize=(8, 4.5), sharex=True, layout="constrained")
for ax, mode, timescale in zip(axes, (X[:3000] @ result.vectors).T, timescales, strict=True):
    ax.plot(mode, linewidth=0.8)
    ax.set(title=f"timescale {timescale:.0f}", yticks=[])
axes[-1].set(xlabel="time")
plt.show()
