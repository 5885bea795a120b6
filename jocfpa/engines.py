"""Which engine a problem gets, and a whole stretch of its run as one pure function."""

import dataclasses

from jax import Array

from jocfpa.loop import lanes, loop
from jocfpa.loop.solver import Engine, Searching
from jocfpa.loop.state import State
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan, Request
from jocfpa.result import Fit, Result
from jocfpa.solvers.fit.solver import Fitting
from jocfpa.solvers.polish import Polished
from jocfpa.stats.intervals import intervals_of


def engine_for(plan: Plan, objective: Objective, given: int) -> Engine:
    """``given`` is the number of the user's starting points."""
    options = objective.options
    if options.fit:
        return Fitting(plan, objective, given)
    # Under noise a descent would follow the noise, and spoil the adaptive method's estimate.
    if options.polish is False or (options.stochastic and plan.method.descends):
        return Searching(plan, objective, given)
    return Polished(plan, objective, given)


def begun(objective: Objective, request: Request) -> State:
    return loop.begin(engine_for(request.plan, objective, len(request.x0)), request)


def advanced(objective: Objective, plan: Plan, state: State, pause_at: Array) -> Result:
    state, unfinished = lanes.advance(engine_for, lanes.Job(plan, objective, state, pause_at))
    result = engine_for(plan, objective, len(state.x0)).result(state, unfinished)
    if not isinstance(result, Fit) or objective.options.intervals is None:
        return result
    profile = lanes.in_turn_if_faster(intervals_of, objective)
    intervals = profile(objective, plan, state, result.spread, result.success & ~unfinished)
    return dataclasses.replace(result, intervals=intervals)
