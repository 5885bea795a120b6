"""What more cores gain: the runs per second of ``ocfpa_run``, on one core and on all."""

import argparse
import contextlib
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jocfpa
from benchmarks.support.common import hardware, interleaved, table
from benchmarks.support.models import MODELS, TIMES

CORES = sorted(os.sched_getaffinity(0))


def slow_wave(p: Any, y: Any) -> Any:
    time.sleep(0.02)
    return p[0] * np.exp(-p[1] * TIMES) * np.cos(5 * TIMES) + p[2] - y


def on_cores(count: int | None, run: Callable[[], Any]) -> Any:
    """Confine every thread of the process, XLA's own included. This needs Linux."""
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), CORES[:count])
    return run()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    jax.config.update("jax_enable_x64", True)
    problem, model = jocfpa.problems.get("rastrigin", 30, shift=1), MODELS["peak"]
    solves = partial(jocfpa.ocfpa_run, problem.fun, problem.lower, problem.upper, 0, seeds=48)
    fits = partial(jocfpa.ocfpa_run, model.residuals, *model.bounds, 0, fit=True)
    cases = {
        "ocfpa, 48 seeds": (48, partial(solves, max_evals=100_000)),
        "adaptive, 48 seeds": (48, partial(solves, method="adaptive", max_evals=30_000)),
        "40,000 fits": (40_000, partial(fits, datasets=model.data(40_000)[1])),
    }
    calls = {
        name: (count, partial(on_cores, 1, run), partial(on_cores, None, run))
        for name, (count, run) in cases.items()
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
