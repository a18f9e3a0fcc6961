"""Alternate k-means and the trace ratio. Each solve starts from the one before."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import traceratio as tr

X, truth = load_digits(return_X_y=True)
X = X[:, X.std(axis=0) > 0]
labels = KMeans(10, n_init=3, random_state=0).fit_predict(X)
settings = {"method": "accelerated", "rtol": 1e-2}  # k-means needs no more
start, warm_products, cold_products = {}, 0, 0
for _ in range(20):
    S = tr.scatter(X, labels, shrinkage=0.1)
    result = tr.trace_ratio(S.between, S.within, 9, **settings, **start)
    if start:
        warm_products += result.n_matvec
        cold_products += tr.trace_ratio(S.between, S.within, 9, **settings).n_matvec  # to compare
    start = {"v0": result.vectors, "rho0": result.rho}
    clusters = KMeans(10, init=S.means @ result.vectors, n_init=1).fit_predict(X @ result.vectors)
    if np.array_equal(clusters, labels):
        break
    labels = clusters

print(f"agreement with the digits: {adjusted_rand_score(truth, labels):.2f}")
print(f"products: {warm_products} warm, {cold_products} cold")
