"""``ocfpa_pareto`` beside pymoo's NSGA-II and SMS-EMOA: hypervolume and warm time.

All have 100 points and 20,000 evaluations. The hypervolume is taken after scaling each objective to
the range of the best front known, which is the union of all runs, with the reference point at 1.1.
The WFG problems and bbob-biobj are not written in JAX, so we call them through ``black_box``.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

import jocfpa
from benchmarks.support.common import hardware, stored, table

POINTS, BUDGET = 100, 20_000
TUNED = ["zdt1", "zdt4", "dtlz2", "dtlz1", "wfg4", "welded_beam", "bbob-biobj 2", "bbob-biobj 31"]
HELD_OUT = ["zdt2", "zdt3", "zdt6", "dtlz3", "dtlz4", "dtlz7", "wfg6", "wfg7", "wfg9", "carside"]
HELD_OUT += [f"bbob-biobj {number}" for number in (1, 11, 20, 28, 41, 46)]


def problem_named(name: str) -> Any:
    from pymoo.core.problem import Problem
    from pymoo.problems import get_problem

    if not name.startswith("bbob"):
        return get_problem(
            name,
            **{"n_var": 10, "n_obj": 2 if name in ("wfg4", "wfg6") else 3} if "wfg" in name else {},
        )
    import cocoex

    suite = cocoex.Suite(
        "bbob-biobj", "instances:1", f"dimensions:10 function_indices:{name.split()[1]}"
    )
    function = suite[0]

    class Coco(Problem):
        def _evaluate(self, x: NDArray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"], self.suite = np.array([function(row) for row in x]), suite

    return Coco(n_var=10, n_obj=2, xl=-5, xu=5)


def in_jax(problem: Any, name: str) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    """Trace pymoo's own definition, if it is written for that."""
    import pymoo.gradient

    if name.startswith(("wfg", "bbob")):
        return jocfpa.black_box(
            lambda x: problem.evaluate(x, return_values_of=["F"]), vectorized=True
        ), None

    def part(which: str, x: jax.Array) -> jax.Array:
        pymoo.gradient.activate("jax")
        try:
            problem._evaluate(x[None], out := {})
        finally:
            pymoo.gradient.deactivate()
        return jnp.ravel(jnp.asarray(out[which]))

    return jax.jit(partial(part, "F")), jax.jit(
        partial(part, "G")
    ) if problem.n_ieq_constr else None


def runs_of(solver: str, name: str, seeds: int) -> NDArray:
    """Return (seeds, POINTS + 1, objectives): each front, padded with NaN, and then its seconds."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.sms import SMSEMOA
    from pymoo.optimize import minimize

    problem = problem_named(name)
    if solver == "ours":
        fun, constraints = in_jax(problem, name)

        def run(seed: int) -> NDArray:
            return np.asarray(
                jocfpa.ocfpa_pareto(
                    fun, problem.xl, problem.xu, seed, constraints=constraints, max_evals=BUDGET
                ).fun
            )

        run(0)
    else:

        def run(seed: int) -> NDArray:
            algorithm = {"NSGA-II": NSGA2, "SMS-EMOA": SMSEMOA}[solver](pop_size=POINTS)
            return minimize(problem, algorithm, ("n_eval", BUDGET), seed=seed).F

    rows = np.full((seeds, POINTS + 1, problem.n_obj), np.nan)
    for seed in range(seeds):
        start = time.perf_counter()
        front = run(seed)
        rows[seed, : len(front)], rows[seed, -1] = front, time.perf_counter() - start
    return rows


def hypervolumes(runs: dict[str, NDArray]) -> dict[str, float]:
    from pymoo.indicators.hv import HV
    from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

    fronts = {name: [f[~np.isnan(f[:, 0])] for f in rows[:, :-1]] for name, rows in runs.items()}
    union = np.concatenate([front for own in fronts.values() for front in own])
    union = union[NonDominatedSorting().do(union, only_non_dominated_front=True)]
    # A few undominated points lie far out, being best in one objective by a rounding error.
    low, high = union.min(axis=0), np.quantile(union, 0.99, axis=0)
    measure = HV(ref_point=np.full(len(low), 1.1))
    return {
        name: np.median([measure((f - low) / (high - low)) for f in own])
        for name, own in fronts.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=HELD_OUT, help=f"tuned on: {TUNED}")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--runs", type=Path, default=Path("runs/pareto"), help="the peers' finished parts"
    )
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    for name in options.problems:
        runs = {"ours": runs_of("ours", name, options.seeds)}
        for peer in ("NSGA-II", "SMS-EMOA"):
            runs[peer] = stored(
                options.runs / f"{name}-{peer}-{options.seeds}.npy",
                partial(runs_of, peer, name, options.seeds),
            )
        volumes, times = (
            hypervolumes(runs),
            {solver: np.median(r[:, -1, 0]) for solver, r in runs.items()},
        )
        better = max(list(volumes)[1:], key=volumes.__getitem__)
        rows.append(
            [
                name,
                *(f"{v:.4f}" for v in volumes.values()),
                f"{1e3 * times['ours']:.0f}",
                f"{times[better] / times['ours']:.0f}",
            ]
        )
    header = [
        "Median hypervolume",
        "ours",
        "NSGA-II",
        "SMS-EMOA",
        "Our ms",
        "Times sooner than the better",
    ]
    print(hardware(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
