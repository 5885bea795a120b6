"""Real problems, beside SciPy's differential evolution with the same budget."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import optimize

import jocfpa
from benchmarks.support import datasets
from benchmarks.support.common import stored, table
from jocfpa.problems import Problem
from jocfpa.problems.design import DESIGNS


class Case(NamedTuple):
    name: str
    problem: Problem
    solved_at: float
    variants: dict[str, dict[str, Any]]  # our options, by the name of their row
    budget: int | None = None


PAPER = {"ocfpa": {"method": "ocfpa"}}
ADAPTIVE = {"adaptive": {"method": "adaptive"}}
POLISHED = {"adaptive, polish": {"method": "adaptive", "polish": True}}


def solar(data: Path) -> Iterator[Case]:
    for name in datasets.SOLAR:
        fit = datasets.solar(data, name)
        stops = {"adaptive, tol": {"method": "adaptive", "tol": 1e-8, "max_evals": 500_000}}
        yield Case(name, fit.summed(), fit.solved_at, PAPER | ADAPTIVE | stops, 50_000)


def design(_: Path) -> Iterator[Case]:
    for name, problem in DESIGNS.items():
        yield Case(name, problem, problem.optimum * (1 + 1e-4), ADAPTIVE)


def clusters(_: Path) -> Iterator[Case]:
    for atoms in (13, 19, 38):
        problem = jocfpa.problems.get("lennard_jones", 3 * atoms)
        solved_at = problem.optimum + 1e-5
        # The target saves time only: a run that has reached it is solved.
        variants = {name: options | {"target": solved_at} for name, options in POLISHED.items()}
        yield Case(f"{atoms} atoms", problem, solved_at, variants)


SUITES: dict[str, Callable[[Path], Iterator[Case]]] = {
    suite.__name__: suite for suite in (solar, design, clusters)
}


def ours(problem: Problem, budget: int, seeds: int, options: dict[str, Any]) -> NDArray:
    """Return each seed's best feasible value, and its evaluations."""

    def solve(key: jax.Array) -> jax.Array:
        box = problem.lower, problem.upper
        own = {"max_evals": budget} | problem.options | options
        result = jocfpa.ocfpa_solve(problem.fun, *box, key, **own)
        return jnp.array([jnp.where(result.success, result.fun, jnp.inf), result.nfev])

    return np.asarray(jax.lax.map(solve, 100 + jnp.arange(seeds)))


def scipy_de(problem: Problem, budget: int, seeds: int) -> list[optimize.OptimizeResult]:
    """Run SciPy's DE with its own constraint handling, restarting it until the budget is spent."""

    def on_columns(fun: Callable) -> Callable[[NDArray], NDArray]:
        batch = jax.jit(jax.vmap(fun))

        def call(x: NDArray) -> NDArray:
            rows = np.atleast_2d(x.T)
            # SciPy leaves out infeasible members; padding spares a compilation for each count.
            values = np.asarray(batch(np.resize(rows, (members, rows.shape[1]))))[: len(rows)]
            return np.where(np.isnan(values), np.inf, values).T

        return call

    members = 15 * len(problem.lower)
    fun, options = on_columns(problem.fun), {"updating": "deferred", "vectorized": True}
    options |= {"tol": 1e-12, "polish": False, "integrality": problem.integer}
    if problem.constraints is not None:
        options["constraints"] = optimize.NonlinearConstraint(
            on_columns(problem.constraints), -np.inf, 0
        )

    def run(rng: np.random.Generator) -> optimize.OptimizeResult:
        best, generations = optimize.OptimizeResult(fun=np.inf), budget // members
        while generations > 1:
            bounds = optimize.Bounds(problem.lower, problem.upper)
            result = optimize.differential_evolution(
                fun, bounds, maxiter=generations - 1, rng=rng, **options
            )
            generations -= result.nit + 1
            if not result.get("constr_violation") and result.fun < best.fun:
                best = result
        return best

    with np.errstate(all="ignore"):
        return [run(np.random.default_rng(seed)) for seed in range(seeds)]


def values_of(case: Case, options: argparse.Namespace) -> dict[str, NDArray]:
    budget = case.budget or 10_000 * len(case.problem.lower)

    def part(solver: str, run: Callable, seeds: int, *more: Any) -> NDArray:
        path = options.runs / f"{case.name}-{solver}-{seeds}.npy"
        return stored(path, lambda: run(case.problem, budget, seeds, *more))

    found = {name: part(name, ours, options.seeds, own) for name, own in case.variants.items()}
    if options.peer_seeds:
        found["SciPy DE"] = part(
            "SciPy DE", lambda *call: [(r.fun, budget) for r in scipy_de(*call)], options.peer_seeds
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=list(SUITES))
    parser.add_argument("--data", type=Path, help="the folder that holds solar/")
    parser.add_argument("--only", nargs="+", help="these problems alone")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--peer-seeds", type=int, default=5)
    parser.add_argument("--runs", type=Path, default=Path("runs/real"), help="finished parts")
    options = parser.parse_args()
    if options.suite == "solar" and not (options.data and options.data.is_dir()):
        parser.error(f"{options.suite} needs --data, a folder that holds {options.suite}/")
    jax.config.update("jax_enable_x64", True)

    rows = []
    for case in SUITES[options.suite](options.data):
        if options.only and case.name not in options.only:
            continue
        for solver, runs in values_of(case, options).items():
            values, spent = runs.T
            solved = f"{(values <= case.solved_at).sum()}/{len(values)}"
            figures = (f"{v:.7g}" for v in (case.problem.optimum, values.min(), np.median(values)))
            rows.append([case.name, solver, solved, *figures, f"{np.median(spent):,.0f}"])
    print(table(["Problem", "Solver", "Solved", "Best known", "Best", "Median", "Spent"], rows))
    if any("polish" in row[1] for row in rows):
        print("Under polish, a value with its gradient counts as one evaluation.")


if __name__ == "__main__":
    main()
