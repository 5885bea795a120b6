"""One run with a large population, and a large batch of fits in both ways."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jocfpa
from benchmarks.accelerator.rows import Row, Sizes, attempted
from benchmarks.support.models import SPOTS

HEADER = ["Job", "First call, s", "Second call, s", "Outcome"]
GENERATIONS = 300
LEAST_RIGHT = 0.999  # the share of fits that must be at least as good as the true parameters


def spots(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts of some spots, and each one's sum of squares at its true parameters."""
    expected = SPOTS.data(count)[1]
    counts = np.random.default_rng(1).poisson(expected)
    return counts.astype(np.float32), ((counts - expected) ** 2).sum(axis=1)


def share_right(sums: Any, at_truth: np.ndarray) -> float:
    return np.mean(np.asarray(sums) <= at_truth)


def called_twice(call: Callable[[], Any]) -> tuple[Any, list[float]]:
    times = []
    for _ in range(2):
        result, start = None, time.perf_counter()  # two results at once might not fit in memory
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return result, times


def one_population(size: int) -> Row:
    problem = jocfpa.problems.get("rastrigin", 30, shift=1)
    options = {"method": jocfpa.OCFPA(pop_size=size), "max_evals": GENERATIONS * size}
    solve = partial(jocfpa.ocfpa_solve, problem.fun, problem.lower, problem.upper, 0, **options)
    result, times = called_twice(solve)
    outcome = f"{int(result.nfev) / times[1] / 1e6:,.1f} million evaluations a second"
    return Row([*(f"{t:.2f}" for t in times), outcome], bool(result.success))


def fits(solver: Callable[..., Any], counts: np.ndarray, at_truth: np.ndarray) -> Row:
    call = partial(solver, SPOTS.residuals, *SPOTS.bounds.astype(np.float32), 0, datasets=counts)
    result, times = called_twice(call)
    right = share_right(result.fun, at_truth)
    return Row([*(f"{t:.2f}" for t in times), f"{right:.2%} right"], right >= LEAST_RIGHT)


def run_on_the_cpu(*arguments: Any, **options: Any) -> jocfpa.Fit:
    with jax.default_device("cpu"):
        return jocfpa.ocfpa_run(*arguments, fit=True, **options)


def large_jobs(sizes: Sizes) -> Iterator[Row]:
    label = f"A population of {sizes.population:,} on Rastrigin, {GENERATIONS} generations"
    yield attempted([label], one_population, sizes.population)
    solvers = {
        "`ocfpa_fit`": jocfpa.ocfpa_fit,
        "`ocfpa_run`": partial(jocfpa.ocfpa_run, fit=True),
        "`ocfpa_run`, on all cores of the CPU": run_on_the_cpu,
    }
    data = spots(sizes.spots)
    for name, solver in solvers.items():
        yield attempted([f"{sizes.spots:,} spots by {name}"], fits, solver, *data)
