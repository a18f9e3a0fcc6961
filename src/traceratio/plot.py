"""Plots of convergence, projections, the shrinkage path and decoding. Needs the extra ``plot``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._api.result import Result, whole_history
from ._data import gather_predictions
from ._data.labels import encode_labels
from ._decoding.permutations import SIGNIFICANCE
from ._decoding.result import Decoding
from ._linalg import Array
from ._runtime.resources import missing_extra

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.colors import CenteredNorm
except ImportError as error:
    raise missing_extra("traceratio.plot", "plot") from error

__all__ = ["convergence", "decoding", "projection", "shrinkage_path"]

_WORK = {"products": "n_matvec", "passes": "n_passes"}
_QUANTITIES = {"residual": "residual norm", "rho": "error in rho"}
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
        What `trace_ratio` or `fisher` returned, or an estimator's `result_`. Each gets a line.
        That of a resumed run continues from the run that it resumed.
    x : {"products", "passes"}, default "products"
        The measure of work: the number of vectors multiplied, or the number of passes over the
        data, each of which multiplies a block of vectors.
    y : {"residual", "rho"}, default "residual"
        The measure of error: the residual norm, or the distance of the objective from its final
        value in the most accurate result. For "rho", all results must be of one problem.
    labels : sequence of str, optional
        The lines' names in the legend. By default, each result's method.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.
    """
    if not results or not all(isinstance(result, Result) for result in results):
        raise TypeError("Pass one or more results of a solver, or an estimator's result_.")
    if x not in _WORK or y not in _QUANTITIES:
        raise ValueError(f"x must be one of {list(_WORK)} and y one of {list(_QUANTITIES)}.")
    if labels is not None and len(labels) != len(results):
        raise ValueError(f"There are {len(labels)} labels for {len(results)} results.")
    ax = _axes(ax)
    optimum = min(results, key=lambda result: result.residual_norm).history.rho[-1]
    histories = [whole_history(result) for result in results]
    for whole, label in zip(histories, labels or [r.method for r in results], strict=True):
        # A line starts at the last point of an earlier part that has a line of its own.
        drawn = [len(h) for h in histories if len(h) < len(whole) and (h == whole[: len(h)]).all()]
        history = whole[max(drawn, default=1) - 1 :]
        values = history["residual_norm"] if y == "residual" else np.abs(history["rho"] - optimum)
        values = np.where(values > 0, values, np.nan)
        ax.plot(history[_WORK[x]], values, marker="." if len(history) < 60 else "", label=label)
    ax.set(xlabel=x, ylabel=_QUANTITIES[y], yscale="log")
    ax.legend()
    return ax


def projection(
    estimator: Any, X: Any, y: Any, *, components: tuple[int, int] = (0, 1), ax: Axes | None = None
) -> Axes:
    """Plot the rows of X along two components, coloured by class.

    If there is only one component, each class gets a histogram.

    Parameters
    ----------
    estimator : fitted transformer, pipeline or parameter search
        What projects the rows, such as a `FisherLDA`. Of a pipeline that ends in a classifier
        without `transform`, the steps before that classifier are used. Of a search such as
        `GridSearchCV`, the best estimator is used.
    X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
        The rows to draw. They need not be those that the estimator was fitted on.
    y : array-like of shape (n_samples,)
        The class of each row, which sets its colour.
    components : pair of int, default (0, 1)
        The components on the horizontal and the vertical axis, counted from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.
    """
    estimator = _best(estimator)
    if hasattr(estimator, "steps") and not hasattr(estimator, "transform") and len(estimator) > 1:
        estimator = estimator[:-1]
    if not hasattr(estimator, "transform"):
        raise TypeError(
            f"{type(estimator).__name__} has no transform. Pass a fitted estimator such as "
            "FisherLDA, or a pipeline that holds one."
        )
    projected, y, _ = gather_predictions(estimator.transform, X, y, None)
    n_rows, k = projected.shape
    classes, codes = encode_labels(y, n_rows, None)
    if k > 1 and not (len(components) == 2 and all(0 <= index < k for index in components)):
        raise ValueError(f"components must be two numbers from 0 to {k - 1}, not {components}.")
    ax, palette = _axes(ax), plt.get_cmap("tab10")
    # With more classes than distinct colours, each is named at its centre in place of a legend.
    if not (few := len(classes) <= palette.N):
        palette = plt.get_cmap("tab20")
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
    """Plot the held-out accuracy and log loss at each shrinkage that was tried, and the choice.

    Parameters
    ----------
    estimator : fitted FisherLDA, TraceRatioLDA, pipeline or parameter search
        It must have chosen its own shrinkage, under ``shrinkage="auto"`` or ``"cv"``. Of a
        pipeline, the last step that did so is used. Of a search such as `GridSearchCV`, the best
        estimator is used.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the accuracy. The log loss is on their twin, to the right.
    """
    with_path = [step for step in _steps(estimator) if hasattr(step, "cv_shrinkages_")]
    if not with_path:
        raise ValueError(
            "The estimator has no path. Call fit with shrinkage='cv' or 'auto', and no alpha."
        )
    estimator = with_path[-1]
    ax, chosen = _axes(ax), estimator.shrinkage_
    shrinkages = estimator.cv_shrinkages_.clip(max=_LARGEST_DRAWN)
    lines = ax.plot(shrinkages, estimator.cv_scores_, marker="o", label="accuracy")
    ax.set(xlabel="shrinkage", ylabel="held-out accuracy", xscale="logit")
    if hasattr(estimator, "cv_log_losses_"):
        right = ax.twinx()
        lines += right.plot(shrinkages, estimator.cv_log_losses_, "C1.-", label="log loss")
        right.set_ylabel("held-out log loss")
    mark = ax.axvline(min(chosen, _LARGEST_DRAWN), color="grey", linestyle="--")
    mark.set_label(f"chosen: {chosen:.3g}")
    ax.legend(handles=[*lines, mark])
    return ax


def decoding(result: Decoding, times: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the score over time, or the generalisation matrix.

    The line is the mean over the folds, within a band of their standard deviation. The chance level
    is dashed, and dots mark the times with p <= 0.05. In the matrix, chance is white and the cells
    with p <= 0.05 are outlined.

    Parameters
    ----------
    result : Decoding
        What `decode` returned, for data with a time axis.
    times : array-like of shape (n_times,), optional
        The time of each sample, such as MNE's ``epochs.times``. By default, its number.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.
    """
    if not isinstance(result, Decoding):
        raise TypeError(f"Pass the result of decode, not a {type(result).__name__}.")
    if result.scores.ndim == 1:
        raise ValueError("The result has no time axis. Decode X of (trials, channels, times).")
    mean, spread = result.scores.mean(axis=0), result.scores.std(axis=0)
    times = np.arange(len(mean)) if times is None else np.asarray(times)
    if times.shape != (len(mean),):
        raise ValueError(f"times has shape {times.shape}; it needs the {len(mean)} times of X.")
    ax, name = _axes(ax), result.scoring.replace("roc_auc", "ROC AUC").replace("_", " ")
    p_values = np.ones_like(mean) if result.p_values is None else result.p_values
    is_significant = p_values <= SIGNIFICANCE
    if mean.ndim == 2:
        _draw_matrix(ax, times, mean, is_significant, result.chance, name)
        return ax
    colour = ax.plot(times, mean, label="mean of the folds")[0].get_color()
    low, high = np.clip([mean - spread, mean + spread], 0, 1)
    ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(result.chance, color="grey", linestyle="--", label="chance")
    if is_significant.any():
        label = f"p ≤ {SIGNIFICANCE}"
        ax.plot(times[is_significant], mean[is_significant], "o", ms=4, color=colour, label=label)
    ax.set(xlabel="time", ylabel=name)
    ax.legend()
    return ax


def _draw_matrix(
    ax: Axes, times: Array, scores: Array, is_significant: Array, chance: float, name: str
) -> None:
    """Draws the scores by training and test time, and outlines the significant cells."""
    mesh = ax.pcolormesh(times, times, scores, cmap="RdBu_r", norm=CenteredNorm(chance))
    ax.figure.colorbar(mesh, ax=ax, label=name)
    corners, padded = np.asarray(mesh.get_coordinates()), np.pad(is_significant, 1)
    level = np.stack([corners[:, :-1], corners[:, 1:]], axis=2)[np.diff(padded[:, 1:-1], axis=0)]
    upright = np.stack([corners[:-1], corners[1:]], axis=2)[np.diff(padded[1:-1], axis=1)]
    ax.add_collection(LineCollection([*level, *upright], colors="black", linewidths=0.8))
    ax.set(xlabel="test time", ylabel="training time", aspect="equal")


def _best(estimator: Any) -> Any:
    """Returns the estimator that a parameter search chose, or else the estimator itself."""
    return getattr(estimator, "best_estimator_", estimator)


def _steps(estimator: Any) -> list[Any]:
    """Returns the estimators inside nested pipelines and searches, in order."""
    estimator = _best(estimator)
    if not hasattr(estimator, "steps"):
        return [estimator]
    return [inner for _, step in estimator.steps for inner in _steps(step)]


def _axes(ax: Axes | None) -> Axes:
    """Returns the given axes, or else those of a new figure."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax
