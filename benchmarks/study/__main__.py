"""Rerun the study of the paper's section 5, and write its tables and figures."""

import argparse
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.study.report import COMPARISONS, draw, write_tables
from benchmarks.study.runs import Study

DRAWN = ["sphere", "rosenbrock", "rastrigin"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="the sphere, 6 seeds, 1%% of the budgets"
    )
    parser.add_argument("--parts", nargs="+", choices=list(COMPARISONS), default=list(COMPARISONS))
    parser.add_argument("--runs", type=Path, default=Path("runs/study"), help="finished runs")
    parser.add_argument("--out", type=Path, default=Path("runs/report"), help="tables and figures")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    study = Study(options.runs, 6, 100, ("sphere",)) if options.quick else Study(options.runs)
    options.out.mkdir(parents=True, exist_ok=True)
    columns = dict.fromkeys(c for name in options.parts for c in COMPARISONS[name].values())
    for column, function in (bar := tqdm([(c, f) for c in columns for f in study.functions_of(c)])):
        bar.set_description(f"{column.algorithm}, D = {column.dim}, {function}")
        study.curves(column, function)
    for name in options.parts:
        write_tables(study, name, COMPARISONS[name], options.out)
    if {"rivals", "shifted"} <= set(options.parts):
        draw(study, [function for function in DRAWN if function in study.functions], options.out)
    print(f"Wrote {options.out}")


main()
