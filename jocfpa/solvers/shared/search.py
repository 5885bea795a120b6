"""A joint fit's steps: an ordinary search of the shared parameters, whose model is the curves.

The search asks for a trial. The curves are then fitted there, block by block, and the search is
told their sums. Only sums over the same curves are compared. A trial at which more curves have a
finite cost outranks all that went before, and one with other curves has failed.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.local.base import Stop
from jocfpa.loop.solver import Steps
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import cond_update, fori_loop
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import norm
from jocfpa.numerics.ranking import Score, Scored, choose, take
from jocfpa.result import Result
from jocfpa.shapes import Count, Flag, Scalar, Words
from jocfpa.solvers.fit.report import ReportedSearch
from jocfpa.solvers.fit.sample import BLOCK
from jocfpa.solvers.fit.search import DESCEND, RESTART, SAMPLE
from jocfpa.solvers.fit.solver import SHARED_BUDGET
from jocfpa.solvers.fit.state import FitState
from jocfpa.solvers.shared.curves import Curves, Scores, Sums, held_at, no_scores
from jocfpa.stats.measures import PROBES
from jocfpa.status import Status
from jocfpa.unstable import vary, varying_axes

SHORT_SEARCH = 160  # Jacobians: the most for a curve's own search, unless the answer may rest on it


class Fitted(NamedTuple):
    """All curves, in three *slots*: at the best trial, the last accepted one, and the latest."""

    point: Array
    cost: Array
    effects: Array  # of the shared parameters


class Joint(NamedTuple):
    search: State
    members: Array  # as in `Sums`, of the search's best trial
    fitted: Fitted
    best: Count  # a slot
    accepted: Count  # likewise
    nfev: Array  # of each curve
    undecided: Array  # the curves whose own search ran out of budget
    sampled: Count  # the most curves that have had a finite cost at one point of the sample
    sums: Sums  # over the blocks that have been fitted at this trial
    block: Count  # how many those are
    searched_at: Scalar  # the descent's cost when the curves last began their own searches
    confirms: Flag  # whether they are to make those at this trial

    @property
    def fit(self) -> FitState:
        return self.search.parts["fit"]

    @property
    def latest(self) -> Count:
        """Return a slot that is free for this trial."""
        slots = lax.iota(jnp.int32, 3)
        return lax.argmax((slots != self.best) & (slots != self.accepted), 0, jnp.int32)


def with_fit(search: State, **changes: Any) -> State:
    return search.with_parts(fit=search.parts["fit"]._replace(**changes))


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
        search.local.inner.eps /= curves.count**0.5  # the curves' roundings partly cancel
        steps = {SAMPLE: self.sample, DESCEND: self.fit_block, RESTART: self.restart}
        self.steps = [*(steps[exchange] for exchange in search.exchanges), self.tell_trial]
        self.widest, self.copies = curves.size * self.each, curves.model.jacobians.copies

    def first_parts(self, state: State) -> dict[str, Any]:
        curves, count, zero = self.curves, self.curves.count, jnp.int32(0)
        points = lax.broadcast(state.best.point, (3, count))
        zeros = jnp.zeros((3, count), self.problem.dtype)
        effects = jnp.zeros((3, count, int(self.shared.sum())), zeros.dtype)
        joint = Joint(
            search=self.new_search(state, state.seed),
            members=curves.no_sums().members,
            fitted=Fitted(points, zeros + jnp.inf, effects),
            best=zero,
            accepted=zero,
            nfev=jnp.zeros(count, state.clock.nfev.dtype),
            undecided=jnp.zeros(count, bool),
            sampled=zero,
            sums=curves.no_sums(),
            block=zero,
            searched_at=state.best.score.value,
            confirms=jnp.zeros((), bool),
        )
        return {"joint": joint}

    def new_search(self, state: State, seed: Words) -> State:
        search = self.search.start(seed, state.signature)
        blank = search.parts["fit"].at_best
        return with_fit(search, at_best=blank._replace(terms=jnp.zeros_like(blank.cost)))

    def on_all(self, state: State) -> Flag:
        """Tell whether the trials take all curves, and not only the subset."""
        return jnp.ones((), bool)

    def blocks(self, state: State) -> Count:
        return jnp.where(self.on_all(state), jnp.int32(self.curves.blocks), 1)

    def rows(self, state: State, block: Count) -> Array:
        return self.curves.rows(block)

    def keeps_best(self, state: State) -> Flag:
        """Tell whether the best trial of this search is the fit's answer so far."""
        return jnp.ones((), bool)

    def due(self, state: State) -> Count:
        joint = state.parts["joint"]
        is_fitted = joint.block == self.blocks(state)
        return jnp.where(is_fitted, len(self.search.exchanges), self.search.due(joint.search))

    def counted(self, state: State, joint: Joint, rows: Array | slice, nfev: Array) -> State:
        """The run's own clock counts the evaluations of all curves, so that it follows the time."""
        room = state.clock.max_evals - 1 - state.clock.nfev  # only the curves' budgets end the fit
        total = state.clock.nfev + jnp.minimum(nfev.sum(dtype=nfev.dtype), room)
        state = state._replace(clock=state.clock._replace(nfev=total, searched=total))
        return state.with_parts(joint=joint._replace(nfev=joint.nfev.at[rows].add(nfev)))

    def sample(self, state: State) -> State:
        """Rank points by their sums. A hop keeps each curve's own parameters at their best."""
        joint, traits, curves = state.parts["joint"], self.search.traits, self.curves
        search, sample = joint.search, joint.fit.sample
        known = search.best.point, traits.searched, traits.interactions
        drawn = sample.asked(self.problem, search.seed, *known)

        def add(block: Count, carry: tuple[Array, Scores]) -> tuple[Array, Scores]:
            rows = self.rows(state, block)
            best = joint.fitted.point[joint.best, rows][:, None]
            asked = jnp.where((self.shared | ~sample.hops)[None, None], drawn[None], best)
            scores = carry[1].plus(curves.each(curves.sampled, rows, asked))
            nfev = (rows < curves.count).astype(joint.nfev.dtype) * BLOCK * traits.evaluations
            return carry[0].at[rows].add(nfev), scores

        nothing = vary((0 * joint.nfev, no_scores(drawn, self.problem.dtype)), varying_axes(state))
        nfev, (points, costs, correlations, members) = fori_loop(self.blocks(state), add, nothing)
        most = jnp.maximum(joint.sampled, members.max())
        sample = sample._replace(costs=jnp.where(most > joint.sampled, jnp.inf, sample.costs))
        costs = jnp.where((members == most) & (most > 0), costs, jnp.inf)
        search = with_fit(search, sample=sample)
        search = self.search.after_sample(search, self.search.box.clip(points), costs, correlations)
        return self.counted(state, joint._replace(search=search, sampled=most), slice(None), nfev)

    def fit_block(self, state: State) -> State:
        """Fit the next block of curves at the trial, from where the last accepted one left them."""
        joint, curves = state.parts["joint"], self.curves
        current, left = joint.fit.current, self.search.evals_left(joint.search)
        rows = self.rows(state, joint.block)
        is_first, old = current.steps == 0, joint.fitted
        starts = old.point[jnp.where(is_first, joint.best, joint.accepted), rows]
        if given := self.problem.given:
            x0 = self.problem.space.encode(take(state.x0, (joint.fit.given - 1) % given))
            is_given = is_first & ~current.from_sample & ~current.returned
            starts = jnp.where(is_given, self.box.clip(x0)[None], starts)
        starts = jnp.where(self.shared[None], current.descent.trial[None], starts)
        spent = jnp.zeros(curves.size, left.dtype)
        if curves.are_searched:
            is_final = joint.confirms & self.on_all(state) & (current.end.cost < current.to_beat)
            is_final &= curves.are_global
            budget = jnp.where(is_final, left, SHORT_SEARCH * self.each)
            seed = Draws(joint.search.seed, joint.search.clock.nfev).bits(1, (2,))
            search = partial(curves.searched, seed, jnp.minimum(budget, left // SHARED_BUDGET))
            starts, spent, converged = cond_update(
                is_first | joint.confirms,
                lambda found: curves.each(search, rows, found[0]),
                (starts, spent, jnp.zeros(curves.size, bool)),
            )
            marked = jnp.where(is_final, rows, curves.count)  # JAX drops writes out of range
            joint = joint._replace(undecided=joint.undecided.at[marked].set(~converged))
        points, sums = curves.each(curves.descended, rows, starts, left - spent)
        sums = sums.with_gains(old.cost[joint.accepted, rows], current.descent.value)
        costs = jnp.where(sums.members[:, 0] > 0, sums.cost, jnp.inf)
        new = Fitted(points, costs, norm(sums.factor[:, :-1]))
        fitted = jax.tree.map(lambda a, b: a.at[joint.latest, rows].set(b), old, new)
        sums = sums._replace(nfev=sums.nfev + spent)
        joint = joint._replace(fitted=fitted, sums=joint.sums.plus(sums), block=joint.block + 1)
        return self.counted(state, joint, rows, sums.nfev)

    def tell_trial(self, state: State) -> State:
        joint = state.parts["joint"]
        sums, anew = joint.sums, self.without_costs(joint.search)
        has_more = sums.members[0] > joint.members[0]
        members, old = choose(has_more, (sums.members, anew), (joint.members, joint.search))
        descent = old.parts["fit"].current.descent
        sums = sums.comparable_with(descent.value, has_all=(sums.members == members).all())
        evaluation = self.curves.evaluation(self.search.evaluator, descent.trial, sums)
        is_best = (sums.cost < old.best.score.value) & self.keeps_best(state)
        joint = joint._replace(
            search=self.search.after_trial(old, evaluation, jnp.maximum(sums.nfev, 1)),
            members=members,
            best=jnp.where(is_best, joint.latest, joint.best),
            accepted=jnp.where(sums.cost < descent.value, joint.latest, joint.accepted),
            sums=self.curves.no_sums(),
            block=jnp.int32(0),
            searched_at=jnp.where(has_more, jnp.inf, joint.searched_at),
            confirms=jnp.zeros((), bool),
        )
        # A checkpoint checks the functions by the run's best point, which is the first curve's.
        point, cost = (leaf[joint.best, 0] for leaf in joint.fitted[:2])
        return state._replace(best=Scored(point, Score(cost, None))).with_parts(joint=joint)

    def without_costs(self, search: State) -> State:
        """Forget all costs, and begin the descent anew at its trial."""
        current, findings = search.parts["fit"].current, search.parts["findings"]
        worst, minima = self.problem.unscored(), findings.minima
        descent = self.search.local.start(current.descent.trial, current.descent.inner.scale)
        end = current.end._replace(cost=worst.value)
        minima = minima._replace(cost=minima.cost + jnp.inf)
        search = search._replace(best=search.best._replace(score=worst))
        search = search.with_parts(findings=findings._replace(minima=minima))
        current = current._replace(descent=descent, end=end, to_beat=end.cost)
        return with_fit(search, current=current)

    def restart(self, state: State) -> State:
        """Let the curves search again at a descent's end, until that gains nothing."""
        joint = state.parts["joint"]
        search, current = self.search.restart(joint.search), joint.fit.current
        if self.curves.are_searched:
            gain, old = joint.searched_at - current.end.cost, current.descent
            confirms = gain > self.search.tests.resolution(joint.fit.at_best)
            confirms &= current.stop == Stop.CONVERGED
            descent = self.search.local.start(old.point, old.inner.scale)
            again = current._replace(descent=descent, stop=descent.stop, steps=jnp.int32(1))
            search = choose(confirms, with_fit(joint.search, current=again), search)
            searched_at = jnp.where(confirms, current.end.cost, jnp.inf)
            joint = joint._replace(searched_at=searched_at, confirms=confirms)
        return state.with_parts(joint=joint._replace(search=search))

    def searches(self, state: State) -> tuple[State, State]:
        """Return the search on all curves, and the one whose stopping rule decides."""
        return state.parts["joint"].search, state.parts["joint"].search

    def result(self, state: State, unfinished: Flag) -> Result:
        """Tell the runner how far the fit is. ``report`` describes the curves."""
        cost = self.searches(state)[0].best.score.value
        result = self.summary(state, {Status.PAUSED: unfinished}, state.best.point[None])
        status = jnp.where(unfinished, jnp.int32(Status.PAUSED), Status.BUDGET_USED.value)
        return dataclasses.replace(result, fun=cost**2, success=cost < jnp.inf, status=status)
