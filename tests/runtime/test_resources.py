"""The limits of a job or container, as Linux states them."""

import os
import subprocess
import sys

import pytest

import traceratio as tr
from support import classes
from traceratio._fitting.selection import calibration
from traceratio._runtime import resources

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Needs Linux.")
MB = 10**6

JOBS = {
    "version 2, on an ancestor": (
        "0::/slurm/job/step",
        {
            "cpu.max": "max 100000",
            "slurm/job/cpu.max": "50000 100000",
            "slurm/job/memory.max": 500 * MB,
            "slurm/job/memory.stat": f"anon {150 * MB}\nfile {300 * MB}\nshmem {50 * MB}",
            "slurm/job/step/cpu.max": "800000 100000",
            "slurm/job/step/memory.max": "max",
            "slurm/other/memory.max": 1,
        },
    ),
    "version 2, throttled": (
        "0::/user.slice/a:b.scope",
        {
            "user.slice/a:b.scope/cpu.max": "100000 100000",
            "user.slice/a:b.scope/memory.high": 400 * MB,
            "user.slice/a:b.scope/memory.stat": f"anon {100 * MB}",
        },
    ),
    "version 1": (
        "5:cpuset:/other\n4:memory:/job/step\n3:cpu,cpuacct:/job\n0::/",
        {
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/job/cpu.cfs_quota_us": 100000,
            "cpu/job/cpu.cfs_period_us": 100000,
            "memory/job/step/memory.limit_in_bytes": 500 * MB,
            "memory/job/step/memory.stat": f"shmem 7\ntotal_rss {200 * MB}\ntotal_shmem 0",
        },
    ),
    "container that sees its group as the root": (
        "0::/docker/abc",
        {"cpu.max": "100000 100000", "memory.max": 400 * MB, "memory.stat": f"anon {100 * MB}"},
    ),
}


@pytest.mark.parametrize("job", JOBS)
def test_limits_of_control_groups(job, tmp_path, monkeypatch):
    membership, files = JOBS[job]
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_cpu_quota", resources._cpu_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16))
    assert resources.cpu_count() == 1
    assert 300 * MB <= resources.available_memory() < 301 * MB


@pytest.mark.parametrize(("name", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_resource_limits(name, use):
    script = f"""
import resource, psutil
from traceratio._runtime.resources import fits_in_memory
used = psutil.Process().memory_info().{use}
resource.setrlimit(resource.{name}, (used + 200_000_000, resource.getrlimit(resource.{name})[1]))
assert fits_in_memory(150e6) and not fits_in_memory(250e6)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


MANY_CLASSES = """
import resource, psutil, numpy as np, traceratio as tr

rng, y = np.random.default_rng(0), np.arange(24_000) % 200
X = rng.normal(size=(200, 16))[y] + rng.normal(size=(len(y), 16))
wanted = tr.FisherLDA(shrinkage=0.01).fit(X, y).score(X[:4000], y[:4000])
limit = psutil.Process().memory_info().vms + 100_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
assert tr.FisherLDA().fit(X, y).score(X[:4000], y[:4000]) > wanted - 0.01
"""


def test_many_classes_are_calibrated_within_a_limit():
    # Each further thread reserves address space for its stack, its heap and BLAS.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", MANY_CLASSES], env=environment, check=True)


def test_search_that_runs_out_of_memory_names_the_remedy(monkeypatch):
    monkeypatch.setattr(calibration, "fit_rule", lambda *_: bytearray(2**62))
    with pytest.raises(MemoryError, match="4 classes.*give a number for shrinkage"):
        tr.FisherLDA().fit(*classes())
