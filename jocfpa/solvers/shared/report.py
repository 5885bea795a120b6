"""A joint fit's result, which has a row for each curve."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.loop import loop
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import cond_value, first_that_holds, fori_loop
from jocfpa.numerics.ranking import take
from jocfpa.result import Fit
from jocfpa.shapes import Count, Factor, Points, PyTree, Vector
from jocfpa.solvers.fit.report import has_too_few, minima_of
from jocfpa.solvers.fit.solver import POPULATION, profiled, with_intervals
from jocfpa.solvers.shared.curves import Sums
from jocfpa.solvers.shared.errors import shared_errors
from jocfpa.solvers.shared.search import JointSteps
from jocfpa.stats.covariance import Measures
from jocfpa.stats.measures import ErrorEvaluations
from jocfpa.stats.rounding import with_verdict
from jocfpa.status import Status


def joint_fit_of(task: Task, state: State) -> Fit:
    steps, joint = cast(JointSteps, task.bind()), state.parts["joint"]
    curves, solver, problem = steps.curves, steps.curves.solver, task.problem
    (search, is_over), (points, costs, _, _) = (
        steps.on_all_curves(state),
        take(joint.fitted, joint.best),
    )
    fit, settled = search.parts["fit"], search.parts["findings"].settled
    has_ended, counts = loop.due(steps, state) == FINISHED, costs < jnp.inf
    is_valid = problem.valid & (fit.measured >= 0)
    for_errors, left = (
        ErrorEvaluations(curves.model.evaluator, checks=False),
        curves.task.stopping.max_evals - joint.nfev,
    )
    is_sound = is_valid & has_ended & settled & (left.min() >= steps.each + for_errors.least)

    def measured(
        problem: FlatProblem, row: Count, point: Vector, left: Count
    ) -> tuple[Evaluation, Measures, Count]:
        def evaluated() -> tuple[Evaluation, Measures, Count]:
            own = ErrorEvaluations(Evaluator(problem), checks=False)
            at, nfev = own.evaluator.at(point, own.evaluator.blank().derivatives, left - own.least)
            measures, more = own.evaluated(at, left - nfev)
            return at, own.reduced(measures), nfev + more

        blank = for_errors.evaluator.blank()._replace(point=point), for_errors.blank(), 0 * left
        return cond_value(is_sound & counts[row], evaluated, blank)

    at, measures, nfev = curves.each(measured, lax.iota(jnp.int32, curves.count), points, left)
    errors = shared_errors(
        for_errors.evaluator, at, measures, counts, curves.shared, solver.absolute_sigma, is_sound
    )
    x, space = problem.space.decode(points), problem.space
    x = jnp.where(
        counts[:, None],
        x,
        jnp.where(curves.shared & counts.any(), x[counts.argmax()], jnp.nan)[None],
    )
    escapes = jax.vmap(space.escapes)(points) & counts
    verdicts = {
        Status.INVALID_INPUT: ~is_valid,
        Status.PAUSED: ~has_ended,
        Status.NO_FINITE_VALUE: ~counts & (search.clock.nit > 0) & (joint.nfev > 0),
        Status.UNBOUNDED: escapes,
        Status.BUDGET_USED: ~is_over | joint.undecided,
        Status.STALLED: ~settled,
    }
    success = is_valid & settled & counts & ~escapes

    def in_each(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: lax.broadcast(jnp.asarray(leaf), (curves.count,)), tree)

    def only_shared(tree: PyTree, otherwise: PyTree = None) -> PyTree:
        mask = space.layout.unflatten(jnp.asarray(curves.shared))
        return jax.tree.map(
            lambda leaf, shared: jnp.where(jnp.broadcast_to(shared, leaf.shape), leaf, jnp.nan),
            tree,
            mask,
        )

    minima, answer = minima_of(steps.search, search), space.layout.unflatten(x)
    minima = in_each(minima._replace(x=only_shared(minima.x)))
    fits = Fit(
        x=answer,
        fun=costs**2,
        nfev=joint.nfev + nfev,
        nit=in_each(search.clock.nit),
        status=first_that_holds(
            verdicts, Status.CONVERGED if solver.starts is None else Status.LOCAL_MINIMUM
        ),
        success=success,
        violation=jnp.zeros_like(costs),
        population=space.layout.unflatten(
            jnp.broadcast_to(x[:, None], (len(x), POPULATION, x.shape[1]))
        ),
        history=in_each(state.history),
        state=None,
        **errors.fields(),
        minima=minima._replace(
            x=jax.tree.map(lambda all, own: all.at[:, 0].set(own), minima.x, answer)
        ),
        intervals=None,
        loss=str(problem.objective.loss.name),
        method="a joint fit",
    )
    if solver.intervals is not None:
        evaluator, spread = (
            JointEvaluator(steps, points, counts),
            take(errors.spread, counts.argmax()),
        )
        found = profiled(evaluator, task, solver.intervals, fit.at_best, spread, is_sound)
        ends = {name: only_shared(getattr(found, name)) for name in ("lower", "upper", "lowest_at")}
        fits = with_intervals(fits, in_each(found._replace(**ends)))
    own_parameters = (problem.box.width > 0) & ~curves.shared
    too_few = has_too_few(problem, measures.measurements, own_parameters, solver.batch_of)
    fits = with_verdict(fits, Status.ROUNDED, errors.spoilt)
    return with_verdict(fits, Status.UNDERDETERMINED, too_few & is_sound)


class JointEvaluator(Evaluator):
    """For the profiles: at each point, the curves that count descend from their best points."""

    def __init__(self, steps: JointSteps, points: Points, counts: Array) -> None:
        super().__init__(steps.search.problem, steps.search.jacobians)
        self.curves, self.points, self.counts = steps.curves, points, counts

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Evaluation, Count]:
        curves = self.curves

        def add(block: Count, sums: Sums) -> Sums:
            rows = curves.rows(block)
            starts = jnp.where(curves.shared[None], point[None], self.points[rows])
            budgets = jnp.where(self.counts[rows], evals_left, 0)
            return sums.plus(curves.each(curves.descended, rows, starts, budgets)[1])

        sums = fori_loop(curves.blocks, add, curves.no_sums())
        members = jnp.where(sums.members[0] == self.counts.sum(dtype=jnp.uint32), sums.members, 0)
        return curves.evaluation(self, point, sums._replace(members=members)), sums.nfev
