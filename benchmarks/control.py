"""Policies of hundreds to thousands of weights, beside evosax at equal evaluations."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

import jocfpa
from benchmarks.support.common import hardware, seconds, table
from benchmarks.support.control import TASKS, Task

MEMBERS = 50
Run = Callable[[Array, Array], Array]  # from the first weights and a seed to the lowest loss


def ours(bound: float, task: Task, budget: int) -> Run:
    def run(weights: Array, seed: Array) -> Array:
        upper, options = np.full(len(weights), bound), {"method": "adaptive", "max_evals": budget}
        return jocfpa.ocfpa_solve(task.loss, -upper, upper, seed, x0=weights, **options).fun

    return run


def evosax(name: str, task: Task, budget: int) -> Run:
    from evosax import algorithms

    like = task.first_weights(0)
    if name == "Open_ES":
        schedule = optax.constant_schedule(0.1)
        strategy = algorithms.Open_ES(
            MEMBERS, like, optimizer=optax.adam(0.03), std_schedule=schedule
        )
        params = strategy.default_params
    else:
        strategy = algorithms.Sep_CMA_ES(MEMBERS, like)
        params = strategy.default_params.replace(std_init=0.2)

    def run(weights: Array, seed: Array) -> Array:
        def step(state: Any, key: Array) -> tuple[Any, Array]:
            points, state = strategy.ask(key, state, params)
            values = jax.vmap(task.loss)(points)
            return strategy.tell(key, points, values, state, params)[0], values.min()

        keys = jax.random.split(jax.random.key(seed), budget // MEMBERS)
        return jax.lax.scan(step, strategy.init(keys[0], weights, params), keys)[1].min()

    return run


SOLVERS = {
    "adaptive": partial(ours, 3.0),
    "adaptive, no box": partial(ours, np.inf),
    "Sep_CMA_ES": partial(evosax, "Sep_CMA_ES"),
    "Open_ES": partial(evosax, "Open_ES"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 105], help="first and end")
    parser.add_argument("--budget", type=int, default=30_000)
    options, rows = parser.parse_args(), []
    for name in options.tasks:
        task = TASKS[name]
        runs = {s: jax.jit(SOLVERS[s](task, options.budget)) for s in options.solvers}
        runs = {s: run.lower(task.first_weights(0), 0).compile() for s, run in runs.items()}
        rewards: dict[str, list[Array]] = {solver: [] for solver in runs}
        times: dict[str, list[float]] = {solver: [] for solver in runs}
        for seed in range(*options.seeds):
            for solver, run in runs.items():
                call = partial(run, task.first_weights(seed), seed)
                found = rewards[solver]
                times[solver].append(seconds(lambda c=call, f=found: f.append(float(-c()))))
        cells = (f"{np.median(rewards[s]):.3f} ({np.median(times[s]):.1f} s)" for s in runs)
        rows.append([f"{name}, {len(task.first_weights(0)):,} weights", *cells])
    print(hardware(), table(["Median reward", *options.solvers], rows), sep="\n\n")


if __name__ == "__main__":
    main()
