"""A joint fit's result, which has a row for each curve."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.loop import loop
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import first_that_holds, fori_loop
from jocfpa.numerics.ranking import take
from jocfpa.printing import JOINT_FIT
from jocfpa.result import Fit
from jocfpa.shapes import Count, Factor, Points, PyTree, Scalar, Vector
from jocfpa.solvers.fit.report import has_too_few, minima_of
from jocfpa.solvers.fit.solver import POPULATION, profiled, with_intervals
from jocfpa.solvers.shared.curves import Sums
from jocfpa.solvers.shared.errors import shared_errors
from jocfpa.solvers.shared.search import JointSteps
from jocfpa.stats.rounding import with_verdict
from jocfpa.status import Status


def joint_fit_of(task: Task, state: State) -> Fit:
    """Describe a state. Once the fit has ended, that evaluates each curve for its errors."""
    steps, joint, problem = cast(JointSteps, task.bind()), state.parts["joint"], task.problem
    curves, solver, unflatten = steps.curves, steps.curves.solver, problem.space.layout.unflatten
    search, deciding = steps.searches(state)
    points, costs, _ = take(joint.fitted, joint.best)
    best, settled = steps.search.at_best(search), search.parts["findings"].settled
    has_ended, is_kept = loop.due(steps, state) == FINISHED, costs < jnp.inf
    is_valid = problem.valid & (search.parts["fit"].measured >= 0)
    left = curves.task.stopping.max_evals - joint.nfev
    has_errors = is_valid & has_ended & settled
    has_errors &= left.min() >= steps.each + steps.search.for_errors.least
    errors, measurements, nfev = shared_errors(curves, best, points, is_kept & has_errors, left)
    x = problem.space.decode(points)
    left_out = jnp.where(curves.shared & is_kept.any(), x[is_kept.argmax()], jnp.nan)
    x = jnp.where(is_kept[:, None], x, left_out[None])
    escapes = jax.vmap(problem.space.escapes)(points) & is_kept
    verdicts = {
        Status.INVALID_INPUT: ~is_valid,
        Status.PAUSED: ~has_ended,
        Status.NO_FINITE_VALUE: ~is_kept & (joint.nfev > 0),
        Status.UNBOUNDED: escapes,
        Status.BUDGET_USED: ~steps.search.is_over(deciding) | joint.undecided,
        Status.STALLED: ~settled,
    }
    ending = Status.CONVERGED if solver.starts is None else Status.LOCAL_MINIMUM

    def in_each(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: lax.broadcast(leaf, (curves.count,)), tree)

    def only_shared(tree: PyTree) -> PyTree:
        def masked(leaf: Array, is_shared: Array) -> Array:
            return jnp.where(jnp.broadcast_to(is_shared, leaf.shape), leaf, jnp.nan)

        return jax.tree.map(masked, tree, unflatten(jnp.asarray(curves.shared)))

    minima, unseen = minima_of(steps.search, search), minima_of(steps.search, deciding).unseen
    minima = in_each(minima._replace(x=only_shared(minima.x), unseen=unseen))
    listed = jax.tree.map(lambda rows, own: rows.at[:, 0].set(own), minima.x, unflatten(x))
    fit = Fit(
        x=unflatten(x),
        fun=costs**2,
        nfev=joint.nfev + nfev,
        nit=in_each(search.clock.nit),
        status=first_that_holds(verdicts, ending),
        success=is_valid & settled & is_kept & ~escapes,
        violation=jnp.zeros_like(costs),
        population=unflatten(jnp.repeat(x[:, None], POPULATION, axis=1)),
        history=in_each(state.history),
        state=None,
        **errors.fields(),
        minima=minima._replace(x=listed),
        intervals=None,
        loss=str(problem.objective.loss.name),
        method=JOINT_FIT,
    )
    if (level := solver.intervals) is not None:
        spread = take(errors.spread, is_kept.argmax())
        evaluator = JointEvaluator(steps, points, costs, best.cost)
        found = profiled(evaluator, task, level, best, spread, has_errors)
        ends = {name: only_shared(getattr(found, name)) for name in ("lower", "upper", "lowest_at")}
        fit = with_intervals(fit, in_each(found._replace(**ends)))
    own_parameters = (problem.box.width > 0) & ~curves.shared
    too_few = has_too_few(problem, measurements, own_parameters, solver.batch_of) & has_errors
    fit = with_verdict(fit, Status.ROUNDED, errors.spoilt)
    return with_verdict(fit, Status.UNDERDETERMINED, too_few)


class JointEvaluator(Evaluator):
    """For the profiles: at each point, the curves that count descend from their best points."""

    def __init__(self, steps: JointSteps, points: Points, costs: Array, total: Scalar) -> None:
        super().__init__(steps.search.problem, steps.search.jacobians)
        self.curves, self.points, self.costs, self.total = steps.curves, points, costs, total

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Evaluation, Count]:
        curves, is_kept = self.curves, self.costs < jnp.inf

        def add(block: Count, sums: Sums) -> Sums:
            rows = curves.rows(block)
            starts = jnp.where(curves.shared[None], point[None], self.points[rows])
            _, new = curves.each(
                curves.descended, rows, starts, jnp.where(is_kept[rows], evals_left, 0)
            )
            return sums.plus(new.with_gains(self.costs[rows], self.total))

        sums = fori_loop(curves.blocks, add, curves.no_sums())
        sums = sums.comparable_with(
            self.total, has_all=sums.members[0] == is_kept.sum(dtype=jnp.uint32)
        )
        return curves.evaluation(self, point, sums), sums.nfev
