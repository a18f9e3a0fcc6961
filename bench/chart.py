"""Draws the README's chart from saved benchmark runs.

python bench/chart.py run.json [more.json ...]
"""

import ast
import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt

CALLS = {
    "fixed": ("FisherLDA(shrinkage=0.1)", "o"),
    "default": ("FisherLDA()", "s"),
    "trace ratio": ("TraceRatioLDA()", "^"),
}
PEERS = ("svd", "lsqr", "eigen")


def label(shape: str) -> str:
    if not shape.startswith("("):
        return shape
    return "{:,} x {:,}, {:,} classes".format(*ast.literal_eval(shape))


def main(paths: list[str]) -> None:
    ratios = {
        label(run["param"]): run["extra_info"]["closed_forms"]
        for path in paths
        for run in json.loads(Path(path).read_text())["benchmarks"]
        if "closed_forms" in run["extra_info"]
    }
    figure, ax = plt.subplots(figsize=(8, 5.5), layout="constrained")
    for call, (name, marker) in CALLS.items():
        ax.plot([row[call] for row in ratios.values()], list(ratios), marker, label=name)
    peers = [row[peer] for row in ratios.values() for peer in PEERS if peer in row]
    ax.plot(peers, list(ratios), "x", color="0.3", label="scikit-learn's fastest solver")
    ax.axvline(1, color="0.6", linewidth=1)
    ax.set(xscale="log", xlabel="time of a fit, over that of a closed form written in NumPy")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(axis="y", color="0.92")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    figure.savefig(Path(__file__).parent.parent / "docs" / "benchmarks.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:])
