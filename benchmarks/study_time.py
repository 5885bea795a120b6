"""The time of a whole study, compilation included, beside a scaled sample of NiaPy."""

import argparse
import time
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jocfpa
from benchmarks.support.common import hardware, table
from jocfpa.problems import classic

DIM, MEMBERS, SEEDS, BUDGET = 30, 20, 30, 200_000
SAMPLE = 20_000  # the evaluations of NiaPy's one run of each method on each function
# NiaPy has neither of the paper's additions, so its plain FPA stands in for all four forms.
NIAPY = {"PSO": "ParticleSwarmAlgorithm", "DE": "DifferentialEvolution"}
STUDIES = {"ablation": ("ocfpa", "ofpa", "cfpa", "fpa"), "rivals": ("ocfpa", "fpa", "PSO", "DE")}


def ours(names: tuple[str, ...]) -> float:
    from evosax.algorithms import PSO, DifferentialEvolution

    jax.clear_caches()
    start = time.perf_counter()
    kinds = {"PSO": PSO, "DE": DifferentialEvolution}
    methods = {n: kinds[n](MEMBERS, np.zeros(DIM)) if n in kinds else n for n in names}
    problems = {name: jocfpa.problems.get(name, DIM) for name in classic.CLASSICS}
    str(jocfpa.compare(problems, methods, 0, seeds=SEEDS, max_evals=BUDGET))
    return time.perf_counter() - start


def in_numpy(name: str) -> Callable[[Any], float]:
    """Return a test function with NumPy in the place of JAX, as NiaPy's users would write it."""
    space: dict[str, Any] = {"jnp": np}
    for key, value in vars(classic).items():
        if isinstance(value, types.FunctionType) and value.__module__ == classic.__name__:
            space[key] = types.FunctionType(value.__code__, space)
    ordinals, rng = np.arange(1.0, DIM + 1), np.random.default_rng(0)
    space["_ordinals"] = lambda _: ordinals
    space["noisy_quartic"] = lambda x: ordinals @ x**4 + rng.random()
    return space[name]


def theirs(names: tuple[str, ...]) -> float:
    from niapy.algorithms import basic
    from niapy.problems import Problem
    from niapy.task import Task

    start = time.perf_counter()
    for function, (_, half_width, _) in classic.CLASSICS.items():
        kind = type(function, (Problem,), {"_evaluate": staticmethod(in_numpy(function))})
        for name in names:
            algorithm = getattr(basic, NIAPY.get(name, "FlowerPollinationAlgorithm"))
            task = Task(kind(DIM, -half_width, half_width), max_evals=SAMPLE)
            algorithm(population_size=MEMBERS, seed=0).run(task)
            assert task.evals == SAMPLE
    return (time.perf_counter() - start) * SEEDS * BUDGET / SAMPLE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for names in map(STUDIES.get, options.studies):
        times = [(ours(names), theirs(names)) for _ in range(options.rounds)]
        own, other = np.median(times, axis=0)
        rows.append([", ".join(names), f"{own:.0f} s", f"{other:,.0f} s", f"{other / own:.0f}"])
    print(hardware(), table(["Methods", "compare", "NiaPy, scaled", "Ratio"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
