"""Marginal Fisher analysis: pull neighbours of one class together, push the others apart."""

import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import traceratio as tr

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)


def edges(n_neighbours: int, same_class: bool) -> scipy.sparse.csr_array:
    W = scipy.sparse.coo_array(kneighbors_graph(X, n_neighbours))
    W.data *= (y[W.row] == y[W.col]) == same_class
    return W.maximum(W.T)


penalty = tr.graph_scatter(X, edges(100, same_class=False))
intrinsic = tr.graph_scatter(X, edges(10, same_class=True), shrinkage=0.9)
V = tr.trace_ratio(penalty, intrinsic, 15).vectors
accuracy = KNeighborsClassifier().fit(X @ V, y).score(X_test @ V, y_test)
print(f"nearest-neighbour accuracy in 15 dimensions: {accuracy:.3f}")
