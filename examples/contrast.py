"""The directions in which malignant tumours vary most, relative to benign ones."""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import traceratio as tr

data = load_breast_cancer()
X = scale(data.data)
target, background = X[data.target == 0], X[data.target == 1]

result = tr.trace_ratio(tr.covariance(target), tr.covariance(background, shrinkage=0.1), 2)
print(f"variance ratio {result.rho:.1f}")
print("led by", data.feature_names[np.abs(result.vectors).argmax(axis=0)])
