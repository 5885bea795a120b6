"""What a call with no options gives: its answers on real problems, and its cost on Rastrigin."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jocfpa
from benchmarks.support import datasets, engineering
from benchmarks.support.common import hardware, seconds, table
from jocfpa.problems import Problem

CALLS: dict[str, dict[str, Any]] = {
    "default": {},
    '"ocfpa"': {"method": "ocfpa"},
    "polish=True": {"polish": True},
}
# A run is solved within this share of the best known value, or within `ZERO` of a best of 0.
CLOSE, ZERO = 1e-4, 1e-10
TUNED_ON = {
    "antenna": engineering.antenna,
    "truss": engineering.truss,
    "clustering": engineering.clustering,
    "filter": engineering.recursive_filter,
}


def seeds_of(problem: Problem, options: dict[str, Any]) -> Callable[[jax.Array], jax.Array]:
    """Return a function from keys to their runs' best feasible values."""

    def solve(key: jax.Array) -> jax.Array:
        box = problem.lower, problem.upper
        result = jocfpa.ocfpa_solve(problem.fun, *box, key, **problem.options, **options)
        return jnp.where(result.success, result.fun, jnp.inf)

    return jax.jit(jax.vmap(solve))


def solved(problem: Problem, options: dict[str, Any], keys: jax.Array) -> int:
    enough = problem.optimum + max(CLOSE * abs(problem.optimum), ZERO)
    return int((seeds_of(problem, options)(keys) <= enough).sum())


def answers(problems: dict[str, Problem], keys: jax.Array) -> str:
    rows = [
        [name, len(problem.lower), f"{problem.optimum:.7g}"]
        + [solved(problem, options, keys) for options in CALLS.values()]
        for name, problem in problems.items()
    ]
    return table(["Problem", "Variables", "Best known", *CALLS], rows)


def costs(keys: jax.Array, rounds: int) -> str:
    """The calls take turns, and each cell is a ratio of medians."""
    rows = []
    for dim in (10, 30):
        problem, times = jocfpa.problems.get("rastrigin", dim), []
        for _ in range(rounds):
            for options in CALLS.values():
                jax.clear_caches()
                start = time.perf_counter()
                program = seeds_of(problem, options).lower(keys).compile()
                times.append([time.perf_counter() - start, seconds(partial(program, keys))])
        medians = np.median(np.reshape(times, (rounds, len(CALLS), 2)), axis=0).T
        for what, row in zip(("Compiling", "Warm"), medians, strict=True):
            rows.append([f"{what}, D = {dim}", *(f"{t:.2f} s ({t / row[1]:.2f})" for t in row)])
    return table(["", *CALLS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["answers", "costs"])
    parser.add_argument("--data", type=Path, help="the folder that holds solar/")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), options.seeds)
    if options.part == "costs":
        print(hardware(), costs(keys, options.rounds), sep="\n\n")
    else:
        problems = {name: make() for name, make in TUNED_ON.items()}
        problems |= {name: jocfpa.problems.get(name) for name in ("welded_beam", "lennard_jones")}
        if options.data:
            problems["solar cell"] = datasets.solar(options.data, "one diode").summed()
        print(answers(problems, keys))


if __name__ == "__main__":
    main()
