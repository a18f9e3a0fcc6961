"""Plans, from outlines alone."""

import pytest

from traceratio import _resources as memory
from traceratio._data.rows import Storage
from traceratio._planning.outline import CoreOutline, Outline, Pace
from traceratio._planning.solves import first_plan, revised_plan, unrounded


def on_rows(n, p, g, k, may_form=True, has_float32=False, is_bytes=False, **changes):
    """The outline of S_B and S_W for dense rows."""
    rows = Storage("dense", n, p, n * p, is_bytes=is_bytes)
    core = CoreOutline("rows", p, rows, 0, may_form, has_float32)
    return Outline(
        p, k, (core,), (g,), thin_width=g, thin_rank=g - 1, n_spanning=n + g, stiff=core,
        n_sampled=n, correlation=40.0, may_precondition=True, may_round=True,
    )._replace(**changes)  # fmt: skip


def explicit(p, g, k, **changes):
    return on_rows(10 * p, p, g, k, correlation=None, may_round=False, **changes).formed()


FISHER = {"pencil": True, "has_metric": True}
STALLED = Pace(n_iter=40, shortfall=15.0, rate=0.01, width=4, n_matvec=160)
NEARLY_THERE = Pace(n_iter=3, shortfall=1.0, rate=4.0, width=4, n_matvec=16)


@pytest.fixture(autouse=True)
def sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 16e9)


@pytest.mark.parametrize(
    ("outline", "stages"),
    [
        (on_rows(150, 4, 3, 2), ("dense",)),
        (on_rows(60, 5000, 4, 3), ("reduced",)),
        (on_rows(60, 5000, 4, 3, **FISHER), ("reduced",)),
        (on_rows(50_000, 5000, 3, 2, correlation=1.0), ("matrix-free",)),
        (on_rows(35_000, 6000, 43, 10), ("matrix-free", "sketched")),
        (on_rows(60_000, 784, 10, 9, **FISHER), ("refined",)),
        (on_rows(60_000, 784, 10, 9), ("refined",)),
        (on_rows(60_000, 784, 10, 9, is_bytes=True, **FISHER), ("dense",)),
        (on_rows(100_000, 512, 1000, 512, thin_rank=512, **FISHER), ("dense",)),
        (on_rows(35_000, 6000, 43, 42, has_float32=True, **FISHER), ("refined",)),
        (unrounded(on_rows(60_000, 784, 10, 9, **FISHER)), ("dense",)),
        (explicit(300, 2, 1, **FISHER), ("dense",)),
        (explicit(4000, 10, 9, **FISHER), ("dense",)),
        (explicit(512, 1000, 512), ("dense",)),
        (explicit(4000, 10, 9), ("precomputed",)),
    ],
)
def test_first_plan(outline, stages):
    assert first_plan(outline).stages == stages


@pytest.mark.parametrize("shape", [(150, 4), (60, 5000), (60_000, 784)])
def test_nothing_is_formed_unless_it_may_be(shape):
    outline = on_rows(*shape, 3, 2, may_form=False)
    plan = revised_plan(outline, first_plan(outline), STALLED)
    assert set(plan.stages) <= {"matrix-free", "sketched"}


def test_only_a_slow_run_steps_up():
    outline = on_rows(50_000, 5000, 3, 2, correlation=1.0)
    plan = first_plan(outline)
    assert revised_plan(outline, plan, NEARLY_THERE) == plan
    assert revised_plan(outline, plan, STALLED).stages[1:] == ("precomputed", "factorised")


def test_routes_that_do_not_fit_are_passed_over_or_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    outline = on_rows(50_000, 5000, 3, 2, correlation=1.0)
    assert revised_plan(outline, first_plan(outline), STALLED).stages == ("matrix-free",)
    with pytest.raises(MemoryError, match="1.2 GB"):
        first_plan(outline._replace(method="dense"))


@pytest.mark.parametrize("method", ["subspace", "krylov-schur"])
def test_published_methods_keep_their_sizes_and_their_method(method):
    outline = on_rows(60_000, 784, 10, 9, method=method, may_precondition=False, may_round=False)
    plan = revised_plan(outline, first_plan(outline), STALLED)
    assert (plan.method, plan.stages, plan.sizes[:3]) == (method, ("precomputed",), (18, 45, 1))
