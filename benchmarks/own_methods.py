"""What a user's own method costs: the paper's formulas as operators, and evosax's algorithms."""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import stats

import jocfpa
from benchmarks.support.common import hardware, interleaved, table
from jocfpa.problems import Problem

MEMBERS, TIMED_SEEDS, TIMED_BUDGET = 20, 8, 200_000
TIMED = [("sphere", 5), ("sphere", 30), ("rastrigin", 30)]
SOLVED = ["sphere", "rosenbrock", "rastrigin", "ackley"]


def global_move(key: Array, flowers: Any) -> Array:
    return flowers.x + 0.1 * jocfpa.levy(key, flowers.x.shape) * (flowers.best - flowers.x)


def local_move(key: Array, flowers: Any) -> Array:
    x, size, keys = flowers.x, len(flowers.x), jax.random.split(key, 3)
    j = jax.random.randint(keys[0], (size,), 0, size)
    k = (j + jax.random.randint(keys[1], (size,), 1, size)) % size
    return x + jax.random.uniform(keys[2], x.shape) * (x[j] - x[k])


AS_OPERATORS = jocfpa.OCFPA(
    global_move=global_move,
    local_move=local_move,
    catfish_move=lambda _, flowers: flowers.lower + flowers.upper - flowers.x,
    repair=lambda _, flowers, trials: jnp.clip(trials, flowers.lower, flowers.upper),
)


def finals(problem: Problem, method: Any, seeds: int, budget: int) -> Array:
    call = partial(jocfpa.ocfpa_solve, problem.fun, problem.lower, problem.upper, method=method)
    return jax.vmap(partial(call, max_evals=budget))(jnp.arange(seeds)).fun


def own_loop(problem: Problem, algorithm: Any, budget: int, key: Array) -> Array:
    """Run evosax's loop in the problem's units, clipped to the box, with σ a tenth of its width."""
    params, evaluate = algorithm.default_params, jax.vmap(problem.fun)
    keys = jax.random.split(key, (budget // MEMBERS, 2))
    box = problem.lower, problem.upper
    x = jax.random.uniform(keys[0, 0], (MEMBERS, len(box[0])), float, *box)
    values = evaluate(x)
    if hasattr(params, "std_init"):
        params = params.replace(std_init=(box[1] - box[0])[0] / 10)
        state = algorithm.init(keys[0, 1], x[values.argmin()], params)
    else:
        state = algorithm.init(keys[0, 1], x, values, params)

    def generation(state: Any, keys: Array) -> tuple[Any, None]:
        x, state = algorithm.ask(keys[0], state, params)
        x = jnp.clip(x, *box)
        return algorithm.tell(keys[1], x, evaluate(x), state, params)[0], None

    return lax.scan(generation, state, keys[1:])[0].best_fitness


def operator_rows(seeds: int) -> list[list[str]]:
    rows = []
    for name, dim in TIMED:
        problem = jocfpa.problems.get(name, dim, shift=1)
        runs = {m: partial(finals, problem, m) for m in (jocfpa.OCFPA(), AS_OPERATORS)}
        values = [np.asarray(run(seeds, 1000 * dim)) for run in runs.values()]
        calls = {m.name: partial(run, TIMED_SEEDS, TIMED_BUDGET) for m, run in runs.items()}
        usual, own = interleaved(calls, 9).values()
        medians = (f"{np.median(v):.2g}" for v in values)
        p_value = stats.mannwhitneyu(*values).pvalue
        rows.append([f"{name}, D = {dim}", *medians, f"{p_value:.2f}", f"{own / usual:.2f}"])
    return rows


def evosax_rows(seeds: int, dim: int = 10, budget: int = 10_000) -> list[list[str]]:
    from evosax.algorithms import CMA_ES, PSO, DifferentialEvolution

    rows = []
    for name in SOLVED:
        problem, cells = jocfpa.problems.get(name, dim, shift=1), []
        for kind in (PSO, DifferentialEvolution, CMA_ES):
            algorithm, keys = (
                kind(MEMBERS, jnp.zeros(dim)),
                jax.random.split(jax.random.key(0), seeds),
            )
            theirs = jax.jit(jax.vmap(partial(own_loop, problem, algorithm, budget)))(keys)
            ours = finals(problem, algorithm, seeds, budget)
            cells.append(f"{np.median(ours):.2g} / {np.median(theirs):.2g}")
        rows.append([name, *cells])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    print(hardware(), end="\n\n")
    print(table(["Problem", "Built in", "As operators", "p", "Time"], operator_rows(seeds)))
    print(table(["Here / in evosax's loop", "PSO", "DE", "CMA-ES"], evosax_rows(seeds)))


if __name__ == "__main__":
    main()
