"""A fit's result: its status, errors, intervals and minima."""

import dataclasses
from functools import partial
from typing import cast

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluation
from jocfpa.local.least_squares import FitDescent
from jocfpa.loop.blocks import in_blocks, lanes_that_fit
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.ranking import feasible_value
from jocfpa.result import Fit, Intervals, Minima, Uncertainty
from jocfpa.shapes import Flag, Mask
from jocfpa.solvers.fit.minima import KEPT
from jocfpa.solvers.fit.state import FitState
from jocfpa.solvers.fit.steps import FitSteps
from jocfpa.stats.covariance import errors_of
from jocfpa.stats.intervals import Profiler, intervals_of
from jocfpa.stats.rounding import with_verdict
from jocfpa.status import Status


def fit_result(
    steps: FitSteps,
    state: State,
    unfinished: Flag,
    absolute_sigma: bool,
    level: float | None,
    batch_of: str | None,
) -> Fit:
    """``level`` is that of any intervals."""
    fit: FitState = state.parts["fit"]
    over, best = steps.is_over(state) & ~unfinished, feasible_value(state.best.score)
    ending = Status.CONVERGED if steps.searches else Status.LOCAL_MINIMUM
    endings = {
        Status.INVALID_INPUT: ~steps.problem.valid | (fit.measured < 0),
        ending: over & (best < jnp.inf),
        Status.PAUSED: unfinished,
    }
    result = steps.summary(state, endings, state.best.point[None])
    taken = (fit.measures.point == state.best.point).all()
    count = jnp.where(taken, fit.measures.measurements, fit.measured)
    measures = fit.measures._replace(measurements=count)
    read = (fit.at_best.point == state.best.point).all() & (fit.at_best.cost < jnp.inf)
    read &= result.success
    sound = read & (taken | (steps.evaluator.loss in ("linear", "poisson")))
    errors = errors_of(steps.evaluator, fit.at_best, measures, absolute_sigma, sound)
    if steps.evaluator.loss == "poisson":
        aic, bic = jnp.where(taken, errors.aic, jnp.nan), jnp.where(taken, errors.bic, jnp.nan)
        errors = errors._replace(aic=aic, bic=bic)
    intervals = None
    if level is not None:
        objective = steps.problem.objective
        lanes = lanes_that_fit(objective, steps.widest, steps.copies)
        lanes = 1 if objective.program.goes_in_turn() else lanes
        profile = in_blocks(partial(_intervals, level), lanes)
        intervals = profile(steps.task, fit.at_best, errors.spread, read & ~unfinished)
    power = 2 if steps.squares else 1
    descents = fit.descents + (fit.current.steps > 0).astype(jnp.int32)
    result = dataclasses.replace(
        result,
        fun=result.fun**power,
        history=result.history**power,
        nit=result.nit + descents.astype(result.nit.dtype),
    )
    minima = _minima(steps, fit, state, power)
    described = Fit(
        **vars(result),
        **errors.fields(),
        minima=minima,
        intervals=intervals,
        loss=str(steps.evaluator.loss),
    )
    described = with_verdict(described, Status.ROUNDED, errors.spoilt)
    if batch_of is None:
        return described
    too_few = has_too_few(steps.problem, count, steps.box.width > 0, batch_of)
    # Until they are counted, the residuals of an exact fit look like masked ones.
    too_few &= taken | (batch_of == "groups")
    return with_verdict(described, Status.UNDERDETERMINED, too_few)


def has_too_few(problem: FlatProblem, count: Array, free: Mask, batch_of: str | None) -> Array:
    """Tell whether a data set's ``count`` of measurements is less than its free parameters.

    Arrays all have one shape, so they lack measurements only if some are masked. A system that has
    fewer equations than unknowns by design is no failure.
    """
    needed = free.sum(dtype=count.dtype) - problem.objective.count("equalities")
    if batch_of == "arrays":
        needed = jnp.minimum(needed, problem.objective.measurements)
    return count < needed


def _minima(steps: FitSteps, fit: FitState, state: State, power: int) -> Minima:
    """List the minima, with the answer first even if no descent has come to rest there."""
    point, best, space = state.best.point, feasible_value(state.best.score), steps.problem.space
    if steps.restarts:
        slack = 2 * steps.tests.margin(fit.at_best)
        in_valley = steps.tests.unidentified(fit.at_best).any()
        found = steps.tests.counted(fit, best).led_by(point, best, slack, steps.box, in_valley)
    else:
        count = fit.current.ended.astype(jnp.int32)
        found = fit.minima.inserted(point, best, count, jnp.int32(0), KEPT)
    points, costs = found.points, found.costs
    x = jnp.where((costs < jnp.inf)[:, None], space.decode(points), jnp.nan)
    counts = jnp.where(costs < jnp.inf, found.counts, 0)
    return Minima(space.layout.unflatten(x), costs**power, counts)


def _intervals(
    level: float, task: Task, best: Evaluation, spread: Uncertainty, wanted: Flag
) -> Intervals:
    steps = cast(FitSteps, task.bind())
    profiler = Profiler(FitDescent(steps.evaluator), best, spread, level)
    return intervals_of(profiler, level, steps.tests.margin(best), wanted)
