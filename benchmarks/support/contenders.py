"""The contenders of the speed benchmark, each in its fastest fair form.

The JAX ones run as one jitted loop, vmapped over seeds, and record nothing along the way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jocfpa

HALF_WIDTH = 100.0


class Task(NamedTuple):
    """One problem, on the box ±100. Ours, evosax's and the objective alone take any ``box``."""

    fun: Callable[[Any], Any]  # takes (..., D), in NumPy or JAX
    dim: int
    members: int | None  # None: each contender's own default
    dtype: Any
    target: float | None = None
    box: tuple[Any, Any] = (-HALF_WIDTH, HALF_WIDTH)

    @property
    def bounds(self) -> list[np.ndarray]:
        return [np.full(self.dim, bound, self.dtype) for bound in self.box]


# Takes a seed and a budget; returns the best value and the evaluations spent.
Run = Callable[[Array, Array], tuple[Any, Any]]


def objective_alone(task: Task) -> Run:
    """Evaluate one population again and again, nudged so that no evaluation can be skipped."""

    def run(seed: Array, budget: Array) -> tuple[Array, Array]:
        points = _uniform(jax.random.key(seed), task, task.members)

        def step(i: Array, best: Array) -> Array:
            return jnp.minimum(best, task.fun(points + i.astype(task.dtype) * 1e-4))

        steps = budget // task.members
        best = lax.fori_loop(0, steps, step, jnp.full(task.members, jnp.inf, task.dtype))
        return best.min(), steps * task.members

    return run


def ours(settings: type, task: Task) -> Run:
    method = settings() if task.members is None else settings(pop_size=task.members)

    def run(seed: Array, budget: Array) -> tuple[Array, Array]:
        result = jocfpa.ocfpa_solve(
            task.fun, *task.bounds, seed, method=method, max_evals=budget, target=task.target
        )
        return result.fun, result.nfev

    return run


def evosax(name: str, task: Task) -> Run:
    from evosax import algorithms

    members = task.members or (4 + int(3 * np.log(task.dim)) if name == "CMA_ES" else 50)
    strategy = getattr(algorithms, name)(members, jnp.zeros(task.dim, task.dtype))
    params = strategy.default_params
    if name == "CMA_ES":
        params = params.replace(std_init=0.4 * HALF_WIDTH)

    def run(seed: Array, budget: Array) -> tuple[Array, Array]:
        key = jax.random.key(seed)
        points = _uniform(key, task, members)
        start = (points[0],) if name == "CMA_ES" else (points, task.fun(points))

        def unfinished(carry: tuple[Array, Any]) -> Array:
            fits = carry[0] + members <= budget
            return fits if task.target is None else fits & (carry[1].best_fitness > task.target)

        def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            spent, state = carry
            step_key = jax.random.fold_in(key, spent)
            points, state = strategy.ask(step_key, state, params)
            state, _ = strategy.tell(step_key, points, task.fun(points), state, params)
            return spent + members, state

        carry = 0 if name == "CMA_ES" else members, strategy.init(key, *start, params)
        spent, state = lax.while_loop(unfinished, step, carry)
        return state.best_fitness, spent

    return run


def mutax(task: Task) -> Run:
    """mutax's population is a multiple of D, so it gets the nearest one."""
    import mutax

    multiple = 15 if task.members is None else max(1, round(task.members / task.dim))
    bounds = np.tile(np.array([-HALF_WIDTH, HALF_WIDTH], task.dtype), (task.dim, 1))

    def run(seed: Array, budget: Array) -> tuple[Array, Array]:
        result = mutax.differential_evolution(
            lambda columns: task.fun(columns.T),
            bounds,
            key=jax.random.key(seed),
            maxiter=budget // (multiple * task.dim) - 1,
            popsize=multiple,
            tol=0,
            # It has no target, but stops by itself once its values agree this closely.
            atol=-1 if task.target is None else task.target / 100,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
        return result.fun, result.nfev

    return run


def scipy_de(task: Task) -> Run:
    from scipy.optimize import differential_evolution

    members = task.members or 15 * task.dim

    def run(seed: Array, budget: Array) -> tuple[float, int]:
        rng = np.random.default_rng(int(seed))
        result = differential_evolution(
            lambda columns: task.fun(columns.T),
            [(-HALF_WIDTH, HALF_WIDTH)] * task.dim,
            init=rng.uniform(-HALF_WIDTH, HALF_WIDTH, (members, task.dim)),
            maxiter=max(1, int(budget) // members - 1),
            callback=task.target
            and (lambda intermediate_result: intermediate_result.fun <= task.target),
            tol=0,
            atol=-1,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=rng,
        )
        return result.fun, (result.nit + 1) * members

    return run


def niapy_fpa(task: Task) -> Run:
    import niapy.task
    from niapy.algorithms.basic import FlowerPollinationAlgorithm
    from niapy.problems import Problem

    class Wrapped(Problem):
        def _evaluate(self, x: Any) -> float:
            return float(task.fun(x))

    def run(seed: Array, budget: Array) -> tuple[float, int]:
        problem = Wrapped(task.dim, -HALF_WIDTH, HALF_WIDTH)
        job = niapy.task.Task(problem, max_evals=int(budget), cutoff_value=task.target)
        _, best = FlowerPollinationAlgorithm(task.members or 20, seed=int(seed)).run(job)
        return best, job.evals

    return run


def _uniform(key: Array, task: Task, members: int) -> Array:
    return jax.random.uniform(key, (members, task.dim), task.dtype, *task.bounds)


COMPILED: dict[str, Callable[[Task], Run]] = {
    "objective alone": objective_alone,
    "ocfpa": partial(ours, jocfpa.OCFPA),
    "adaptive": partial(ours, jocfpa.AdaptiveOCFPA),
    "evosax DE": partial(evosax, "DifferentialEvolution"),
    "evosax PSO": partial(evosax, "PSO"),
    "evosax CMA_ES": partial(evosax, "CMA_ES"),
    "mutax": mutax,
}
ON_HOST: dict[str, Callable[[Task], Run]] = {"SciPy DE": scipy_de, "NiaPy FPA": niapy_fpa}
