"""
Watch the paper's algorithms converge
=====================================

The paper compares two matrix-free methods for the trace ratio: Newton's method over a Krylov-Schur
eigensolver (Algorithm 1), and a subspace method (Algorithm 2). Algorithm 3 is the subspace method
for Fisher's problem. All three are here as published, beside this library's accelerated method.
On large data the cost is in the passes over X, each of which multiplies one or more vectors.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_classification

import traceratio as tr

X, y = make_classification(
    1000, 150, n_informative=30, n_classes=5, n_clusters_per_class=1, n_redundant=0, random_state=0
)
S = tr.scatter(X, y, alpha=0.1, precompute=False)
rule = {"atol": 1e-6, "rtol": 0}  # the paper's stopping rule
names = {
    tr.trace_ratio: {
        "krylov-schur": "Algorithm 1",
        "subspace": "Algorithm 2",
        "accelerated": "accelerated",
    },
    tr.fisher: {"subspace": "Algorithm 3", "accelerated": "accelerated"},
}

results = {}
_, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, (solver, methods) in zip(axes, names.items(), strict=True):
    results[solver] = [solver(S.between, S.within, 4, method=m, **rule) for m in methods]
    tr.plot.convergence(*results[solver], x="passes", labels=list(methods.values()), ax=ax)
    ax.set_title(solver.__name__)
plt.show()

for result in results[tr.trace_ratio]:
    print(
        f"{result.method:>12}: rho = {result.rho:.8f}, "
        f"{result.n_matvec} products in {result.n_passes} passes"
    )

# %%
# Warm starts
# -----------
# Many methods solve a sequence of problems that differ little, as when they alternate clustering
# and projection. Pass each result to the next solve as ``v0``. With ``verify=False``, that solve
# trusts the best directions to lie near it. Here the weights of the rows drift, and each solve
# needs only a few digits.

rng = np.random.default_rng(0)
weights, last = np.ones(len(X)), results[tr.trace_ratio][-1]
settings = {"method": "accelerated", "rtol": 1e-3}
warm_products = cold_products = 0
for _ in range(5):
    weights *= rng.uniform(0.99, 1.01, len(X))
    S = tr.scatter(X, y, alpha=0.1, sample_weight=weights, precompute=False)
    last = tr.trace_ratio(S.between, S.within, 4, v0=last, verify=False, **settings)
    warm_products += last.n_matvec
    cold_products += tr.trace_ratio(S.between, S.within, 4, **settings).n_matvec
print(f"products: {warm_products} with warm starts, {cold_products} without")
