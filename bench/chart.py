"""Draws the README's chart from saved benchmark runs.

python bench/chart.py run.json [more.json ...]
"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt

JOBS = {
    "test_synthetic": "Synthetic, 150,000 x 5,003, k = 2",
    "test_signs_10": "Traffic signs, k = 10",
    "test_signs_30": "Traffic signs, k = 30",
    "test_fashion[0.1]": "Fashion-MNIST, k = 9",
    "test_fisher[signs]": "FisherLDA, traffic signs",
    "test_fisher[fashion]": "FisherLDA, Fashion-MNIST",
}
NOT_PEERS = ("ours", "X @ v", "X.T @ X")


def main(paths: list[str]) -> None:
    seconds = {
        run["name"]: run["extra_info"]["seconds"]
        for path in paths
        for run in json.loads(Path(path).read_text())["benchmarks"]
    }
    figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    for row, name in enumerate(JOBS):
        times = seconds[name]
        peer = min((key for key in times if key not in NOT_PEERS), key=times.get)
        label = f"scikit-learn {peer}" if name.startswith("test_fisher") else peer
        for offset, key, text, colour in (
            (-0.2, "ours", "traceratio", "C0"),
            (0.2, peer, label, "0.7"),
        ):
            bar = ax.barh(row + offset, times[key] / times[peer], 0.38, color=colour)
            ax.bar_label(bar, [f"{times[key]:.3g} s  {text}"], padding=3, size=8)
    ax.set_yticks(range(len(JOBS)), JOBS.values())
    ax.set(
        xlim=(0, 1.45),
        xticks=[0, 0.5, 1],
        xlabel="time of the whole job, relative to the best peer",
    )
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "benchmarks.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:])
