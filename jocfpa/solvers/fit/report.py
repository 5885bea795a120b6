"""A fit's result: its status, errors and minima. It calls no model."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.state import State
from jocfpa.numerics.ranking import choose, feasible_value
from jocfpa.result import Fit, Minima
from jocfpa.shapes import Flag, Mask
from jocfpa.solvers.fit.minima import KEPT
from jocfpa.solvers.fit.search import FitSearch
from jocfpa.solvers.fit.termination import SAME_CURVE
from jocfpa.stats.covariance import errors_of
from jocfpa.stats.rounding import with_verdict
from jocfpa.status import Status


class ReportedSearch(FitSearch):
    """The search with its result. Neither calls the model."""

    def result(self, state: State, unfinished: Flag) -> Fit:
        return _result(self, state, unfinished, self.solver.absolute_sigma, self.solver.batch_of)


def _result(
    search: FitSearch, state: State, unfinished: Flag, absolute_sigma: bool, batch_of: str | None
) -> Fit:
    fit, settled, loss = state.parts["fit"], state.parts["findings"].settled, search.loss
    over = search.is_over(state) & (feasible_value(state.best.score) < jnp.inf)
    endings = {
        Status.INVALID_INPUT: ~search.problem.valid | (fit.measured < 0),
        Status.PAUSED: unfinished,
        Status.CONVERGED if search.starts is None else Status.LOCAL_MINIMUM: over & settled,
        Status.STALLED: over,
    }
    result = search.summary(state, endings, state.best.point[None])
    result = dataclasses.replace(
        result,
        fun=loss.value_of(result.fun),
        history=loss.value_of(result.history),
        # At its target, a fit may still have to measure its errors.
        status=jnp.where(unfinished, Status.PAUSED.value, result.status),
        success=result.success & (settled | search.reached_target(state)),
    )
    taken = fit.has_measures
    count = jnp.where(taken, fit.measures.measurements, fit.measured)
    measures = choose(taken, fit.measures, search.for_errors.blank())._replace(measurements=count)
    sound = result.success & (fit.at_best.cost < jnp.inf)
    sound &= taken | (loss.name in ("linear", "poisson"))
    numbers = search.traits.numbers
    errors = errors_of(
        search.evaluator, search.at_best(state), measures, absolute_sigma, sound, numbers
    )
    if loss.name == "poisson":
        aic, bic = jnp.where(taken, errors.aic, jnp.nan), jnp.where(taken, errors.bic, jnp.nan)
        errors = errors._replace(aic=aic, bic=bic)
    described = Fit(
        **vars(result),
        **errors.fields(),
        minima=minima_of(search, state),
        intervals=None,
        loss=str(loss.name),
    )
    described = with_verdict(described, Status.ROUNDED, errors.spoilt)
    if batch_of is None:
        return described
    too_few = has_too_few(search.problem, count, search.box.width > 0, batch_of)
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


def minima_of(search: FitSearch, state: State) -> Minima:
    """List the minima, with the answer first even if no descent has converged there."""
    (found, settled, _), space = state.parts["findings"], search.problem.space
    best, resolution = feasible_value(state.best.score), state.parts["fit"].resolution
    rows, is_first = (found.point, found.cost, found.descents), jnp.arange(KEPT) == 0
    is_new = best < found.cost[0] - SAME_CURVE * resolution
    points, costs, counts = choose(is_new, tuple(jnp.roll(leaf, 1, 0) for leaf in rows), rows)
    points, costs = choose(is_first, (state.best.point, best), (points, costs))
    counts = jnp.where(is_first & is_new, settled.astype(jnp.int32), counts)
    x = jnp.where((costs < jnp.inf)[:, None], space.decode(points), jnp.nan)
    unseen = jnp.where(search.traits.is_convex & settled, 0, found.unseen())
    counts = jnp.where(costs < jnp.inf, counts, 0)
    return Minima(space.layout.unflatten(x), search.loss.value_of(costs), counts, unseen)
