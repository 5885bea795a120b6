"""Constrained problems, beside SciPy's SLSQP, restarted, and its differential evolution.

A run is solved once it is feasible, with equalities within 1e-4, and at most 1e-4 above the best
known value. Every solver stops there. A value with its derivatives counts as one evaluation.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import optimize

import jocfpa
from benchmarks.support import constrained_problems as problems
from benchmarks.support.common import stored, table
from benchmarks.support.constrained_problems import Constrained
from benchmarks.support.peers import Finished

TOLERANCE = 1e-4
# Takes a seed and a budget. Returns whether it solved the problem, and the evaluations spent.
Run = Callable[[int, int], tuple[bool, int]]


def ours(problem: Constrained, **options: bool) -> Run:
    def run(seed: int, budget: int) -> tuple[bool, int]:
        result = jocfpa.ocfpa_solve(
            problem.fun,
            problem.lower,
            problem.upper,
            seed,
            method="adaptive",
            max_evals=budget,
            target=problem.optimum + TOLERANCE,
            constraints=problem.constraints,
            equalities=problem.equalities,
            equality_tol=TOLERANCE,
            **options,
        )
        return bool(result.status == jocfpa.Status.TARGET_REACHED), int(result.nfev)

    return run


def everything(problem: Constrained) -> Callable[[jax.Array], jax.Array]:
    """Stack the value and the inequalities. An equality makes two, so peers get its slack too."""

    def stacked(x: jax.Array) -> jax.Array:
        value, g, h = (jnp.ravel(jnp.asarray(f(x) if f else [])) for f in problem[4:])
        return jnp.concatenate([value, g, h - TOLERANCE, -h - TOLERANCE])

    return stacked


def solves(problem: Constrained, rows: NDArray) -> bool:
    good = rows[..., 0] <= problem.optimum + TOLERANCE
    return bool((good & (rows[..., 1:] <= 0).all(axis=-1)).any())


def slsqp(problem: Constrained) -> Run:
    """With exact derivatives, in the unit cube, and aiming 1e-9 inside so that it ends feasible.

    Steep functions make it stop early, so each is divided by its slope at the start, if above 1.
    """
    stacked, width = everything(problem), problem.upper - problem.lower

    @jax.jit
    def linearized(share: jax.Array) -> jax.Array:
        x = problem.lower + width * share
        return jnp.column_stack([stacked(x), jax.jacfwd(stacked)(x) * width])

    def run(seed: int, budget: int) -> tuple[bool, int]:
        spent, solved, point, known = 0, False, None, np.zeros(0)

        def at(share: NDArray) -> NDArray:
            nonlocal spent, solved, point, known
            if share.tobytes() != point:
                if solved or spent >= budget:
                    raise Finished
                point, known, spent = share.tobytes(), np.asarray(linearized(share)), spent + 1
                solved = solves(problem, known[:, 0])
            return known

        def scaled(share: NDArray) -> NDArray:
            rows = at(share).copy()
            rows[1:, 0] += 1e-9
            return rows / slopes

        rng = np.random.default_rng(seed)
        limits = {"fun": lambda x: -scaled(x)[1:, 0], "jac": lambda x: -scaled(x)[1:, 1:]}
        with contextlib.suppress(Finished):
            while True:
                start = rng.uniform(size=len(width))
                slopes = np.fmax(np.abs(at(start)[:, 1:]).max(axis=1, keepdims=True), 1)
                optimize.minimize(
                    lambda x: (scaled(x)[0, 0], scaled(x)[0, 1:]),
                    start,
                    jac=True,
                    method="SLSQP",
                    bounds=optimize.Bounds(0, 1),
                    constraints=limits | {"type": "ineq"},
                    options={"maxiter": 200, "ftol": 1e-13},
                )
        return solved, spent

    return run


def scipy_de(problem: Constrained) -> Run:
    batch, members = jax.jit(jax.vmap(everything(problem))), 15 * len(problem.lower)

    def on_columns(x: NDArray) -> NDArray:
        rows = np.atleast_2d(x.T)  # padding spares a compilation for each count
        values = np.asarray(batch(np.resize(rows, (members, rows.shape[1]))))[: len(rows)]
        return np.fmin(values, np.inf).T

    def run(seed: int, budget: int) -> tuple[bool, int]:
        rng, spent, solved = np.random.default_rng(seed), 0, False
        while not solved and spent + 2 * members <= budget:
            result = optimize.differential_evolution(
                lambda x: on_columns(x)[0],
                optimize.Bounds(problem.lower, problem.upper),
                constraints=optimize.NonlinearConstraint(lambda x: on_columns(x)[1:], -np.inf, 0),
                maxiter=(budget - spent) // members - 1,
                callback=lambda intermediate_result: solves(
                    problem, on_columns(intermediate_result.x).T
                ),
                tol=1e-12,
                polish=False,
                updating="deferred",
                vectorized=True,
                rng=rng,
            )
            spent += (result.nit + 1) * members
            solved = solves(problem, on_columns(result.x).T)
        return solved, spent

    return run


SOLVERS: dict[str, Callable[[Constrained], Run]] = {
    "adaptive": ours,
    "adaptive, polish": partial(ours, polish=True),
    "SLSQP": slsqp,
    "SciPy DE": scipy_de,
}


def measure(solver: str, problem: Constrained, budget: int, seeds: range) -> list[list[float]]:
    """Return a row for each seed: solved, evaluations, and seconds without compilation."""
    run, rows = SOLVERS[solver](problem), []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy's, of NaN and of steps beyond the bounds
        run(0, 30 * len(problem.lower))
        for seed in seeds:
            start = time.perf_counter()
            rows.append([*run(seed, budget), time.perf_counter() - start])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["cec_2006", "smooth", "equilibrium"])
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--only", nargs="+", help="these problems alone")
    parser.add_argument("--budget", type=int, default=10_000, help="per variable")
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 105], help="first and end")
    parser.add_argument("--factor", type=float, help="multiply the first inequality by this")
    parser.add_argument("--runs", type=Path, default=Path("runs/constrained"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    suite = [p for p in getattr(problems, options.suite)() if p.name in (options.only or [p.name])]
    if options.factor:
        scaled = partial(problems.with_first_inequality_times, options.factor)
        suite = [scaled(problem) for problem in suite if problem.constraints]
    seeds = range(*options.seeds)

    def part(solver: str, problem: Constrained) -> NDArray:
        name = "-".join(map(str, [problem.name, solver, options.factor, *options.seeds]))
        compute = partial(measure, solver, problem, options.budget * len(problem.lower), seeds)
        return stored(options.runs / f"{name}-{options.budget}.npy", compute)

    found = np.array([[part(solver, problem) for solver in options.solvers] for problem in suite])
    solved, spent, seconds = np.moveaxis(found, -1, 0)  # (problems, solvers, seeds) each
    early = solved * (spent <= 1000 * np.array([len(p.lower) for p in suite])[:, None, None])
    rows = [
        [p.name, *(f"{s.sum():.0f} ({np.median(n):,.0f})" for s, n in zip(*both, strict=True))]
        for p, *both in zip(suite, solved, spent, strict=True)
    ]
    print(table(["Solved (median evaluations)", *options.solvers], rows))
    equal = np.array([problem.equalities is not None for problem in suite])
    totals = {"Solved": solved, "With equalities": solved[equal], "Within 1,000·D": early}
    rows = [
        [title, *(f"{runs.sum():.0f} of {runs.size}" for runs in cells.swapaxes(0, 1))]
        for title, cells in totals.items()
    ]
    rows.append(["Seconds, all runs", *(f"{t:.1f}" for t in seconds.sum(axis=(0, 2)))])
    print(table(["", *options.solvers], rows))


if __name__ == "__main__":
    main()
