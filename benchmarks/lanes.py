"""What more cores gain: the runs per second of ``ocfpa_run``, on one core and on all."""

import argparse
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np

import jocfpa
from benchmarks.support.common import hardware, interleaved, table
from benchmarks.support.models import MODELS, TIMES

CORES = sorted(os.sched_getaffinity(0))
RUNS = {"ocfpa": 48, "adaptive": 48, "fits": 40_000}


def slow_wave(p: Any, y: Any) -> Any:
    time.sleep(0.02)
    return p[0] * np.exp(-p[1] * TIMES) * np.cos(5 * TIMES) + p[2] - y


@cache
def call_for(name: str) -> Callable[[], Any]:
    jax.config.update("jax_enable_x64", True)
    if name == "fits":
        model = MODELS["peak"]
        options = {"fit": True, "datasets": model.data(RUNS[name])[1]}
        return partial(jocfpa.ocfpa_run, model.residuals, *model.bounds, 0, **options)
    problem = jocfpa.problems.get("rastrigin", 30, shift=1)
    options = {"seeds": RUNS[name], "method": name, "max_evals": 100_000}
    return partial(jocfpa.ocfpa_run, problem.fun, problem.lower, problem.upper, 0, **options)


def run(name: str) -> None:
    call_for(name)()


def run_in(process: ProcessPoolExecutor, name: str) -> None:
    process.submit(run, name).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    jax.config.update("jax_enable_x64", True)
    # Each process is confined to its cores from its start. This needs Linux.
    processes = [
        ProcessPoolExecutor(1, get_context("spawn"), os.sched_setaffinity, (0, cores))
        for cores in (CORES[:1], CORES)
    ]
    calls = {
        f"{name}, {count:,} runs": (count, *(partial(run_in, p, name) for p in processes))
        for name, count in RUNS.items()
    }
    y = slow_wave([2, 0.5, 0], np.random.default_rng(0).normal(0, 0.05, len(TIMES)))
    boxes = (jocfpa.black_box(slow_wave, workers=count) for count in (1, 2))
    calls["A fit of a 20 ms black box, workers=2"] = (
        1,
        *(partial(jocfpa.ocfpa_fit, box, [0, 0, -1], 9, 0, args=y) for box in boxes),
    )
    rows = []
    for name, (count, *ways) in calls.items():
        interleaved(dict(enumerate(ways)), 1)  # compiles
        one, every = interleaved(dict(enumerate(ways)), rounds).values()
        rows.append([name, f"{count / one:,.1f}", f"{count / every:,.1f}", f"{every / one:.2f}"])
    print(
        hardware(),
        table(["Runs per second", "One core", "All cores", "Ratio of times"], rows),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
