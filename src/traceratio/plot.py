"""Plots of convergence, projected data and the shrinkage path. Needs the extra ``plot``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._data.labels import encode_labels
from ._resources import missing_extra
from ._solvers.result import Result

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise missing_extra("traceratio.plot", "plot") from error

__all__ = ["convergence", "projection", "shrinkage_path"]

_WORK = {"products": "n_matvec", "passes": "n_passes"}
_QUANTITIES = {"residual": "residual norm", "rho": "error in rho"}
# With more classes than this, each is named at its centre, as no legend could tell them apart.
_LEGEND_CLASSES = 10
# A logit axis has no place for 1.
_LARGEST_DRAWN = 0.9999


def convergence(
    *results: Result,
    x: str = "products",
    y: str = "residual",
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot how one or more runs converged.

    Parameters
    ----------
    *results : Result
    x : {"products", "passes"}
    y : {"residual", "rho"}
        The residual norm, or the distance of rho from the final value of the result with the
        smallest residual. For the latter, the results must be of one problem.
    labels : sequence of str, optional
        By default, each result's method.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not results or not all(isinstance(result, Result) for result in results):
        raise TypeError("Pass one or more results of a solver, or an estimator's result_.")
    if x not in _WORK or y not in _QUANTITIES:
        raise ValueError(f"x must be one of {list(_WORK)} and y one of {list(_QUANTITIES)}.")
    if labels is not None and len(labels) != len(results):
        raise ValueError(f"There are {len(labels)} labels for {len(results)} results.")
    ax = _axes(ax)
    optimum = min(results, key=lambda result: result.residual_norm).history.rho[-1]
    for result, label in zip(results, labels or [r.method for r in results], strict=True):
        history = result.history
        values = history.residual_norm if y == "residual" else np.abs(history.rho - optimum)
        values = np.where(values > 0, values, np.nan)
        ax.plot(history[_WORK[x]], values, marker="." if len(history) < 60 else "", label=label)
    ax.set(xlabel=x, ylabel=_QUANTITIES[y], yscale="log")
    ax.legend()
    return ax


def projection(
    estimator: Any, X: Any, y: Any, *, components: tuple[int, int] = (0, 1), ax: Axes | None = None
) -> Axes:
    """Plot the rows of X by class in two components; or, if there is only one, as histograms.

    Parameters
    ----------
    estimator : fitted TraceRatioLDA or FisherLDA
    X, y
        As for the estimator's `fit`.
    components : pair of int
        Which components, counted from 0.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    projected = np.asarray(estimator.transform(X))
    n_rows, k = projected.shape
    classes, codes = encode_labels(np.asarray(y), n_rows, None)
    if k > 1 and not (len(components) == 2 and all(0 <= index < k for index in components)):
        raise ValueError(f"components must be two numbers from 0 to {k - 1}, not {components}.")
    ax, few = _axes(ax), len(classes) <= _LEGEND_CLASSES
    palette = plt.get_cmap("tab10" if few else "tab20")
    size = float(np.clip(8000 / n_rows, 1, 20))
    for code, label in enumerate(classes):
        rows, colour = projected[codes == code], palette(code % palette.N)
        style: dict[str, Any] = {"color": colour, "alpha": 0.7, "label": str(label)}
        if k == 1:
            ax.hist(rows, bins=40, range=(projected.min(), projected.max()), **style)
            continue
        points = rows[:, components]
        ax.scatter(points[:, 0], points[:, 1], s=size, linewidths=0, **style)
        if not few:
            box = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": colour, "alpha": 0.8}
            centre = tuple(np.median(points, axis=0))
            ax.annotate(str(label), centre, ha="center", va="center", size=7, bbox=box)
    ax.set_xlabel(f"component {components[0] if k > 1 else 0}")
    ax.set_ylabel(f"component {components[1]}" if k > 1 else "rows")
    if few:
        ax.legend(title="class", markerscale=(20 / size) ** 0.5, fontsize="small")
    return ax


def shrinkage_path(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the accuracy and the log loss at each amount that a fit tried, and mark its choice.

    Parameters
    ----------
    estimator : TraceRatioLDA or FisherLDA, fitted with ``shrinkage="auto"`` or ``"cv"``
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(estimator, "cv_scores_"):
        raise ValueError(
            "The estimator has no path. Call fit with shrinkage='cv' or 'auto', and no alpha."
        )
    ax, chosen = _axes(ax), estimator.shrinkage_
    amounts = estimator.cv_shrinkages_.clip(max=_LARGEST_DRAWN)
    lines = ax.plot(amounts, estimator.cv_scores_, marker="o", label="accuracy")
    ax.set(xlabel="shrinkage", ylabel="held-out accuracy", xscale="logit")
    if hasattr(estimator, "cv_log_losses_"):
        right = ax.twinx()
        lines += right.plot(amounts, estimator.cv_log_losses_, "C1.-", label="log loss")
        right.set_ylabel("held-out log loss")
    mark = ax.axvline(min(chosen, _LARGEST_DRAWN), color="grey", linestyle="--")
    mark.set_label(f"chosen: {chosen:.3g}")
    ax.legend(handles=[*lines, mark])
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax
