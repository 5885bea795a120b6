"""A whole fit with shared parameters, as one pure function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.least_squares import FitDescent
from jocfpa.loop.blocks import lanes_that_fit
from jocfpa.loop.state import seed_of
from jocfpa.loop.task import Task
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.ranking import choose, take
from jocfpa.result import Fit, Intervals, Minima, Uncertainty
from jocfpa.shapes import Count, Flag
from jocfpa.solvers.fit.report import has_too_few
from jocfpa.solvers.fit.solver import POPULATION, FitSolver
from jocfpa.solvers.shared.errors import shared_errors
from jocfpa.solvers.shared.joint import Blocks
from jocfpa.solvers.shared.search import SAMPLE, SharedSearch, SharedState
from jocfpa.stats.covariance import Measures
from jocfpa.stats.intervals import EndSearch, Profiler, intervals_of
from jocfpa.stats.measures import ErrorEvaluations
from jocfpa.stats.rounding import with_verdict
from jocfpa.status import Status
from jocfpa.unstable import on_cpu

ACCELERATOR_BLOCK = 4096  # curves; a guess at what fills one, not a measurement


def shared_fit(
    task: Task, key: Array, own: Any, problem_of: Callable[[Any], FlatProblem], shared: np.ndarray
) -> Fit:
    """``own`` holds the curves' data along a leading axis, and ``problem_of`` takes one curve's."""
    objective, count, solver = task.problem.objective, len(jax.tree.leaves(own)[0]), task.solver
    assert isinstance(solver, FitSolver)
    size = SAMPLE if on_cpu() else ACCELERATOR_BLOCK
    size = min(size, lanes_that_fit(objective, 1, task.problem.box.dim + 1), count)
    size = 1 if objective.program.calls_back() else size
    order = _spread_out(own, count)
    padded = np.arange(-(-count // size) * size)
    blocks = Blocks(problem_of, take(own, order[np.minimum(padded, count - 1)]), size)
    searcher = SharedSearch(task, blocks, shared, jnp.asarray(padded < count), seed_of(key))
    search = searcher.run()
    best, problem = search.best, task.problem

    def measure(problem: FlatProblem, at: Evaluation, evals_left: Count) -> tuple[Measures, Count]:
        for_errors = ErrorEvaluations(Evaluator(problem), checks=False)
        measures, nfev = for_errors.evaluated(at, evals_left)
        return for_errors.reduced(measures), nfev

    found = (best.cost < jnp.inf) & problem.valid & ~search.invalid
    measured = jnp.where(found, jnp.int32(searcher.all_blocks), 0)
    measures, nfev = blocks.map(measure, measured, best.at, task.stopping.max_evals - search.nfev)
    errors = shared_errors(
        searcher.evaluator, best.at, measures, search.counts, shared, solver.absolute_sigma, found
    )
    success, intervals = found & search.counts, None
    is_known = success[:, None] | (shared[None] & found)
    x = jnp.where(is_known, problem.space.decode(best.at.point), jnp.nan)
    if solver.intervals is not None:
        spread = take(errors.spread, search.counts.argmax())
        intervals = _intervals(searcher, search, spread, solver.intervals, found)
    zeros, unflatten = jnp.zeros(len(x), problem.dtype), problem.space.layout.unflatten
    escapes = jax.vmap(problem.space.escapes)(best.at.point) & success
    fit = Fit(
        x=unflatten(x),
        fun=jnp.where(success, best.at.cost**2, jnp.inf),
        nfev=search.nfev + nfev,
        nit=jnp.broadcast_to(
            search.of_sample.descents.sum() + search.of_all.descents.sum(), len(x)
        ).astype(nfev.dtype),
        status=_status(task, search, success, escapes),
        success=success & ~escapes,
        violation=zeros,
        population=unflatten(jnp.broadcast_to(x[:, None], (len(x), POPULATION, x.shape[1]))),
        history=zeros[:, None][:, :0],
        state=None,
        **errors.fields(),
        minima=_minima(searcher, search, x),
        intervals=jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(x), *leaf.shape)), intervals
        ),
        loss=str(objective.loss.name),
    )
    own_parameters = (problem.box.width > 0) & ~shared
    too_few = has_too_few(problem, measures.measurements, own_parameters, solver.batch_of)
    fit = with_verdict(fit, Status.ROUNDED, errors.spoilt)
    return take(with_verdict(fit, Status.UNDERDETERMINED, too_few), jnp.argsort(order))


def _spread_out(own: Any, count: int) -> Array:
    """Order the curves so that the first few span them all. Those that are all NaN come last."""
    places = np.arange(count) * (5**0.5 - 1) / 2 % 1 if count > SAMPLE else np.arange(count)
    order = jnp.asarray(np.argsort(places))
    empty = jnp.zeros(count, bool)
    for leaf in jax.tree.leaves(own):
        empty |= jnp.isnan(leaf).reshape(count, -1).all(axis=1)
    return order[jnp.argsort(empty[order], stable=True)]


def _status(task: Task, search: SharedState, success: Array, escapes: Array) -> Array:
    ending = Status.LOCAL_MINIMUM if task.solver.stops_by_itself else Status.CONVERGED
    ended = search.best.at_rest & ~search.cut_short
    verdicts = {
        Status.INVALID_INPUT: ~task.problem.valid | search.invalid,
        Status.NO_FINITE_VALUE: ~success,
        Status.UNBOUNDED: escapes,
        ending: ended,
    }
    return first_that_holds(verdicts, Status.BUDGET_USED)


def _minima(searcher: SharedSearch, search: SharedState, x: Array) -> Minima:
    """List the joint minima in each curve. Those after the first have only the shared values."""
    is_whole = searcher.sample_blocks == searcher.all_blocks and searcher.starts != 1
    found, space = search.of_sample if is_whole else search.of_all, searcher.problem.space
    known = (found.cost < jnp.inf)[:, None] & searcher.shared[None]
    points = jnp.where(known, space.decode(found.point), jnp.nan)
    points = jnp.broadcast_to(points, (len(x), *points.shape)).at[:, 0].set(x)
    costs = found.cost.at[0].set(search.best.cost) ** 2
    fun, counts = (jnp.broadcast_to(leaf, points.shape[:2]) for leaf in (costs, found.descents))
    unseen = jnp.full(len(x), search.of_sample.unseen())
    return Minima(space.layout.unflatten(points), fun, jnp.where(fun < jnp.inf, counts, 0), unseen)


class JointProfiler(Profiler):
    """One curve's point stands for the shared parameters, and a step is a whole joint descent."""

    def __init__(
        self, searcher: SharedSearch, search: SharedState, spread: Uncertainty, level: float
    ) -> None:
        at = search.best.at
        curve = take(at, search.counts.argmax())._replace(cost=search.best.cost)
        super().__init__(FitDescent(searcher.evaluator), curve, spread, level)
        self.searcher, self.search, self.free = searcher, search, self.free & searcher.shared

    def descend(self, old: EndSearch) -> EndSearch:
        searcher, at, shared = self.searcher, self.search.best.at, self.searcher.shared
        start = at._replace(point=jnp.where(shared[None], old.descent.trial[None], at.point))
        moving = searcher.problem.continuous() & (~shared | (old.descent.inner.scale > 0))
        budget = jnp.full_like(old.nfev, 2**30)
        end = searcher.joint.descend(start, self.search.counts, searcher.all_blocks, moving, budget)
        found = end.cost, jnp.where(shared, end.at.point[0], self.point)
        return old._replace(
            found=found,
            lowest=choose(end.cost < old.lowest[0], found, old.lowest),
            nfev=old.nfev + end.nfev.max(),
        )

    def has_settled(self, search: EndSearch) -> Flag:
        return jnp.ones((), bool)


def _intervals(
    searcher: SharedSearch, search: SharedState, spread: Uncertainty, level: float, wanted: Flag
) -> Intervals:
    profiler = JointProfiler(searcher, search, spread, level)
    return intervals_of(profiler, level, searcher.tol * search.best.cost, wanted)
