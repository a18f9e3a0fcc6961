"""
Marginal Fisher analysis beside Fisher's
========================================

Fisher's analysis sees only the class means. It therefore gives at most one component fewer than
there are classes, and finds nothing if the means coincide. `MarginalFisher` looks at each row's
neighbours instead. Here two classes form a chequerboard in two columns, beside eight of noise.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier

import traceratio as tr

rng = np.random.default_rng(0)
squares = rng.integers(2, size=(1200, 2))
board = np.hstack([4 * squares + rng.normal(0, 0.7, (1200, 2)), rng.normal(0, 2.5, (1200, 8))])
X, X_test, y, y_test = train_test_split(board, squares.sum(axis=1) % 2, random_state=0)

_, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, model in zip(axes, [PCA(2), tr.FisherLDA(), tr.MarginalFisher(2)], strict=True):
    tr.plot.projection(model.fit(X, y), X_test, y_test, ax=ax).set_title(type(model).__name__)
plt.show()

# %%
# Is a handwritten digit odd or even? Each of these classes is made of five clusters. Fisher's one
# component is the best single one, but further components let nearest neighbours do far better.
# They come best first, so one fit serves every smaller number.

pixels, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(pixels, digits % 2, test_size=0.4, random_state=0)
marginal, fisher = tr.MarginalFisher(n_components=12).fit(X, y), tr.FisherLDA().fit(X, y)


def accuracies(model):
    train, test = model.transform(X), model.transform(X_test)
    return [
        KNeighborsClassifier(3).fit(train[:, :k], y).score(test[:, :k], y_test)
        for k in range(1, train.shape[1] + 1)
    ]


_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for model in [marginal, PCA(n_components=12).fit(X), fisher]:
    scores = accuracies(model)
    ax.plot(range(1, len(scores) + 1), scores, "o-", label=type(model).__name__)
ax.set(xlabel="components", ylabel="accuracy of three neighbours")
ax.legend()
plt.show()
