"""Whole fits with default settings, beside scikit-learn."""

import resource
import subprocess
import sys

import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedShuffleSplit, cross_val_score

import datasets
import traceratio as tr
from timing import Race, peak_megabytes


@pytest.mark.parametrize("name", ["fashion", "signs"])
def test_fisher(race: Race, name: str) -> None:
    X, y, X_test, y_test = datasets.reference_split(name)
    # On the signs, the other two solvers take several times as long as lsqr.
    solvers = ["lsqr", "eigen", "svd"] if name == "fashion" else ["lsqr"]
    models = {solver: LinearDiscriminantAnalysis(solver) for solver in solvers}
    models["ours"] = tr.FisherLDA()
    jobs = {key: lambda model=model: model.fit(X, y) for key, model in models.items()}
    race.run(jobs, 2 if name == "fashion" else 1)
    race.report(
        faster_than_scikit_learn=race.ratio(race.fastest(solvers), "ours"),
        accuracy={key: round(model.score(X_test, y_test), 4) for key, model in models.items()},
        route=models["ours"].result_.route,
    )
    if name == "fashion":
        race.report(megabytes={key: peak_megabytes(job) for key, job in jobs.items()})


@pytest.mark.parametrize("name", ["fashion", "signs"])
def test_cost_of_the_path(race: Race, name: str) -> None:
    X, y, X_test, y_test = datasets.reference_split(name)
    default = tr.TraceRatioLDA()
    jobs = {
        "default": lambda: default.fit(X, y),
        "fixed": lambda: tr.TraceRatioLDA(shrinkage=default.shrinkage_).fit(X, y),
    }
    race.run(jobs, 2 if name == "fashion" else 1)
    race.report(
        in_fixed_fits=race.ratio("default", "fixed"),
        shrinkage=default.shrinkage_,
        accuracy=round(default.score(X_test, y_test), 4),
    )


def test_accuracy_on_the_faces(race: Race) -> None:
    """The tests do the same for the data that scikit-learn ships."""
    X, y = datasets.faces()
    splits = StratifiedShuffleSplit(5, test_size=0.3, random_state=0)

    def best(*models: object) -> float:
        return round(float(max(cross_val_score(m, X, y, cv=splits).mean() for m in models)), 3)

    race.run({"FisherLDA": lambda: best(tr.FisherLDA())}, 1)
    race.report(
        fisher=race.answers["FisherLDA"],
        scikit_learn=best(LinearDiscriminantAnalysis(), LinearDiscriminantAnalysis("lsqr", "auto")),
        trace_ratio=best(tr.TraceRatioLDA()),
        best_fixed=best(*(tr.TraceRatioLDA(shrinkage=s) for s in (1e-4, 0.01, 0.1, 0.5, 0.9))),
    )


def test_large_sparse_fit(race: Race) -> None:
    """In a process of its own, so that the peak is all its own."""
    command = [sys.executable, __file__]
    race.run({"process": lambda: subprocess.check_output(command, text=True).strip()}, 1)
    race.report(outcome=race.answers["process"])


if __name__ == "__main__":
    X, y = datasets.sparse_counts(200_000, 500_000, 100, 20)
    model = tr.FisherLDA().fit(X, y)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{model.result_.status.value}, {model.result_.n_passes} passes, peak {peak:.1f} GB")
