"""``ocfpa_fit`` on measured data, beside local least-squares solvers from random starts.

A peer gets the same budget, and stops early once it has the published answer, which ``ocfpa_fit``
is not told, unless as its target. Residuals with their Jacobian count as one evaluation, and a
difference point as one. NLSQ is not in the ``bench`` extra, since it brings a hundred packages.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

import jocfpa
from benchmarks.support import datasets
from benchmarks.support.common import hardware, stored, table
from benchmarks.support.datasets import Fitting

# Takes a seed and a budget. Returns the sum of squares, the evaluations, and the largest relative
# error of a standard error.
Run = Callable[[int, int], tuple[float, int, float]]
# Takes a start in the unit cube and a budget. Returns the sum of squares and the evaluations.
Descent = Callable[[NDArray, int], tuple[float, int]]


def ours(problem: Fitting, **options: Any) -> Run:
    def run(seed: int, budget: int) -> tuple[float, int, float]:
        call = problem.residuals, problem.lower, problem.upper, seed
        fit = jocfpa.ocfpa_fit(*call, max_evals=budget, log_scale=problem.log_scale, **options)
        miss = np.nan
        if problem.stderr is not None:  # sorted, since the terms of a model may change places
            miss = np.abs(np.sort(fit.stderr) / np.sort(problem.stderr) - 1).max()
        return float(fit.fun), int(fit.nfev), miss

    return run


def unbounded(problem: Fitting) -> Run:
    endless = np.full_like(problem.upper, np.inf)
    return ours(problem._replace(lower=-endless, upper=endless), x0=problem.start)


def by_differences(problem: Fitting) -> Run:
    """Forward mode is refused, as for a black box. A Jacobian then takes D + 1 evaluations."""
    opaque = jax.custom_vjp(lambda x: x)
    opaque.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    run = ours(problem._replace(residuals=lambda x: problem.residuals(opaque(x))))
    return lambda seed, budget: run(seed, budget * (len(problem.lower) + 1))


def in_unit_cube(problem: Fitting) -> Callable[[jax.Array], jax.Array]:
    logged = np.full(len(problem.lower), False if problem.log_scale is None else problem.log_scale)
    bounds = np.stack([problem.lower, problem.upper]).astype(float)
    lower, upper = np.log(bounds, out=bounds, where=logged)

    def residuals(share: jax.Array) -> jax.Array:
        x = lower + (upper - lower) * share
        found = problem.residuals(jnp.where(logged, jnp.exp(jnp.where(logged, x, 0)), x))
        return jnp.append(found.real, found.imag) if jnp.iscomplexobj(found) else found

    return residuals


def scipy_descent(problem: Fitting) -> Descent:
    """With JAX's Jacobian, or with differences where forward mode is refused."""
    residuals, dim = jax.jit(in_unit_cube(problem)), len(problem.lower)
    jacobian, options = jax.jit(jax.jacfwd(residuals)), {"bounds": (0, 1), "x_scale": "jac"}
    try:
        jax.eval_shape(jacobian, problem.lower)
        options |= {"jac": lambda x: np.array(jacobian(x)), "ftol": 1e-12, "xtol": 1e-15}
        options |= {"gtol": None}
    except TypeError:
        options |= {"x_scale": 1.0}

    def descend(start: NDArray, budget: int) -> tuple[float, int]:
        calls, limit = [], min(budget, 100 * dim)
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # it met a NaN
            found = least_squares(
                lambda x: calls.append(0) or np.array(residuals(x)),
                start,
                max_nfev=limit,
                **options,
            )
            return 2 * found.cost, len(calls)
        return np.inf, len(calls)

    return descend


def nlsq_descent(problem: Fitting) -> Descent:
    import nlsq

    residuals, solver = jax.jit(in_unit_cube(problem)), nlsq.LeastSquares()
    options = {"bounds": (0, 1), "x_scale": "jac", "ftol": 1e-12, "xtol": 1e-15, "gtol": None}

    def descend(start: NDArray, budget: int) -> tuple[float, int]:
        limit = min(budget, 100 * len(start))
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            found = solver.least_squares(residuals, start, max_nfev=limit, **options)
            return 2 * float(found.cost), int(found.nfev)
        return np.inf, 1

    return descend


def optimistix_descent(problem: Fitting) -> Descent:
    """It takes no bounds, so a sine maps its variables into the box."""
    import optimistix

    residuals, solver = in_unit_cube(problem), optimistix.LevenbergMarquardt(1e-12, 1e-14)

    def mapped(angles: jax.Array, _: None) -> jax.Array:
        return residuals((1 + jnp.sin(angles)) / 2)

    @jax.jit
    def solve(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        options = {"max_steps": 100 * len(start), "throw": False}
        found = optimistix.least_squares(mapped, solver, jnp.arcsin(2 * start - 1), **options)
        return (mapped(found.value, None) ** 2).sum(), found.stats["num_steps"]

    return lambda start, _: tuple(part.item() for part in solve(start))


def restarted(make: Callable[[Fitting], Descent], problem: Fitting) -> Run:
    descend = make(problem)

    def run(seed: int, budget: int) -> tuple[float, int, float]:
        rng, best, spent = np.random.default_rng(seed), np.inf, 0
        while spent < budget and best > problem.solved_at:
            value, cost = descend(rng.uniform(size=len(problem.lower)), budget - spent)
            best, spent = np.fmin(best, value), spent + max(cost, 1)
        return best, spent, np.nan

    return run


SOLVERS: dict[str, Callable[[Fitting], Run]] = {
    "ocfpa_fit": ours,
    "least_squares": partial(restarted, scipy_descent),
    "Optimistix": partial(restarted, optimistix_descent),
    "NLSQ": partial(restarted, nlsq_descent),
    "ocfpa_fit, target": lambda problem: ours(problem, target=problem.solved_at),
    "ocfpa_fit, no bounds": unbounded,
    "ocfpa_fit, differences": by_differences,
}


def measure(solver: str, problem: Fitting, budget: int, seeds: range) -> list[list[float]]:
    """Return a row for each seed, which ends with its seconds. The first includes compilation."""
    start = time.perf_counter()
    run, rows = SOLVERS[solver](problem), []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for seed in seeds:
            rows.append([*run(seed, budget), time.perf_counter() - start])
            start += rows[-1][-1]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["nist", "solar", "stat5", "battery", "orbits"])
    parser.add_argument("--data", type=Path, required=True, help="the folder of measured data")
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS)[:3])
    parser.add_argument("--only", nargs="+", help="these problems alone")
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 130], help="first and end")
    parser.add_argument("--runs", type=Path, default=Path("runs/fits"), help="finished parts")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    suite, rows, seconds = options.suite, [], dict.fromkeys(options.solvers, 0.0)
    for name in options.only or {
        "nist": datasets.NIST,
        "solar": datasets.SOLAR,
        "orbits": datasets.ORBITS,
    }.get(suite, [suite]):
        problem = getattr(datasets, suite)(options.data, *[name] * (name != suite))
        budget = 1000 * len(problem.lower) if suite == "nist" else 10_000
        budget *= len(problem.lower) if suite == "orbits" else 1
        for solver in options.solvers:
            compute = partial(measure, solver, problem, budget, range(*options.seeds))
            part = "-".join(map(str, [name, solver, *options.seeds]))
            values, spent, misses, times = stored(options.runs / f"{part}.npy", compute).T
            solved = values <= problem.solved_at
            miss = f"{np.median(misses[solved]):.0e}" if solved.any() else "nan"
            cells = f"{solved.sum()}/{len(solved)}", f"{np.median(spent):,.0f}", miss
            rows.append([name, solver, *cells, f"{times[0]:.1f}", f"{times[1:].mean():.3f}"])
            seconds[solver] += times.sum()
    header = [
        "Problem",
        "Solver",
        "Solved",
        "Evaluations",
        "Error of stderr",
        "First, s",
        "Next, s",
    ]
    print(hardware(), table(header, rows).replace("nan", "–"), sep="\n\n")
    print(*(f"{solver}: {total:.0f} s in all" for solver, total in seconds.items()), sep="\n")


if __name__ == "__main__":
    main()
