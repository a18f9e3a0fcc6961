"""The held-out scores against really refitting, and the calibration against its definition."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit

import reference
import traceratio as tr
from support import classes, every_estimator
from traceratio._core.margins import Margins, calibrate
from traceratio._core.ratio_path import RatioPath
from traceratio._core.softmax import log_loss
from traceratio._data import labelled_rows
from traceratio._data.rows import Fold
from traceratio._fitting.reduction.route import reduction_of
from traceratio._fitting.selection.folds import CrossValidation, users_splits
from traceratio._fitting.selection.leave_one_out import LeaveOneOut
from traceratio._fitting.target import Target
from traceratio._operators.within import WithinScatter
from traceratio._runtime import threads

SHRINKAGES = np.array([0.99, 0.5, 0.1, 0.01, 1e-4])


@pytest.fixture(autouse=True)
def own_pool():
    with threads.own_pool():
        yield


def reduced(model, X, y, weights, target, k):
    data = WithinScatter.of(labelled_rows(X, y, weights)[0], model.precompute)
    target = Target("diagonal" if np.ndim(target) else "identity", target)
    return reduction_of(data, model._settings(), target, k)


def leave_one_out(X, y, weights, target, k):
    model = tr.FisherLDA()
    reduction = reduced(model, X, y, weights, target, k)
    return LeaveOneOut(reduction, k, len(y), model._settings().options)


def moments(X, y, weights):
    means = np.array([np.average(X[y == c], 0, weights[y == c]) for c in range(y.max() + 1)])
    return means, (X - means[y]).T * weights @ (X - means[y])


@pytest.mark.parametrize("shape", [(40, 6), (24, 50)])
@pytest.mark.parametrize("weighting", ["none", "real", "repeats"])
@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("shrinkages", [SHRINKAGES, SHRINKAGES[::2]], ids=["all", "few"])
def test_leave_one_out_is_refitting_without_the_row(shape, weighting, diagonal, shrinkages, rng):
    (X, y), n = classes(*shape), shape[0]
    weights = {"real": rng.uniform(0.2, 3, n), "repeats": rng.integers(1, 4, n) * 1.0}
    weights = weights.get(weighting, np.ones(n))
    variances = moments(X, y, weights)[1].diagonal() / weights.sum()
    target = variances if diagonal else float(variances.mean())
    (batch,) = leave_one_out(X, y, weights, target, 3).margins(shrinkages)
    for row in range(n):
        fewer = weights.copy()
        fewer[row] -= 1 if weighting == "repeats" and shape[1] < 10 else weights[row]
        means, within = moments(X, y, fewer)
        for shrinkage, margins in zip(shrinkages, batch.margins, strict=True):
            B = (1 - shrinkage) * within / weights.sum() + shrinkage * target * np.eye(shape[1])
            scores = -np.sum((X[row] - means).T * np.linalg.solve(B, (X[row] - means).T), 0) / 2
            wanted = np.delete(scores - scores[y[row]], y[row])
            assert_allclose(margins[row], wanted, atol=1e-7 * np.abs(scores).max())


@pytest.mark.parametrize("n_classes", [5, 12])
def test_leave_one_out_keeps_to_the_leading_components(n_classes):
    X, y = classes(3000, 8, n_classes)
    (batch,) = leave_one_out(X, y, None, 1.0, 2).margins(SHRINKAGES)
    scores = tr.FisherLDA(2, alpha=0.1).fit(X, y).decision_function(X)
    margins = np.take_along_axis(scores, batch.rivals[2], 1) - scores[np.arange(3000), y, None]
    assert np.abs(batch.margins[2] - margins).mean() < 0.02 * np.abs(margins).mean()


@pytest.mark.parametrize("shape", [(40, 6), (24, 50)])
def test_left_out_regression_is_ridge_regression_without_the_row(shape):
    (X, y), n = classes(*shape), shape[0]
    (batch,) = leave_one_out(X, y, None, 1.0, 3).class_scores(0.25, n)
    for row in range(n):
        others = np.arange(n) != row
        ridge = Ridge(n * 0.25 / 0.75).fit(X[others], np.eye(4)[y[others]])
        wanted = ridge.predict(X[[row]])[0] - np.eye(4)[y[others]].mean(axis=0)
        assert_allclose(0.75 * batch.regression[row], wanted, atol=1e-10)


@every_estimator
@pytest.mark.parametrize(("shape", "k"), [((200, 6), 3), ((300, 40), 2), ((60, 150), 3)])
@pytest.mark.parametrize("route", ["gram", "dense rows", "sparse rows"])
@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(2)], ids=type)
def test_folds_score_as_real_refits_do(Estimator, shape, k, route, cv, rng):
    (X, y), weights = classes(*shape), rng.uniform(0.5, 2, shape[0])
    model = Estimator(precompute="auto" if route == "gram" else False)
    stored = scipy.sparse.csr_array(X) if route == "sparse rows" else X
    reduction = reduced(model, stored, y, weights, 1.0, k)
    splits = users_splits(cv, X, reduction.data.rows, None, rng)
    folds = CrossValidation(
        reduction,
        splits,
        len(splits),
        SHRINKAGES,
        (model._criterion == "fisher"),
        k,
        lambda _: (1.0, 1.0),
    )
    for batch, (train, test) in zip(folds.margins(SHRINKAGES[:3]), cv.split(X), strict=True):
        assert_array_equal(batch.labels.codes, y[test])
        means, within = moments(X[train], y[train], weights[train])
        for alpha, margins, rivals in zip(SHRINKAGES, batch.margins, batch.rivals, strict=False):
            V = Estimator(k, alpha=alpha).fit(X[train], y[train], weights[train]).components_.T
            B = (1 - alpha) * V.T @ within @ V / weights[train].sum() + alpha * V.T @ V
            offsets = (X[test, None] - means) @ V
            scores = -np.einsum("nci,ij,ncj->nc", offsets, np.linalg.inv(B), offsets) / 2
            wanted = np.take_along_axis(scores - scores[range(len(test)), y[test], None], rivals, 1)
            exact = (model._criterion == "fisher") and route == "gram"
            assert np.linalg.norm(margins - wanted) < (1e-9 if exact else 0.15) * np.linalg.norm(
                wanted
            )


@pytest.mark.parametrize(("size", "rank", "k"), [(9, 3, 2), (80, 5, 4), (80, 20, 3), (80, 2, 6)])
@pytest.mark.parametrize("huge", [1, 1e20])
def test_ratio_path_follows_the_optimum(size, rank, k, huge, rng):
    variances = np.logspace(1, -2, size)
    variances[0] *= huge
    factor = np.asfortranarray(np.sqrt(variances)[:, None] * rng.normal(size=(size, rank)))
    factor[0] /= 10
    path, rest = RatioPath(variances, factor, k), slice(int(huge > 1), None)
    for shift in huge * 10.0 ** np.arange(2, -4 - np.log10(huge), -1):
        path.solve(1, shift)
        if shift <= 10:
            A, B = (factor @ factor.T)[rest, rest], np.diag(variances + shift)[rest, rest]
            V = path.vectors
            rho = np.square(factor.T @ V).sum() / (V.T**2 @ (variances + shift)).sum()
            assert rho == pytest.approx(reference.trace_ratio(A, B, k)[0], 0.01)
    assert_allclose(V.T @ V, np.eye(k), atol=1e-6)


@pytest.mark.parametrize(("n_classes", "accuracy"), [(4, 0.03), (300, 0.1)])
def test_calibration_minimises_the_log_loss(n_classes, accuracy, rng):
    log_priors = np.log(rng.dirichlet(np.full(n_classes, 5)))
    true = 1.5 * rng.normal(size=(3000, n_classes))
    codes = (true + log_priors + rng.gumbel(size=true.shape)).argmax(axis=1)
    margins = Margins(1, codes, n_classes)
    margins.add(0, 0, 1e6 * true)

    def loss(factor):
        logs = scipy.special.log_softmax(factor * true + log_priors, axis=1)
        return -logs[np.arange(3000), codes].mean()

    best = scipy.optimize.minimize_scalar(loss)
    factor, losses, right = calibrate(
        margins.margins, margins.rivals, codes, log_priors, np.ones(3000)
    )
    assert 1e6 * factor[0] == pytest.approx(best.x, accuracy)
    assert losses.mean() == pytest.approx(best.fun, accuracy)
    wins = (1e6 * factor[0] * true + log_priors).argmax(axis=1) == codes
    assert right.mean() == pytest.approx(wins.mean(), abs=0.002)


def test_distant_class_leaves_the_close_ones_calibrated(rng):
    y = np.minimum(np.arange(6000) % 10, 2)
    X = rng.normal(size=(6000, 3)) + np.array([0, 1, 1e4])[y, None]
    ours, textbook = (tr.FisherLDA(shrinkage=s).fit(X, y) for s in ("auto", None))
    assert_allclose(ours.predict_proba(X), textbook.predict_proba(X), atol=0.1)


def test_folds_share_out_every_class(rng):
    codes, period = rng.integers(4, size=500), np.array([5, 5, 5, 5])
    held = [Fold(period, np.arange(4) + i, np.arange(4) < 3).holds(codes) for i in range(5)]
    assert_array_equal(np.sum(held, axis=0), codes < 3)
    assert np.ptp([np.bincount(codes[marks]) for marks in held], axis=0).max() <= 1


@pytest.mark.parametrize(("n", "g"), [(1, 2), (130, 3), (3000, 40)])
@pytest.mark.parametrize("spread", [1, 1e4])
def test_log_loss_and_its_gradient(n, g, spread, kernel, rng):
    G, S = spread * rng.normal(size=(g, n)).T, rng.normal(size=(g + 1, n)).T
    C, codes, weights = rng.normal(size=(g + 1, g)), rng.integers(g, size=n), rng.random(n)
    probabilities = np.empty_like(G)
    losses, by_factor, by_C = log_loss(G, S, codes, weights, 0.5, C, 2, probabilities)
    wanted = log_softmax(0.5 * G + S @ C, axis=1)
    errors = weights[:, None] * (np.exp(wanted) - np.eye(g)[codes])
    assert_allclose(probabilities, np.exp(wanted), rtol=1e-13 * spread, atol=1e-40)
    assert_allclose(losses, -wanted[range(n), codes], rtol=1e-13, atol=1e-13 * spread)
    assert_allclose(by_C, S.T @ errors, atol=1e-12 * spread)
    assert by_factor == pytest.approx(np.vdot(errors, G), rel=1e-12, abs=1e-12 * spread)


def test_folds_are_reduced_again_for_a_smaller_shrinkage(rng):
    X, y = classes(300, 40)
    reduction = reduced(tr.FisherLDA(precompute=False), X, y, None, 1.0, 3)
    splits, small = users_splits(KFold(3), X, reduction.data.rows, None, rng), np.array([1e-3])
    late, early = (
        CrossValidation(reduction, splits, 1, first, True, 3, lambda _: (1.0, 1.0)).margins(small)
        for first in (np.array([0.999]), small)
    )
    error = np.linalg.norm(late[0].margins - early[0].margins)
    assert error < 0.05 * np.linalg.norm(early[0].margins)


@pytest.mark.parametrize("distance", [1, 1e6])
def test_leave_one_out_takes_float32_only_where_it_is_enough(distance, monkeypatch):
    X, y = classes(400, 300)
    X[y == 0] += distance
    variances = moments(X, y, np.ones(400))[1].diagonal() / 400
    found = leave_one_out(X, y, None, variances, 3).margins(np.array([0.01]))[0].margins
    monkeypatch.setattr("traceratio._fitting.selection.leave_one_out._FLOAT32_SIZE", np.inf)
    wanted = leave_one_out(X, y, None, variances, 3).margins(np.array([0.01]))[0].margins
    assert_allclose(found, wanted, rtol=1e-3, atol=1e-3 * np.abs(wanted[0, y > 0, 1:]).mean())
