"""Quality on BBOB's 24 functions: the share of 51 error targets that a run reaches."""

import argparse
from functools import partial
from pathlib import Path

import ioh
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

import jocfpa
from benchmarks.common import stored, table
from benchmarks.peers import PEERS, Metered, run_peer

TARGETS = np.logspace(2, -8, 51)
FUNCTIONS = range(1, 25)
OURS = ("adaptive", "ocfpa", "fpa")


def suite(dim: int, instances: list[int]) -> list[ioh.problem.BBOB]:
    return [ioh.get_problem(number, i, dim) for number in FUNCTIONS for i in instances]


def peer_errors(name: str, problems: list[ioh.problem.BBOB], budget: int) -> list[float]:
    errors = []
    for seed, problem in enumerate(problems, 1):
        # The target only saves time: past it, the score cannot rise.
        fun = Metered(problem, budget, problem.optimum.y + TARGETS[-1] / 2)
        best = run_peer(name, fun, problem.bounds.lb, problem.bounds.ub, seed)
        errors.append(best - problem.optimum.y)
    return errors


def our_errors(method: object, problems: list[ioh.problem.BBOB], budget: int) -> NDArray:
    """Run one vmapped solve, with a lane for each problem."""

    def on_host(points: NDArray) -> NDArray:  # (problems, batch, D)
        lanes = zip(problems, np.asarray(points), strict=True)
        return np.array([problem(batch) for problem, batch in lanes])

    def fun(x: jax.Array) -> jax.Array:
        value = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, value, x, vmap_method="expand_dims")

    def solve(key: jax.Array) -> jax.Array:
        box = problems[0].bounds
        return jocfpa.ocfpa_solve(fun, box.lb, box.ub, key, method=method, max_evals=budget).fun

    best = jax.vmap(solve)(jnp.arange(len(problems)))
    return np.asarray(best) - [problem.optimum.y for problem in problems]


def shares(errors: NDArray) -> NDArray:
    """Return each function's score, averaged over its instances."""
    return (errors[:, None] <= TARGETS).reshape(len(FUNCTIONS), -1).mean(axis=1)


def main() -> None:
    from benchmarks.ablations import ABLATIONS

    methods = {name: name for name in OURS} | ABLATIONS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--budgets", type=int, nargs="+", default=[100, 1000, 10_000], help="per D")
    parser.add_argument("--solvers", nargs="+", default=[*OURS, *PEERS], choices=[*methods, *PEERS])
    parser.add_argument(
        "--repeats", type=int, default=3, help="our runs per instance; peers make 1"
    )
    parser.add_argument("--ablation", action="store_true", help="the adaptive method's variants")
    parser.add_argument("--runs", type=Path, default=Path("runs/bbob"), help="finished parts")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    names = ["adaptive", *ABLATIONS] if options.ablation else options.solvers
    scores = {}
    for name in names:
        run = partial(peer_errors, name) if name in PEERS else partial(our_errors, methods[name])
        instances = options.instances * (1 if name in PEERS else options.repeats)
        problems = suite(options.dim, instances)
        for budget in options.budgets:
            part = "-".join(map(str, [name, options.dim, budget, *instances]))
            compute = partial(run, problems, budget * options.dim)
            scores[name, budget] = shares(stored(options.runs / f"{part}.npy", compute))

    rows = [[n, *(f"{scores[n, b].mean():.3f}" for b in options.budgets)] for n in names]
    print(table([f"D = {options.dim}", *(f"{b}·D" for b in options.budgets)], rows))
    last = options.budgets[-1]
    rows = [[f"f{f}", *(f"{scores[n, last][f - 1]:.2f}" for n in names)] for f in FUNCTIONS]
    print(table([f"{last}·D", *names], rows))


if __name__ == "__main__":
    main()
