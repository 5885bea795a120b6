"""The main job: the paper's method, jitted and vmapped over seeds."""

import importlib.util
import os
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accelerator.rows import Row, Sizes, attempted
from benchmarks.support.common import interleaved
from benchmarks.support.contenders import Task
from benchmarks.support.entrant import Entrant
from jocfpa import problems

HEADER = ["Problem", "Seeds", "ocfpa", "Objective alone", "evosax PSO", "ocfpa compiles in, s"]
PROBLEMS = {
    "Rastrigin, D = 30": problems.get("rastrigin", 30, shift=1),
    "Dispatch, D = 40": problems.get("dispatch"),
}
LEAST_BUDGET = 1000  # it holds five orthogonal batches
SEEDS_ON_ONE_CORE = 30


def calibrated(name: str, problem: problems.Problem, seeds: int) -> Entrant:
    fun, box = jnp.vectorize(problem.fun, signature="(d)->()"), (problem.lower, problem.upper)
    entrant = Entrant(name, Task(fun, len(problem.lower), 20, np.float32, box=box), seeds)
    entrant.calibrate(LEAST_BUDGET)
    return entrant


def rates(problem: problems.Problem, seeds: int, rounds: int) -> Row:
    has_evosax = importlib.util.find_spec("evosax") is not None
    names = ["ocfpa", "objective alone", *["evosax PSO"] * has_evosax]
    entrants = {name: calibrated(name, problem, seeds) for name in names}
    times = interleaved({name: entrant.call for name, entrant in entrants.items()}, rounds)
    cells = [f"{entrants[name].evaluations / times[name] / 1e6:,.2f}" for name in names]
    cells += ["Not installed"] * (not has_evosax)
    return Row([*cells, f"{entrants['ocfpa'].compile_seconds:.1f}"])


def on_the_device(sizes: Sizes) -> Iterator[Row]:
    for seeds in sizes.seeds:
        for name, problem in PROBLEMS.items():
            yield attempted([name, f"{seeds:,}"], rates, problem, seeds, sizes.rounds)


def on_one_core(sizes: Sizes) -> Iterator[Row]:
    """This needs Linux, and a process in which JAX has not started its threads."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_platforms", "cpu")
    for name, problem in PROBLEMS.items():
        labels = [name, f"{SEEDS_ON_ONE_CORE}, on one CPU core"]
        yield attempted(labels, rates, problem, SEEDS_ON_ONE_CORE, sizes.rounds)
