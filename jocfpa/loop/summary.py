"""A state in the user's terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.loop.state import State
from jocfpa.numerics.ranking import feasible_value
from jocfpa.result import Result, Status
from jocfpa.solvers.search import Search


class Verdicts(NamedTuple):
    unfinished: Array
    converged: Array


def summarize(
    search: Search, state: State, ending: Verdicts, population: Array | None = None
) -> Result:
    """Describe a state in the user's terms. ``population`` is one point, in the method's place."""
    plan, best = search.plan, state.best
    space, value = plan.space, best.score.value
    violation = jnp.zeros_like(value) if best.score.violation is None else best.score.violation
    escapes = space.escapes(best.point) & (feasible_value(best.score) < jnp.inf)
    verdicts = {
        Status.INVALID_INPUT: ~plan.valid,
        Status.UNBOUNDED: search.unbounded(state) | escapes,
        Status.TARGET_REACHED: search.reached_target(state),
        Status.CONVERGED: ending.converged,
        Status.PAUSED: ending.unfinished,
        Status.NO_FINITE_VALUE: value == jnp.inf,
        Status.INFEASIBLE: violation > 0,
    }
    status = jnp.int32(Status.BUDGET_USED)
    for code, applies in reversed(verdicts.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    sign = plan.goal.sign.astype(value.dtype)
    if population is None:
        population = search.algorithm.population(state.method)
    population = jnp.broadcast_to(space.decode(population), (plan.method.pop_size, len(best.point)))
    return Result(
        x=space.layout.unflatten(space.decode(best.point[None])[0]),
        fun=sign * value,
        nfev=state.clock.nfev,
        nit=state.clock.nit,
        status=status,
        success=plan.valid & jnp.isfinite(feasible_value(best.score)) & ~escapes,
        violation=violation,
        population=space.layout.unflatten(population),
        history=sign * state.history,
        state=state,
    )
