"""Draws the README's chart from saved runs of `bench_estimators.py` and `bench_text.py`.

python bench/chart.py run.json [more.json ...]
"""

import ast
import json
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

# Each entrant's key in the results, its label, marker and colour.
OURS = [("default", "FisherLDA()", "o", "C0"), ("fixed", "FisherLDA, fixed shrinkage", "s", "C9")]
LDA = [("lda", "scikit-learn's fastest LDA", "x", "0.2")]
LINEAR = [("ridge", "RidgeClassifier()", "+", "C3"), ("svc", "LinearSVC()", "1", "C1")]


def label(shape: str) -> str:
    if not shape.startswith("("):
        return shape
    return "{:,} x {:,}, {:,} classes".format(*ast.literal_eval(shape))


def draw(ax: Any, title: str, rows: dict[str, dict[str, float]], entrants: list[Any]) -> None:
    for key, name, marker, colour in entrants:
        ax.plot([row[key] for row in rows.values()], list(rows), marker, color=colour, label=name)
    ax.set_xscale("log")
    ax.set_title(title, loc="left", fontsize=10)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(color="0.92")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def main(paths: list[str]) -> None:
    dense, text = {}, {}
    for run in (run for path in paths for run in json.loads(Path(path).read_text())["benchmarks"]):
        seconds = run["extra_info"].get("seconds", {})
        if "closed form" in seconds:
            fastest = min(seconds[key] for key in ("svd", "lsqr", "eigen") if key in seconds)
            dense[label(run["param"])] = seconds | {"lda": fastest}
        elif "svc" in seconds:
            terms = "words" if run["params"]["longest_ngram"] == 1 else "bigrams"
            text[f"{run['params']['name']}, {terms}"] = seconds
    figure, (top, bottom) = plt.subplots(
        2, figsize=(9, 7), sharex=True, height_ratios=[len(dense), len(text)], layout="constrained"
    )
    draw(top, "Dense tables (rows x columns)", dense, OURS + LDA)
    draw(bottom, "Sparse text", text, OURS + LINEAR)
    bottom.set_xlabel("seconds to fit, on two cores (further left is faster)")
    figure.savefig(Path(__file__).parent.parent / "docs" / "benchmarks.png", dpi=100)


if __name__ == "__main__":
    main(sys.argv[1:])
