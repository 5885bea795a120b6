"""The study's comparisons, as tables and figures."""

import csv
from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from numpy.typing import NDArray
from scipy import stats

from benchmarks.study.rivals import RIVALS
from benchmarks.study.runs import ADDITIONS, MARKS, Column, Study
from benchmarks.support.common import table
from jocfpa import plot

Comparison = dict[str, Column]
BOTH = ("FPA", "OCFPA")
ALPHA = 0.05

# OCFPA is tested against each column that shares its circumstances.
COMPARISONS: dict[str, Comparison] = {
    "step-scale": {f"{a}, γ = {g}": Column(a, step_scale=g) for g in (0.1, 0.01) for a in BOTH},
    "ablation": {a: Column(a) for a in ADDITIONS},
    "population": {f"{a}, {n}": Column(a, pop_size=n) for n in (20, 50, 80, 100) for a in BOTH},
    "dimension": {f"{a}, D = {d}": Column(a, dim=d) for d in (10, 50, 75, 100) for a in BOTH},
    "rivals": {a: Column(a) for a in (*RIVALS, *BOTH)},
    "shifted": {a: Column(a, shifted=True) for a in (*RIVALS, *BOTH)},
}


def signed_ranks(ours: NDArray, theirs: NDArray) -> tuple[float, float, float, str]:
    """Return R+ (where ours is lower), R−, p and the verdict of Wilcoxon's test."""
    gains = (theirs - ours)[theirs != ours]
    if not len(gains):
        return 0, 0, 1.0, "="
    ranks = stats.rankdata(np.abs(gains))
    plus, minus, p = ranks[gains > 0].sum(), ranks[gains < 0].sum(), stats.wilcoxon(gains).pvalue
    return plus, minus, p, "=" if p >= ALPHA else "+" if plus > minus else "−"


def write_tables(study: Study, name: str, comparison: Comparison, folder: Path) -> None:
    records, rows = [], []
    for function in study.functions_of(next(iter(comparison.values()))):
        finals = {label: study.finals(column, function) for label, column in comparison.items()}
        ranks = stats.rankdata([values.mean() for values in finals.values()], "min")
        row = [function]
        for (label, values), rank in zip(finals.items(), ranks, strict=True):
            ours = study.finals(comparison[label]._replace(algorithm="OCFPA"), function)
            *test, verdict = signed_ranks(ours, values)
            verdict = "" if comparison[label].algorithm == "OCFPA" else verdict
            mean, deviation = values.mean(), values.std(ddof=1)
            numbers = (f"{v:.4g}" for v in (mean, deviation, np.median(values), rank, *test))
            records.append([function, label, *numbers, verdict])
            row.append(f"{mean:.1e} ({deviation:.0e}) #{rank} {verdict}".strip())
        rows.append(row)

    own = {label: [record for record in records if record[1] == label] for label in comparison}
    tallies = [Counter(record[-1] for record in column) for column in own.values()]
    rows.append(
        ["mean rank", *(f"{np.mean([int(r[5]) for r in column]):.1f}" for column in own.values())]
    )
    rows.append(
        [
            "OCFPA wins/ties/losses",
            *("" if t[""] else "/".join(str(t[v]) for v in "+=−") for t in tallies),
        ]
    )
    legend = (
        f"Mean error (deviation) over {study.seeds} seeds, and its rank. The sign says OCFPA is "
        f"better (+), alike (=) or worse (−) by Wilcoxon's signed-rank test at {ALPHA}. "
        f"[{name}.csv]({name}.csv) adds medians, R+, R− and p."
    )
    text = f"# Study: {name}\n\n{legend}\n\n{table(['Function', *comparison], rows)}"
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        header = [
            "function",
            "column",
            "mean",
            "deviation",
            "median",
            "rank",
            "R+",
            "R-",
            "p",
            "verdict",
        ]
        csv.writer(file, lineterminator="\n").writerows([header, *records])


def draw(study: Study, functions: list[str], folder: Path) -> None:
    """Draw convergence curves and box plots: centred above, shifted below."""
    layout = {"figsize": (4 * len(functions), 7), "layout": "constrained", "squeeze": False}
    (curves, curve_axes), (boxes, box_axes) = (
        pyplot.subplots(2, len(functions), **layout) for _ in range(2)
    )
    for row, name in enumerate(("rivals", "shifted")):
        for function, curve_ax, box_ax in zip(
            functions, curve_axes[row], box_axes[row], strict=True
        ):
            runs = {
                label: study.curves(column, function) for label, column in COMPARISONS[name].items()
            }
            evaluations = np.arange(1, MARKS + 1) * study.budget(Column("OCFPA")) // MARKS
            for values in runs.values():
                # Far smaller errors would squeeze all the others together.
                plot._band(curve_ax, evaluations, np.where(values < 1e-40, 0, values), None)
            plot.boxplot(
                {label: np.where(v < 1e-40, 0, v)[:, -1] for label, v in runs.items()}, box_ax
            )
            box_ax.tick_params(axis="x", labelrotation=60)
            for ax in (curve_ax, box_ax):
                ax.set(title=function + ", shifted" * row, ylabel="error (0 below 1e-40)")
    handles = [line for line in curve_axes[0, 0].lines if line.get_alpha() != 0]
    curves.legend(handles, COMPARISONS["rivals"], loc="outside lower center", ncols=8)
    for figure, name in ((curves, "convergence"), (boxes, "boxes")):
        figure.savefig(folder / f"{name}.png", dpi=80)
        pyplot.close(figure)
