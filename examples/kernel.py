"""A kernel trace ratio: the metric K makes the directions orthonormal in feature space."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestCentroid

import traceratio as tr

X, X_test, y, y_test = train_test_split(
    *load_digits(return_X_y=True), train_size=600, random_state=0
)
K, K_test = rbf_kernel(X, gamma=1e-3), rbf_kernel(X_test, X, gamma=1e-3)

S = tr.scatter(K, y, alpha=1e-5)
V = tr.trace_ratio(S.between, S.within, 9, metric=K + 1e-8 * np.eye(len(K))).vectors
accuracy = NearestCentroid().fit(K @ V, y).score(K_test @ V, y_test)
print(f"accuracy: {accuracy:.3f}")
