"""Rerun the study of the paper's section 5, and write its tables and figures."""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas
from matplotlib import pyplot

from benchmarks.study.rivals import RIVALS
from benchmarks.study.runs import PARTS, Runs
from jocfpa import plot
from jocfpa.study import Study

DRAWN = ["sphere", "rosenbrock", "rastrigin"]
LEAST_DRAWN = 1e-40  # far smaller errors would squeeze all the others together


def write_tables(part: str, studies: dict[str, Study], folder: Path) -> None:
    sections = [f"## {title}\n\n```text\n{study}\n```\n" for title, study in studies.items()]
    head = f"# Study: {part}\n\n[{part}.csv]({part}.csv) adds the medians and the p-values.\n"
    (folder / f"{part}.md").write_text("\n".join([head, *sections]), encoding="utf-8")
    summaries = {title: study.summary() for title, study in studies.items()}
    table = pandas.concat(summaries, names=["comparison"])
    table.to_csv(folder / f"{part}.csv", float_format="%.4g", lineterminator="\n")


def draw(runs: Runs, studies: dict[str, dict[str, Study]], folder: Path) -> None:
    """Draw convergence curves and box plots: centred above, shifted below."""
    functions = [function for function in DRAWN if function in runs.functions]
    layout = {"figsize": (4 * len(functions), 7), "layout": "constrained", "squeeze": False}
    lines, line_axes = pyplot.subplots(2, len(functions), **layout)
    boxes, box_axes = pyplot.subplots(2, len(functions), **layout)
    for row, part in enumerate(("rivals", "shifted")):
        (comparison,), (study,) = PARTS[part].values(), studies[part].values()
        for function, line_ax, box_ax in zip(functions, line_axes[row], box_axes[row], strict=True):
            curves = {
                name: runs.rival_curves(comparison, name, function) if name in RIVALS else r.history
                for name, r in study.results[function].items()
            }
            curves = {name: np.where(c < LEAST_DRAWN, 0, c) for name, c in curves.items()}
            plot.convergence(curves, line_ax, evaluations=runs.budget(comparison))
            line_ax.get_legend().remove()
            plot.boxplot({name: c[:, -1] for name, c in curves.items()}, box_ax)
            box_ax.tick_params(axis="x", labelrotation=60)
            for ax in (line_ax, box_ax):
                ax.set(title=function + ", shifted" * row, ylabel=f"error (0 below {LEAST_DRAWN})")
    lines.legend(*line_axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    lines.savefig(folder / "convergence.png", dpi=80)
    boxes.savefig(folder / "boxes.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="the sphere, 6 seeds, 1%% of the budgets"
    )
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--runs", type=Path, default=Path("runs/study"), help="finished runs")
    parser.add_argument("--out", type=Path, default=Path("runs/report"), help="tables and figures")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    runs = Runs(options.runs, 6, 100, ("sphere",)) if options.quick else Runs(options.runs)
    options.out.mkdir(parents=True, exist_ok=True)
    studies = {}
    for part in options.parts:
        studies[part] = {title: runs.study(each) for title, each in PARTS[part].items()}
        write_tables(part, studies[part], options.out)
    if {"rivals", "shifted"} <= set(studies):
        draw(runs, studies, options.out)
    print(f"Wrote {options.out}")


main()
