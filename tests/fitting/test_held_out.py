"""The held-out scores against really refitting, and the calibration against its definition."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit

import reference
import traceratio as tr
from support import classes, every_estimator
from traceratio._core.scoring.calibration import fit_rule
from traceratio._core.scoring.margins import Margins, calibrate
from traceratio._core.scoring.ratio_path import RatioPath
from traceratio._data import labelled_rows
from traceratio._data.rows import Fold
from traceratio._fitting.reduction.route import reduction_of
from traceratio._fitting.selection.copies import Copies, find_copies
from traceratio._fitting.selection.folds import CrossValidation
from traceratio._fitting.selection.leave_one_out import LeaveOneOut
from traceratio._fitting.selection.splits import users_splits
from traceratio._fitting.target import Target
from traceratio._operators.within import WithinScatter
from traceratio._runtime import threads

SHRINKAGES = np.array([0.99, 0.5, 0.1, 0.01, 1e-4])


@pytest.fixture(autouse=True)
def own_pool():
    with threads.own_pool():
        yield


def reduced(model, X, y, weights, target, k):
    within = WithinScatter.of(labelled_rows(X, y, weights)[0], model.precompute)
    target = Target("diagonal" if np.ndim(target) else "identity", target)
    return reduction_of(within, model._settings(), target, k)


def one_hot(rng, n_rows, *levels):
    return np.hstack([np.eye(count)[rng.integers(count, size=n_rows)] for count in levels])


# Whether new rows will equal the old ones, and the rows.
TABLES = {
    "one category": (True, lambda rng: one_hot(rng, 300, 30)),
    "three levels": (True, lambda rng: one_hot(rng, 60, 3)),
    "three categories": (True, lambda rng: one_hot(rng, 300, 3, 4, 5)),
    "levels in any units": (True, lambda rng: rng.integers(3, size=(40, 3)) * [0.1, 7, 1e4]),
    "six bits": (True, lambda rng: 1.0 * rng.integers(2, size=(60, 6))),
    "twelve bits": (False, lambda rng: 1.0 * rng.integers(2, size=(60, 12))),
    "forty bits": (False, lambda rng: 1.0 * rng.integers(2, size=(1000, 40))),
    "six categories": (False, lambda rng: one_hot(rng, 100, *[6] * 6)),
    "two numbers": (False, lambda rng: rng.normal(size=(12, 2))),
    "numbers beside a category": (
        False, lambda rng: np.c_[rng.normal(size=(30, 6)), one_hot(rng, 30, 6)]
    ),
}  # fmt: skip


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("as_weights", [False, True])
@pytest.mark.parametrize("table", TABLES)
def test_equal_rows_are_cases_only_if_new_rows_will_equal_them(store, as_weights, table, rng):
    are_cases, make = TABLES[table]
    X = make(rng)
    y = np.unique(X, axis=0, return_inverse=True)[1].ravel() % 2  # equal rows never disagree
    rows, weights = np.arange(len(X)).repeat(1 if as_weights else 3), 3 if as_weights else None
    labelled = labelled_rows(store(X[rows]), y[rows], weights)[0]
    assert find_copies(labelled, labelled.statistics()).weights_count_cases == are_cases


@pytest.mark.parametrize("n_copies", [1, 5])
def test_equal_rows_of_different_classes_are_cases_unless_copies_outnumber_them(n_copies, rng):
    X = rng.normal(size=(200, 20))
    X[:40] = 0
    rows = np.arange(200).repeat(n_copies)
    labelled = labelled_rows(X[rows], rows % 2, None)[0]
    assert find_copies(labelled, labelled.statistics()).weights_count_cases == (n_copies == 1)


@pytest.mark.parametrize("n_levels", [5, 6, 7, 8, 10])
def test_tall_table_of_categories_has_no_copies_whatever_its_sample_shows(n_levels, rng):
    X = 1.0 * rng.integers(n_levels, size=(20_000, 3))
    labelled = labelled_rows(X, X.sum(axis=1) % 2, None)[0]
    assert find_copies(labelled, labelled.statistics()).sets is None


def leave_one_out(X, y, weights, target, k, n_shrinkages=100, copies=None):
    reduction = reduced(tr.FisherLDA(), X, y, weights, target, k)
    copies = copies or find_copies(reduction.within.rows, reduction.within.statistics)
    rng = np.random.default_rng(0)
    return LeaveOneOut(reduction, k, copies, n_shrinkages, 2 * len(y), len(y), rng)


def cross_validation(reduction, cv, X, k, shrinkages):
    rows, rng = reduction.within.rows, np.random.default_rng(0)
    splits = users_splits(cv, X, rows, np.arange(rows.n_classes), None, rng)
    return CrossValidation(
        reduction, k, Copies(), splits, len(splits), shrinkages, lambda _: (1.0, 1.0)
    )


def moments(X, y, weights):
    means = np.array([np.average(X[y == c], 0, weights[y == c]) for c in range(y.max() + 1)])
    return means, (X - means[y]).T * weights @ (X - means[y])


@pytest.mark.parametrize("shape", [(40, 6), (24, 50)])
@pytest.mark.parametrize("weighting", ["none", "real", "repeats", "counts"])
@pytest.mark.parametrize("diagonal", [True, False])
def test_leave_one_out_is_refitting_without_the_row(shape, weighting, diagonal, rng):
    (X, y), n = classes(*shape), shape[0]
    weights = {"real": rng.uniform(0.2, 3, n), "repeats": rng.integers(1, 4, n) * 1.0}
    weights = (weights | {"counts": weights["repeats"]}).get(weighting, np.ones(n))
    variances = moments(X, y, weights)[1].diagonal() / weights.sum()
    target = variances if diagonal else float(variances.mean())
    copies = Copies(weights_count_cases=True) if weighting == "counts" else None
    (batch,) = leave_one_out(X, y, weights, target, 3, copies=copies).margins(SHRINKAGES)
    for row in range(n):
        fewer = weights.copy()
        fewer[row] -= 1 if weighting == "counts" else weights[row]
        means, within = moments(X, y, fewer)
        for shrinkage, margins in zip(SHRINKAGES, batch.margins, strict=True):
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
    (batch,) = leave_one_out(X, y, None, 1.0, 3).class_scores(0.25)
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
    folds = cross_validation(reduction, cv, X, k, SHRINKAGES)
    for batch, (train, test) in zip(folds.margins(SHRINKAGES[:3]), cv.split(X), strict=True):
        assert_array_equal(batch.labels.codes, y[test])
        means, within = moments(X[train], y[train], weights[train])
        for alpha, margins, rivals in zip(SHRINKAGES, batch.margins, batch.rivals, strict=False):
            V = Estimator(k, alpha=alpha).fit(X[train], y[train], weights[train]).components_.T
            B = (1 - alpha) * V.T @ within @ V / weights[train].sum() + alpha * V.T @ V
            offsets = (X[test, None] - means) @ V
            scores = -np.einsum("nci,ij,ncj->nc", offsets, np.linalg.inv(B), offsets) / 2
            wanted = np.take_along_axis(scores - scores[range(len(test)), y[test], None], rivals, 1)
            error = 1e-9 if reduction.is_fisher and route == "gram" else 0.15
            assert np.linalg.norm(margins - wanted) < error * np.linalg.norm(wanted)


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


def best_temperature(scores, codes, log_priors, weights):
    margins = Margins(1, codes, len(log_priors))
    margins.add(0, 0, scores)
    return calibrate(margins.margins, margins.rivals, codes, log_priors, weights)[0][0]


@pytest.mark.parametrize(("n", "g"), [(40, 2), (130, 3), (1500, 12)])
@pytest.mark.parametrize("case", ["both help", "equal", "opposed", "corrupt", "separable"])
def test_fit_of_the_rule_nears_its_stated_minimum(n, g, case, kernel, rng):
    log_priors, weights = np.log(rng.dirichlet(np.full(g, 9))), rng.uniform(0.5, 1.5, n)
    G, S = rng.normal(size=(2, n, g))
    true = 2 * G + S + S @ rng.normal(size=(g, g)) / np.sqrt(g)
    codes = (true + log_priors + rng.gumbel(size=(n, g))).argmax(axis=1)
    S = {"equal": G, "opposed": G - 0.3 * true}.get(case, S)
    if case == "corrupt":
        G[0] = -1e4 * np.eye(g)[codes[0]]
    elif case == "separable":
        G += 20 * np.eye(g)[codes]
    G, S = 1e3 * G, 1e-3 * S
    of_G, of_S = (best_temperature(scores, codes, log_priors, weights) for scores in (G, S))
    spread, eps = (
        np.sqrt(np.average(np.square(S).mean(axis=1), weights=weights)),
        0.5 / weights.sum(),
    )

    Z, is_own = np.c_[S / spread, np.ones(n)], np.eye(g, dtype=bool)[codes]

    def probabilities(x):
        logits = x[0] * of_G * G + x[1] * of_S * S + Z @ x[2:].reshape(g + 1, g) + log_priors
        return scipy.special.softmax(logits, axis=1)

    def objective(x, penalties):
        loss = -weights @ np.log((1 - eps) * probabilities(x)[is_own] + eps / g)
        return loss + penalties @ np.square(x[2:]) + 2 * (x[0] + x[1] - 1) ** 2

    # The cross terms' penalty, from the best a and c at D = 0.
    zeros, is_cross = np.zeros(g * g + g), np.r_[1 - np.eye(g), np.zeros((1, g))].ravel() > 0
    plain = scipy.optimize.minimize(
        lambda x: objective(np.r_[x, zeros], zeros), [0.5, 0.5], bounds=[(0, None)] * 2
    )
    P = probabilities(np.r_[plain.x, zeros])
    trusted = (weights / (1 + eps / g / ((1 - eps) * P[is_own] + 1e-300)))[:, None]
    R = trusted * (P - is_own)
    signal = (np.square(Z.T @ R) - Z.T**2 @ R**2).ravel()[is_cross].sum()
    variance = signal / np.square(Z.T**2 @ (trusted * P * (1 - P))).ravel()[is_cross].sum()
    penalties = np.where(is_cross, max(5, 1 / (2 * max(variance, 1e-9))), 5)

    factor, mapping, offsets = fit_rule(G, S, codes, weights, np.ones(n), log_priors, 2)
    assert factor >= 0

    # The answer does not say how much of the mapping's diagonal is c, so take the best share.
    def with_share(c):
        D = np.vstack([(mapping - c * of_S * np.eye(g)) * spread, offsets])
        return np.r_[factor / of_G, c, D.ravel()]

    share = scipy.optimize.minimize_scalar(
        lambda c: objective(with_share(c), penalties), bounds=(0, 9)
    )
    bounds = [(0, None)] * 2 + [(0, 0) if variance <= 0 and c else (None, None) for c in is_cross]
    best = scipy.optimize.minimize(
        objective, with_share(share.x), (penalties,), bounds=bounds, tol=1e-7
    )
    assert share.fun < best.fun + 1e-3 * n


def test_folds_are_reduced_again_for_a_smaller_shrinkage():
    X, y = classes(300, 40)
    reduction = reduced(tr.FisherLDA(precompute=False), X, y, None, 1.0, 3)
    small = np.array([1e-3])
    late, early = (
        cross_validation(reduction, KFold(3), X, 3, first).margins(small)
        for first in (np.array([0.999]), small)
    )
    error = np.linalg.norm(late[0].margins - early[0].margins)
    assert error < 0.05 * np.linalg.norm(early[0].margins)


@pytest.mark.parametrize(("distance", "is_float32"), [(0, True), (1e6, False)])
def test_leave_one_out_takes_float32_only_where_it_is_enough(distance, is_float32):
    X, y = classes(400, 300)
    X[y == 0] += distance
    variances = moments(X, y, np.ones(400))[1].diagonal() / 400
    # A whole path is scored on the tridiagonal form, which is in float64.
    found, wanted = (
        leave_one_out(X, y, None, variances, 3, count).margins(np.array([0.01]))[0].margins[0]
        for count in (1, 100)
    )
    assert_allclose(found, wanted, rtol=1e-3, atol=1e-3 * np.abs(wanted[y > 0, 1:]).mean())
    assert (np.median(np.abs(found / wanted - 1)[y > 0, 0]) > 1e-9) == is_float32
