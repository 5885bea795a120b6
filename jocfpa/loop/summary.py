"""A state in the user's terms."""

import jax.numpy as jnp

from jocfpa.loop.solver import Steps
from jocfpa.loop.state import State
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.ranking import feasible_value
from jocfpa.result import Result
from jocfpa.shapes import Flag, Points
from jocfpa.status import Status


def summarize(
    steps: Steps, state: State, endings: dict[Status, Flag], population: Points
) -> Result:
    """Describe a state. ``endings`` say which of the solver's own reasons to stop hold."""
    problem, best = steps.problem, state.best
    space, value = problem.space, best.score.value
    violation = jnp.zeros_like(value) if best.score.violation is None else best.score.violation
    escapes = space.escapes(best.point) & (feasible_value(best.score) < jnp.inf)
    verdicts = {
        Status.INVALID_INPUT: ~problem.valid,
        Status.UNBOUNDED: steps.unbounded(state) | escapes,
        Status.TARGET_REACHED: steps.reached_target(state),
        **endings,
        Status.NO_FINITE_VALUE: value == jnp.inf,
        Status.INFEASIBLE: violation > 0,
    }
    sign = problem.sign.astype(value.dtype)
    shape = state.signature.size, len(best.point)
    return Result(
        x=space.layout.unflatten(space.decode(best.point)),
        fun=sign * value,
        nfev=state.clock.nfev,
        nit=state.clock.nit,
        status=first_that_holds(verdicts, Status.BUDGET_USED),
        success=problem.valid & jnp.isfinite(feasible_value(best.score)) & ~escapes,
        violation=violation,
        population=space.layout.unflatten(jnp.broadcast_to(space.decode(population), shape)),
        history=sign * state.history,
        state=state,
    )
