"""
A kernel trace ratio
====================

No linear projection separates concentric rings. With a kernel matrix K in place of X, each
direction is a combination of the training rows in the kernel's feature space. Such directions are
orthonormal when V'KV = I, which is the constraint that ``metric=K`` asks for.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestCentroid

import traceratio as tr

rng = np.random.default_rng(0)
rings, angles = np.arange(600) % 3, rng.uniform(0, 2 * np.pi, 600)
points = (1 + rings[:, None]) * np.column_stack([np.cos(angles), np.sin(angles)])
points += 0.15 * rng.normal(size=points.shape)
X, X_test, y, y_test = train_test_split(points, rings, test_size=0.5, random_state=0)
K, K_test = rbf_kernel(X, gamma=0.5), rbf_kernel(X_test, X, gamma=0.5)

# A metric must be positive definite, and a kernel matrix is singular to rounding.
metric = K + 1e-6 * np.eye(len(K))
S = tr.scatter(K, y, alpha=1e-3)
V = tr.trace_ratio(S.between, S.within, 2, metric=metric).vectors
accuracy = NearestCentroid().fit(K @ V, y).score(K_test @ V, y_test)
print(f"accuracy of the nearest class mean: {accuracy:.3f}")

_, (left, right) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
colours = [f"C{ring}" for ring in y_test]
left.scatter(*X_test.T, c=colours, s=12)
left.set(title="held-out rows", aspect="equal")
right.scatter(*(K_test @ V).T, c=colours, s=12)
right.set(title="their two components", xlabel="component 0", ylabel="component 1")
plt.show()
