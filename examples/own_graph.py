"""
A problem of your own: embed a graph
====================================

The solvers take any pair of symmetric matrices. Here they unroll a curved sheet of points. Join
each point to its neighbours, and let W hold the weights of those edges. D is the diagonal matrix of
W's row sums, the *degrees*, and L = D - W is the *Laplacian*. The vectors that minimise v'Lv / v'Dv
change slowly along the edges, which makes them good coordinates.
"""

import matplotlib.pyplot as plt
import scipy.sparse
from sklearn.datasets import make_swiss_roll
from sklearn.neighbors import kneighbors_graph

import traceratio as tr

X, position = make_swiss_roll(5000, random_state=0)
X[:, 1] *= 3  # a wide sheet, so that the second coordinate runs across it
W = kneighbors_graph(X, 10)
W = W.maximum(W.T)
L, degrees = scipy.sparse.csgraph.laplacian(W, return_diag=True)
L, D = L.tocsr(), scipy.sparse.diags(degrees)

# %%
# The constant vector is the smoothest of all, and useless. ``orthogonal_to=degrees`` excludes it,
# by asking that each vector have a mean of zero when weighted by the degrees.
# The solver sees for itself that this graph is cheap to factorise.

result = tr.fisher(L, D, 2, largest=False, orthogonal_to=degrees)
print(f"{result.n_iter} iterations, by this route: {result.route}")

_, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
left.scatter(X[:, 0], X[:, 2], c=position, s=3)
left.set(title="the roll, from one end", xticks=[], yticks=[])
middle.scatter(*result.vectors.T, c=position, s=3)
middle.set(title="the two vectors", xticks=[], yticks=[])
tr.plot.convergence(result, ax=right)
plt.show()

# %%
# Those vectors place only the points of the graph. For a linear map, which also serves new points,
# pose the problem on the columns of X: `graph_scatter` stands for X'LX / n without forming it. This
# asks for the orthonormal directions with the most variance overall, relative to that along edges.

linear = tr.trace_ratio(tr.covariance(X), tr.graph_scatter(X, W), 2)
print("directions, one a row:", linear.vectors.T.round(2), sep="\n")
