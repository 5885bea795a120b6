"""A joint fit's steps: an ordinary search of the shared parameters, whose model is the curves.

The search asks for a trial. The curves are then fitted there, block by block, and the search is
told their sums. Only sums over the same curves are compared. A trial at which more curves have a
finite cost outranks all that went before, and one with other curves has failed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import Stop
from jocfpa.loop.solver import Steps
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import cond_update, cond_value
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import finite, nonzero, norm
from jocfpa.numerics.ranking import Score, Scored, choose, take
from jocfpa.result import Result
from jocfpa.shapes import Count, Flag, Points, Scalar, Vector, Words
from jocfpa.solvers.fit.model import Model
from jocfpa.solvers.fit.report import ReportedSearch
from jocfpa.solvers.fit.sample import BLOCK, scores_of
from jocfpa.solvers.fit.search import DESCEND, RESTART, SAMPLE
from jocfpa.solvers.fit.solver import SHARED_BUDGET
from jocfpa.solvers.shared.curves import Curves, Sums, held_at
from jocfpa.stats.measures import PROBES
from jocfpa.status import Status

SHORT_SEARCH = 160  # Jacobians: the most for a curve's own search, unless the answer may rest on it


class Fitted(NamedTuple):
    """All curves, in three *slots*: at the best trial, the last accepted one, and the latest."""

    point: Array
    cost: Array
    pattern: Array  # the part of the cost that neighbouring residuals have in common
    effects: Array  # of the shared parameters


class Joint(NamedTuple):
    search: State
    members: Array  # as in `Sums`, of the search's best trial
    fitted: Fitted
    best: Count  # a slot
    accepted: Count  # likewise
    nfev: Array  # of each curve
    undecided: Array  # the curves whose own search ran out of budget
    subset: Array  # the block of curves that ranks the sample
    sampled: Count  # the most of those that have had a finite cost at one point of the sample
    sums: Sums  # over the blocks that have been fitted at this trial
    block: Count  # how many those are
    searched_at: Scalar  # the descent's cost when the curves last began their own searches
    confirms: Flag  # whether they are to make those at this trial


class JointSteps(Steps):
    def __init__(self, task: Task, curves: Curves) -> None:
        super().__init__(task.problem, task.stopping)
        self.curves, self.shared, traits = curves, curves.shared, curves.model.traits()
        self.each, budget = curves.model.jacobians.evaluations, curves.task.stopping.max_evals
        for_errors = jnp.minimum(self.each + PROBES + 1, budget // 4)
        problem = held_at(self.problem, ~self.shared, self.problem.space.upper)
        self.search = search = ReportedSearch(
            curves.task._replace(problem=problem).with_budget(budget - for_errors),
            dataclasses.replace(traits, searched=traits.searched & self.shared),
        )
        steps = {SAMPLE: self.sample, DESCEND: self.fit_block, RESTART: self.restart}
        self.steps = [*(steps[exchange] for exchange in search.exchanges), self.tell_trial]
        self.widest, self.copies = curves.size * self.each, curves.model.jacobians.copies

    def first_parts(self, state: State) -> dict[str, Any]:
        curves, count, zero = self.curves, self.curves.count, jnp.int32(0)
        costs = jnp.full((3, count), jnp.inf, self.problem.dtype)
        effects = jnp.zeros((3, count, int(self.shared.sum())), costs.dtype)
        chances = Draws(state.seed, zero).uniform(0, (count,))
        joint = Joint(
            search=self.new_search(state, state.seed),
            members=curves.no_sums().members,
            fitted=Fitted(
                lax.broadcast(state.best.point, (3, count)), costs, effects[..., 0], effects
            ),
            best=zero,
            accepted=zero,
            nfev=jnp.zeros(count, state.clock.nfev.dtype),
            undecided=jnp.zeros(count, bool),
            subset=lax.top_k(jnp.where(self.are_empty(), 0, chances), curves.size)[1],
            sampled=zero,
            sums=curves.no_sums(),
            block=zero,
            searched_at=costs[0, 0],
            confirms=jnp.zeros((), bool),
        )
        return {"joint": joint}

    def new_search(self, state: State, seed: Words) -> State:
        search = self.search.start(seed, state.signature)
        fit = search.parts["fit"]
        return search.with_parts(
            fit=fit._replace(at_best=fit.at_best._replace(terms=fit.resolution))
        )

    def are_empty(self) -> Array:
        """Mark the curves that have an array of nothing but NaN."""
        leaves = (leaf.reshape(self.curves.count, -1) for leaf in self.curves.data.entry)
        return jnp.stack([jnp.isnan(leaf).all(axis=1) for leaf in leaves]).any(axis=0)

    def on_all(self, state: State) -> Flag:
        """Tell whether the trials take all curves, and not only the subset."""
        return jnp.ones((), bool)

    def due(self, state: State) -> Count:
        joint = state.parts["joint"]
        is_fitted = joint.block == jnp.where(self.on_all(state), self.curves.blocks, 1)
        return jnp.where(is_fitted, len(self.search.exchanges), self.search.due(joint.search))

    def counted(self, state: State, joint: Joint, rows: Array, nfev: Array) -> State:
        """The run's own clock counts the evaluations of all curves, so that it follows the time."""
        total = state.clock.nfev + nfev.sum(dtype=nfev.dtype)
        joint = joint._replace(nfev=joint.nfev.at[rows].add(nfev, mode="drop"))
        return state._replace(clock=state.clock._replace(nfev=total, searched=total)).with_parts(
            joint=joint
        )

    def sample(self, state: State) -> State:
        """Rank points by the subset. Each curve solves for all linear parameters, shared or not."""
        joint, curves, traits = state.parts["joint"], self.curves, self.search.traits
        search, sample = joint.search, joint.search.parts["fit"].sample
        known = search.best.point, traits.searched, traits.interactions
        drawn = sample.asked(self.problem, search.seed, *known)

        def scored(problem: FlatProblem, row: Count, best: Vector) -> tuple[Points, Array, Array]:
            def evaluated() -> tuple[Points, Array, Array]:
                asked = jnp.where((self.shared | ~sample.hops)[None], drawn, best[None])
                points, answers = Model(problem, curves.solver.linear).sampled(asked)
                return points, *scores_of(problem.objective.loss, answers)

            nothing = jnp.full(BLOCK, jnp.inf, problem.dtype)
            return cond_value(problem.valid, evaluated, (drawn, nothing, nothing))

        points, costs, correlations = curves.each(
            scored, joint.subset, joint.fitted.point[joint.best, joint.subset]
        )
        members = jnp.isfinite(costs).sum(axis=0, dtype=jnp.int32)
        most, total = jnp.maximum(joint.sampled, members.max()), norm(finite(costs).T)
        shares = (finite(costs) / nonzero(total)[None]) ** 2
        sample = sample._replace(costs=jnp.where(most > joint.sampled, jnp.inf, sample.costs))
        search = self.search.after_sample(
            search.with_parts(fit=search.parts["fit"]._replace(sample=sample)),
            self.search.box.clip(points[0]),
            jnp.where((members == most) & (most > 0), total, jnp.inf),
            (shares * finite(correlations)).sum(axis=0),
        )
        nfev = jnp.where(joint.subset < curves.count, BLOCK * traits.evaluations, 0).astype(
            joint.nfev.dtype
        )
        return self.counted(state, joint._replace(search=search, sampled=most), joint.subset, nfev)

    def latest(self, joint: Joint) -> Count:
        """Return a slot that is free for this trial."""
        slots = lax.iota(jnp.int32, 3)
        return lax.argmax((slots != joint.best) & (slots != joint.accepted), 0, jnp.int32)

    def fit_block(self, state: State) -> State:
        joint, curves, problem = state.parts["joint"], self.curves, self.problem
        fit, left = joint.search.parts["fit"], self.search.evals_left(joint.search)
        rows = jnp.where(self.on_all(state), curves.rows(joint.block), joint.subset)
        current, is_first = fit.current, fit.current.steps == 0
        starts = joint.fitted.point[jnp.where(is_first, joint.best, joint.accepted), rows]
        if problem.given:
            x0 = self.box.clip(
                problem.space.encode(take(state.x0, (fit.given - 1) % problem.given))
            )
            starts = jnp.where(
                is_first & ~current.from_sample & ~current.returned, x0[None], starts
            )
        starts = jnp.where(self.shared[None], current.descent.trial[None], starts)
        spent = jnp.zeros(curves.size, left.dtype)
        if curves.are_searched:
            is_final = joint.confirms & self.on_all(state) & (current.end.cost < current.to_beat)
            budget = jnp.minimum(
                left // SHARED_BUDGET, jnp.where(is_final, left, SHORT_SEARCH * self.each)
            )
            seed = Draws(joint.search.seed, joint.search.clock.nfev).bits(1, (2,))

            def search(old: tuple[Points, Array, Array]) -> tuple[Points, Array, Array]:
                return curves.each(lambda *own: curves.searched(*own, seed, budget), rows, old[0])

            nothing = starts, spent, jnp.zeros(curves.size, bool)
            starts, spent, converged = cond_update(is_first | joint.confirms, search, nothing)
            marked = jnp.where(is_final, rows, curves.count)
            joint = joint._replace(
                undecided=joint.undecided.at[marked].set(~converged, mode="drop")
            )
        points, sums = curves.each(curves.descended, rows, starts, left - spent)
        costs = jnp.where(sums.members[:, 0] > 0, sums.cost, jnp.inf)
        new = Fitted(
            points, costs, sums.cost * jnp.abs(sums.correlation) ** 0.5, norm(sums.factor[:, :-1])
        )
        slot, sums = self.latest(joint), sums._replace(nfev=sums.nfev + spent)
        fitted = jax.tree.map(
            lambda old, new: old.at[slot, rows].set(new, mode="drop"), joint.fitted, new
        )
        joint = joint._replace(fitted=fitted, sums=joint.sums.plus(sums), block=joint.block + 1)
        return self.counted(state, joint, rows, sums.nfev)

    def tell_trial(self, state: State) -> State:
        joint = state.parts["joint"]
        sums, trial = joint.sums, joint.search.parts["fit"].current.descent.trial
        has_more = sums.members[0] > joint.members[0]
        members, old = choose(
            has_more,
            (sums.members, self.without_minima(joint.search)),
            (joint.members, joint.search),
        )
        is_whole = (sums.members == members).all()
        evaluation = self.curves.evaluation(self.search.evaluator, trial, sums, is_whole)
        search = self.search.after_trial(old, evaluation, jnp.maximum(sums.nfev, 1))
        cost = evaluation.cost
        current, slot = old.parts["fit"].current, self.latest(joint)
        is_best = (cost < old.best.score.value) & self.keeps_best(state)
        joint = joint._replace(
            search=search,
            members=members,
            best=jnp.where(is_best, slot, joint.best),
            accepted=jnp.where(cost < current.descent.value, slot, joint.accepted),
            sums=self.curves.no_sums(),
            block=jnp.int32(0),
            confirms=jnp.zeros((), bool),
        )
        # A checkpoint checks the functions by the run's best point, which is the first curve's.
        point, cost = (leaf[joint.best, 0] for leaf in joint.fitted[:2])
        return state._replace(best=Scored(point, Score(cost, None))).with_parts(joint=joint)

    def keeps_best(self, state: State) -> Flag:
        return jnp.ones((), bool)

    def without_minima(self, search: State) -> State:
        """Forget all costs, and begin the descent anew at its trial."""
        fit, worst = search.parts["fit"], self.problem.unscored()
        descent, end = fit.current.descent, fit.current.end
        current = fit.current._replace(
            descent=self.search.local.start(descent.trial, descent.inner.scale),
            end=end._replace(cost=worst.value),
            to_beat=worst.value,
        )
        findings = search.parts["findings"]
        findings = findings._replace(
            minima=findings.minima._replace(cost=findings.minima.cost + jnp.inf)
        )
        search = search._replace(best=search.best._replace(score=worst))
        return search.with_parts(fit=fit._replace(current=current), findings=findings)

    def restart(self, state: State) -> State:
        """Let the curves search again at a descent's end, until that gains nothing."""
        joint = state.parts["joint"]
        search, fit = self.search.restart(joint.search), joint.search.parts["fit"]
        if not self.curves.are_global:
            return state.with_parts(joint=joint._replace(search=search))
        current, point = fit.current, fit.current.descent.point
        confirms = (current.stop == Stop.CONVERGED) & (
            current.end.cost < joint.searched_at - self.search.tests.resolution(fit.at_best)
        )
        descent = self.search.local.start(point, current.descent.inner.scale)
        again = current._replace(descent=descent, stop=jnp.int32(Stop.RUNNING), steps=jnp.int32(1))
        search = choose(confirms, joint.search.with_parts(fit=fit._replace(current=again)), search)
        searched_at = jnp.where(confirms, current.end.cost, jnp.inf)
        return state.with_parts(
            joint=joint._replace(search=search, searched_at=searched_at, confirms=confirms)
        )

    def searches(self, state: State) -> tuple[State, State]:
        """Return the search on all curves, and the one whose stopping rule decides."""
        return state.parts["joint"].search, state.parts["joint"].search

    def result(self, state: State, unfinished: Flag) -> Result:
        """Tell the runner how far the fit is. ``report`` describes the curves."""
        cost = self.searches(state)[0].best.score.value
        result = self.summary(state, {Status.PAUSED: unfinished}, state.best.point[None])
        status = jnp.where(unfinished, jnp.int32(Status.PAUSED), Status.BUDGET_USED.value)
        return dataclasses.replace(result, fun=cost**2, success=cost < jnp.inf, status=status)
