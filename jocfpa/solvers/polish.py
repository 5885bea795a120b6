"""The polish: descents that take turns with a method's batches.

The turns have set lengths, so that vmapped seeds stay in step. A descent that is stuck gives way
to one from another point, and any descent to one from a better point that the method has found.
Most starts are hops from the best point, which makes the polish a basin hopping.
"""

import enum
from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import MAX_FAILURES, usual_steps
from jocfpa.local.gradients import Gradients
from jocfpa.local.optax_solver import OptaxDescent
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import Clock, State
from jocfpa.loop.stopping import Stopping
from jocfpa.numerics.control import cond_value
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Score, better, choose, feasible_value, take
from jocfpa.shapes import Count, Flag, Vector
from jocfpa.solvers.local_search import Local, gradient_batch
from jocfpa.solvers.method import Method
from jocfpa.solvers.multistart import (
    basin_hop,
    falls_behind,
    is_clearly_better,
    local_solver_for,
    toward_zero,
)
from jocfpa.solvers.search import Search

Stream = enum.IntEnum("Stream", "CHOICES HOP FRESH SHRINKING", start=300)

# These were tuned on BBOB and CEC 2006.
SHARE = 5  # one evaluation in this many is the polish's, beside the paper's method
# A step with derivatives takes as long as a hundred evaluations of a cheap objective. So the polish
# of a default call is *sparing*: after its first two turns, it has one evaluation in this many.
SPARING_SHARE = 100
# The shares of the starts that hop: beside the paper's method, beside the adaptive one, which has
# restarts of its own, and under constraints.
HOPS, LEADING_HOPS, CONSTRAINED_HOPS = 0.8, 0.95, 0.3
BORROWS, RETURNS = 0.1, 0.1  # the shares that take a point of the method's, and the best point
# Beside the adaptive method, a polish that has found the best minimum by itself has *priority*. It
# then makes 9 evaluations for each of the method's. That lasts until its steps have doubled, and
# at least until it has made 250 for each variable.
PRIORITY_RATIO, PRIORITY_STEPS = 9, 250

DEFAULT = "default"  # in place of `polish`, in a call that names no method


class Priority(NamedTuple):
    until: Count  # steps of the polish
    is_own: Flag  # whether this descent does not merely finish a point of the method's


class PolishState(NamedTuple):
    descent: Any
    steps: Array  # of this descent; −1 once it is stuck
    known: Score  # the run's best, as of the last step
    priority: Priority | None  # beside the adaptive method


class Polished(Search):
    """The turns and the starts. A subclass takes the steps."""

    descent: Any
    rows = 1  # the evaluations in one step

    def __init__(
        self, problem: FlatProblem, stopping: Stopping, method: Method, sparing: bool
    ) -> None:
        super().__init__(problem, stopping, method, method.bind_beside_polish(problem))
        self.name += " with the polish"
        self.leads = method.has_local_search  # it stands in for the method's local search
        self.restarts = problem.constraint_count > 0  # many starts pay under constraints
        self.sparing, self.long = sparing, usual_steps(self.box.dim)
        self.turn = 500 + 50 * self.box.dim  # in steps
        self.steps.append(self.descend)

    @abstractmethod
    def step(self, state: State, descent: Any, steps: Count) -> tuple[State, Any, Flag]:
        """Evaluate and record what the descent asks for. Also tell whether it has ended."""

    def first_parts(self, state: State) -> dict[str, Any]:
        origin = jnp.zeros_like(self.box.lower)
        descent = self.descent.start(origin, origin)
        no_priority = Priority(until=jnp.zeros_like(state.clock.nfev), is_own=jnp.zeros((), bool))
        priority = no_priority if self.leads else None
        polish = PolishState(descent, jnp.int32(-1), self.problem.unscored(), priority)
        return super().first_parts(state) | {"polish": polish}

    def allowance(self, clock: Clock) -> Count:
        """Return the part of the budget that the method must leave."""
        spare = clock.max_evals - self.least_budget
        if self.leads:  # what is spent, and one last look at the best point
            return clock.nfev - clock.searched + jnp.minimum(1, spare)
        if (integer := self.problem.space.integer) is not None:  # a descent moves none of those
            spare = jnp.where(integer.all(), 0, spare)
        return self.spared(jnp.minimum(clock.max_evals // SHARE, spare), clock.max_evals)

    def spared(self, share: Count, total: Count) -> Count:
        """Cut the polish's share of ``total`` evaluations down, if it is sparing."""
        return jnp.minimum(share, 2 * self.turn + total // SPARING_SHARE) if self.sparing else share

    def budget(self, state: State) -> Count:
        return state.clock.max_evals - self.allowance(state.clock)

    def turns(self, state: State) -> tuple[Flag, Flag]:
        """Tell whether the polish has earned a new turn, and whether it is in the middle of one."""
        clock, priority = state.clock, state.parts["polish"].priority
        spent, share = clock.nfev - clock.searched, clock.searched // (SHARE - 1)
        if priority is not None:
            earned = spent < (clock.searched if self.restarts else share)
            earned |= (spent < priority.until) & (spent // PRIORITY_RATIO < clock.searched)
            return earned, spent % self.long != 0
        allowance = self.allowance(clock)
        length = jnp.clip(allowance // self.rows, 1, self.turn) * self.rows
        earned = spent + length <= self.spared(share, clock.searched)
        earned &= spent + 2 * length <= allowance  # leave one for the end
        return earned, spent % length != 0

    def next_step(self, state: State) -> Count:
        clock, phase = state.clock, super().next_step(state)
        earned, under_way = self.turns(state)
        descends = (phase == FINISHED) | earned | under_way
        if self.stopping.tol is not None and not self.leads:
            descends |= super().converged(state)
        fits = self.rows <= clock.max_evals - clock.nfev
        return jnp.where(descends & fits, len(self.steps) - 1, phase)

    def converged(self, state: State) -> Flag:
        """Beside a method with no local search, the polish must have had a turn at the answer."""
        converged, tolerance = super().converged(state), self.tolerance(state)
        if tolerance is None or self.leads:
            return converged
        known = feasible_value(state.parts["polish"].known)
        has_seen = known <= state.best.score.value + tolerance.margin
        return converged & has_seen & ~self.turns(state)[1]

    def descend(self, state: State) -> State:
        old: PolishState = state.parts["polish"]
        overtaken = better(state.best.score, old.known)
        anew, zeros = overtaken | (old.steps < 0), jnp.zeros_like(state.best.point)
        start = cond_value(anew, lambda: self.next_start(state, overtaken), (zeros, zeros))
        descent = choose(anew, self.descent.start(*start), old.descent)
        steps, before = jnp.where(anew, 1, old.steps + 1), state.best.score
        state, descent, ended = self.step(state, descent, steps)
        if (priority := old.priority) is not None:
            spent = state.clock.nfev - state.clock.searched
            is_own = jnp.where(anew, ~overtaken | (spent == 1), priority.is_own)
            # A lucky start is no gain. Where the derivatives are 0, a descent has only that step.
            gains = is_own & (steps > 1) & is_clearly_better(state.best.score, before)
            until = jnp.where(is_clearly_better(before, old.known), 0, priority.until)
            renewed = jnp.maximum(2 * spent, PRIORITY_STEPS * self.box.dim)
            priority = Priority(jnp.where(gains, renewed, until), is_own)
        steps = jnp.where(ended, -1, steps)
        return state.with_parts(polish=PolishState(descent, steps, state.best.score, priority))

    def next_start(self, state: State, at_best: Flag) -> tuple[Vector, Vector]:
        """Pick the best point, a hop from it, a random point, or one of the method's.

        Also return the unit of each variable's steps, which is 0 where it may not move.
        """
        problem, box, draws = self.problem, self.box, Draws(state.seed, state.clock.nfev)
        free = problem.continuous()
        source, member, scaling = draws.uniform(Stream.CHOICES, (3,))
        hops = source < (
            CONSTRAINED_HOPS if self.restarts else LEADING_HOPS if self.leads else HOPS
        )
        borrows = ~hops & (source > 1 - BORROWS)
        at_best |= self.restarts & (source < RETURNS)  # to finish a descent that was cut short
        best = jnp.where(at_best, state.best.point, self.view(state).best.point)

        fresh, factor = box.at(draws.uniform(Stream.FRESH, (box.dim,))), jnp.ones((), best.dtype)
        if self.restarts:
            chance = jnp.where(hops | borrows | at_best, 0, draws.uniform(Stream.SHRINKING, ()))
            fresh, factor = toward_zero(problem, fresh, chance)
        population = self.algorithm.population(state.parts["method"])
        member = take(population, (member * len(population)).astype(jnp.int32))
        point = jnp.where(borrows, member, fresh)
        hops &= ~at_best
        hopped = basin_hop(box, best, free, draws.uniform(Stream.HOP, (2 * box.dim + 3,)))
        point, factor = choose(hops, hopped, (point, factor))
        point = box.clip(jnp.where(free & ~at_best, point, best))

        # The user's start is refined at its own scale, and so is every other later one but a hop.
        first = (state.clock.nfev == state.clock.searched) & self.leads
        if problem.given == 1:  # it may be near the optimum, and yet worse than a random point
            point = jnp.where(first, box.clip(problem.space.encode(state.x0[0])), point)
        own = jnp.where(first, problem.given > 0, (scaling < 0.5) & ~hops)
        return point, jnp.where(free, jnp.where(own, box.own_scale(point), factor * box.width), 0)


class PolishedByDerivatives(Polished):
    def __init__(
        self, problem: FlatProblem, stopping: Stopping, method: Method, polish: Any
    ) -> None:
        """``polish`` is True, ``DEFAULT`` or an Optax optimizer."""
        super().__init__(problem, stopping, method, sparing=polish == DEFAULT)
        self.gradients = Gradients(problem)
        if polish is True or self.sparing:
            self.descent = local_solver_for(problem, clips=self.sparing)
        else:
            self.descent = OptaxDescent(polish, problem)

    def step(self, state: State, descent: Any, steps: Count) -> tuple[State, Any, Flag]:
        words = self.key_words(state.seed, state.clock.nfev)
        answers, linearization = self.gradients.at(descent.trial, words)
        answers = jax.tree.map(lambda leaf: leaf[None], answers)
        state, _ = self.record(state, descent.trial[None], answers, 1)
        descent = self.descent.step(descent, linearization)

        best = feasible_value(state.best.score)
        # A long descent goes on only while it holds the best point. Where many starts pay, even
        # that one gives way in the end, since it may creep for ever.
        overdue = ~(descent.value <= best) | (self.restarts & (steps > 2 * self.long))
        ended = (descent.failures >= MAX_FAILURES) | falls_behind(descent, best)
        return state, descent, ended | ((steps > self.long) & overdue)


class PolishedByDifferences(Polished):
    """Its evaluations cost no more than the method's, so it is never sparing."""

    def __init__(self, problem: FlatProblem, stopping: Stopping, method: Method) -> None:
        super().__init__(problem, stopping, method, sparing=False)
        self.rows = gradient_batch(self.box.dim, self.widest)
        self.descent = Local(problem, self.rows, self.rows)

    def step(self, state: State, descent: Any, steps: Count) -> tuple[State, Any, Flag]:
        points, taken = self.descent.ask(descent)
        state, batch = self.record(state, points, self.evaluate(state, points), self.rows)
        best, patient = feasible_value(state.best.score), jnp.zeros((), bool)
        descent, ended = self.descent.tell(descent._replace(taken=taken), batch, best, patient)
        return state, descent, ended
