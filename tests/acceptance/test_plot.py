import dataclasses

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import traceratio as tr
from support import classes, pair


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_convergence(ax):
    results = [tr.trace_ratio(*pair(60), 2, method=m) for m in ("subspace", "accelerated")]
    assert tr.plot.convergence(*results, x="passes", ax=ax) is ax
    assert_allclose(
        ax.lines[1].get_xydata().T, [results[1].history.n_passes, results[1].history.residual_norm]
    )
    errors = tr.plot.convergence(*results, y="rho").lines[0].get_ydata()
    assert errors[0] == pytest.approx(results[0].rho - results[0].history.rho[0])
    with pytest.raises(ValueError, match="products"):
        tr.plot.convergence(*results, x="time")


@pytest.mark.parametrize("n_classes", [2, 3, 43])
def test_projection(ax, n_classes):
    X, y = classes(430, 10, n_classes)
    model = tr.FisherLDA().fit(X, y)
    assert tr.plot.projection(model, X, y, ax=ax) is ax
    if n_classes == 2:
        assert sum(bar.get_height() for bar in ax.patches) == 430
    else:
        assert_allclose(np.array(ax.collections[1].get_offsets()), model.transform(X)[y == 1, :2])


@pytest.mark.parametrize("Estimator", [tr.TraceRatioLDA, tr.FisherLDA])
def test_shrinkage_path(ax, Estimator):
    model = Estimator().fit(*classes())
    assert_allclose(tr.plot.shrinkage_path(model, ax=ax).lines[0].get_ydata(), model.cv_scores_)
    assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), model.cv_log_losses_)
    with pytest.raises(ValueError, match="shrinkage='cv'"):
        tr.plot.shrinkage_path(Estimator(shrinkage=0.1).fit(*classes()))


@pytest.mark.parametrize("ends_in_classifier", [False, True])
@pytest.mark.parametrize("is_searched", [False, True])
def test_pipelines_and_searches(ax, ends_in_classifier, is_searched):
    X, y = classes()
    steps = [make_pipeline(StandardScaler(), tr.FisherLDA())]
    whole = make_pipeline(*steps, *[LogisticRegression()] * ends_in_classifier)
    if is_searched:
        whole = GridSearchCV(whole, {"verbose": [False]}, cv=2)
    whole.fit(X, y)
    scaled = StandardScaler().fit_transform(X)
    alone = tr.FisherLDA().fit(scaled, y)
    assert_allclose(tr.plot.shrinkage_path(whole).lines[0].get_ydata(), alone.cv_scores_)
    points = tr.plot.projection(whole, X, y, ax=ax).collections[1].get_offsets()
    assert_allclose(np.array(points), alone.transform(scaled)[y == 1, :2])


def test_projection_keeps_lazy_rows_with_their_labels(ax):
    X, y = classes(300, 2, 3)
    table = pd.DataFrame(X, columns=["a", "b"])
    model = tr.FisherLDA().fit(table, y)
    d = dd.from_pandas(table.assign(y=y), 2).map_partitions(lambda part: part.sample(frac=1))
    points = tr.plot.projection(model, d[["a", "b"]], d.y, ax=ax).collections[1].get_offsets()
    assert_allclose(np.sort(np.array(points), 0), np.sort(model.transform(table)[y == 1], 0))


def decoded(**options):
    y = np.arange(60) % 2
    X = np.random.default_rng(0).normal(size=(60, 4, 6))
    X[y == 1, :, 2:4] += 2
    return tr.decode(X, y, **options)


def test_decoding_over_time(ax):
    result, times = decoded(n_permutations=99), np.arange(6) / 10
    assert tr.plot.decoding(result, times, ax) is ax
    mean, chance, significant = ax.lines
    assert_allclose(mean.get_xydata().T, [times, result.scores.mean(axis=0)])
    assert_allclose(chance.get_ydata(), 0.5)
    assert_allclose(significant.get_xdata(), [0.2, 0.3])
    band = np.array(ax.collections[0].get_paths()[0].vertices)
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * result.scores[:, 0].std())
    assert len(tr.plot.decoding(decoded()).lines) == 2


def test_decoding_across_time(ax):
    p_values = np.ones((6, 6))
    p_values[1, 2:5] = 0.05
    result = dataclasses.replace(decoded(generalize=True), p_values=p_values)
    mesh, outline = tr.plot.decoding(result, ax=ax).collections
    assert_allclose(np.array(mesh.get_array()), result.scores.mean(axis=0))
    assert mesh.norm(0.5) == 0.5
    assert len(outline.get_segments()) == 8
    corners = np.vstack(outline.get_segments())
    assert_allclose([corners.min(axis=0), corners.max(axis=0)], [[1.5, 0.5], [4.5, 1.5]])
    assert not tr.plot.decoding(decoded(generalize=True)).collections[1].get_segments()


def test_decoding_refusals():
    with pytest.raises(ValueError, match="the 6 times"):
        tr.plot.decoding(decoded(), [0, 1])
    with pytest.raises(ValueError, match="no time axis"):
        tr.plot.decoding(tr.decode(*classes()))
    with pytest.raises(TypeError, match="result of decode"):
        tr.plot.decoding(decoded().scores)


def test_projection_needs_a_transform():
    with pytest.raises(TypeError, match="no transform"):
        tr.plot.projection(LogisticRegression().fit(*classes()), *classes())
