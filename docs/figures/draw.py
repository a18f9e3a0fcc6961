"""Draws the figures that the Markdown pages show: `python docs/figures/draw.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split

import traceratio as tr


def digits() -> None:
    X, y = load_digits(return_X_y=True)
    is_kept = np.isin(y, [3, 8, 9])
    X, X_test, y, y_test = train_test_split(X[is_kept], y[is_kept], test_size=0.5, random_state=0)
    figure, axes = plt.subplots(1, 2, figsize=(8, 2.7), layout="constrained")
    for ax, model in zip(axes, [PCA(2), tr.FisherLDA()], strict=True):
        tr.plot.projection(model.fit(X, y), X_test, y_test, ax=ax).get_legend().remove()
        title = f"{type(model).__name__}: 64 pixels to 2 components"
        ax.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[])
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, title="held-out\ndigit", loc="outside center right", frameon=False)


def wine() -> None:
    """The tutorial's plot."""
    X, y = load_wine(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X, y, test_size=1 / 3, random_state=0)
    _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    tr.plot.projection(tr.FisherLDA().fit(X, y), X_test, y_test, ax=ax)


def criteria() -> None:
    y = np.arange(450) % 3
    means = np.array([[6, 0, 0], [0, 3.5, 0], [0, -3.5, 0]])
    X = means[y] + np.random.default_rng(0).normal(size=(len(y), 3)) * [0.5, 1.5, 0.2]
    models = {
        "Fisher": tr.FisherLDA(shrinkage=None),
        "trace ratio": tr.TraceRatioLDA(shrinkage=None),
        "trace ratio, shrinkage 0.9": tr.TraceRatioLDA(shrinkage=0.9),
    }
    _, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        tr.plot.projection(model.fit(X, y), X, y, ax=ax).get_legend().remove()
        ax.set(title=title, xlim=(-8, 12), ylim=(-9, 9), aspect="equal")


if __name__ == "__main__":
    for draw in (digits, wine, criteria):
        draw()
        plt.savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=110)
