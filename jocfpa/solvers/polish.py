"""The polish: descents with JAX's derivatives, which take turns with a method's batches.

The turns have set lengths, so that vmapped seeds stay in step. A descent that is stuck gives way
to one from another point, and any descent to one from a better point that the method has found.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import MAX_FAILURES, LocalSolver, usual_steps
from jocfpa.local.gradients import Gradients
from jocfpa.local.optax_solver import OptaxDescent
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import Clock, State
from jocfpa.loop.stopping import Stopping
from jocfpa.numerics.box import shrink_factor
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Score, better, choose, feasible_value, take
from jocfpa.shapes import Flag, Vector
from jocfpa.solvers.method import Method
from jocfpa.solvers.multistart import falls_behind, hop, local_solver_for
from jocfpa.solvers.search import Search

Stream = enum.IntEnum("Stream", "CHOICES MOVING FRESH SHRINKING", start=300)

# These were tuned on BBOB and CEC 2006.
SHARE = 5  # one evaluation in this many is the polish's, beside the paper's method
# The shares of the starts that hop, that do so under constraints, that take a point of the
# method's, and that go back to the best point.
HOPS, CONSTRAINED_HOPS, BORROWS, RETURNS = 0.8, 0.3, 0.1, 0.1


class PolishState(NamedTuple):
    descent: Any
    steps: Array  # of this descent; −1 once it is stuck
    known: Score  # the run's best, as of the last step


class Polished(Search):
    def __init__(
        self, problem: FlatProblem, stopping: Stopping, method: Method, polish: Any
    ) -> None:
        super().__init__(problem, stopping, method.bind_beside_polish(problem), method.least_budget)
        self.gradients = Gradients(problem)
        self.descent: LocalSolver = (
            local_solver_for(problem) if polish is True else OptaxDescent(polish, problem)
        )
        self.leads = method.has_local_search  # it stands in for the method's local search
        self.restarts = problem.constraint_count > 0  # many starts pay under constraints
        self.long = usual_steps(self.box.dim)
        self.steps.append(self.descend)

    def first_parts(self, state: State) -> dict[str, Any]:
        origin = jnp.zeros_like(self.box.lower)
        descent = self.descent.start(origin, origin)
        polish = PolishState(descent, steps=jnp.int32(-1), known=self.problem.unscored())
        return super().first_parts(state) | {"polish": polish}

    def allowance(self, clock: Clock) -> Array:
        """Return the part of the budget that the method must leave."""
        spare = clock.max_evals - self.least_budget
        if self.leads:  # what is spent, and one last look at the best point
            return clock.nfev - clock.searched + jnp.minimum(1, spare)
        return jnp.minimum(clock.max_evals // SHARE, spare)

    def budget(self, state: State) -> Array:
        return state.clock.max_evals - self.allowance(state.clock)

    def next_step(self, state: State) -> Array:
        clock, phase = state.clock, super().next_step(state)
        spent, share = clock.nfev - clock.searched, clock.searched // (SHARE - 1)
        if self.leads:
            length: Any = self.long
            earned = spent < (clock.searched if self.restarts else share)
        else:
            length = jnp.clip(self.allowance(clock), 1, 500 + 50 * self.box.dim)
            earned = spent + length <= share
            earned &= spent + 2 * length <= self.allowance(clock)  # leave one for the end
        descends = (phase == FINISHED) | earned | (spent % length != 0)
        return jnp.where(descends & (clock.nfev < clock.max_evals), len(self.steps) - 1, phase)

    def descend(self, state: State) -> State:
        """Evaluate one point with its derivatives."""
        old: PolishState = state.parts["polish"]
        overtaken = better(state.best.score, old.known)
        anew = overtaken | (old.steps < 0)
        descent = choose(anew, self.descent.start(*self.next_start(state, overtaken)), old.descent)

        words = self.key_words(state.seed, state.clock.nfev)
        answers, linearization = self.gradients.at(descent.trial, words)
        answers = jax.tree.map(lambda leaf: leaf[None], answers)
        state, _ = self.record(state, descent.trial[None], answers, 1)
        descent = self.descent.step(descent, linearization)

        steps, best = jnp.where(anew, 1, old.steps + 1), feasible_value(state.best.score)
        # A long descent goes on only while it holds the best point. Where many starts pay, even
        # that one gives way in the end, since it may creep for ever.
        overdue = ~(descent.value <= best) | (self.restarts & (steps > 2 * self.long))
        ended = (descent.failures >= MAX_FAILURES) | falls_behind(descent, best)
        ended |= (steps > self.long) & overdue
        steps = jnp.where(ended, -1, steps)
        return state.with_parts(polish=PolishState(descent, steps, state.best.score))

    def next_start(self, state: State, at_best: Flag) -> tuple[Vector, Vector]:
        """Pick the best point, a hop from it, a random point, or one of the method's.

        Also return the unit of each variable's steps, which is 0 where it may not move.
        """
        problem, box, draws = self.problem, self.box, Draws(state.seed, state.clock.nfev)
        free = problem.continuous()
        source, member, share, reach, scaling = draws.uniform(Stream.CHOICES, (5,))
        hops, borrows = source < (CONSTRAINED_HOPS if self.restarts else HOPS), source > 1 - BORROWS
        at_best |= self.restarts & (source < RETURNS)  # to finish a descent that was cut short
        best = jnp.where(at_best, state.best.point, self.view(state).best.point)

        fresh, factor = box.at(draws.uniform(Stream.FRESH, (box.dim,))), jnp.ones((), best.dtype)
        if self.restarts:
            factor = shrink_factor(draws.uniform(Stream.SHRINKING, ()))
            factor = jnp.where(hops | borrows | at_best, 1, factor).astype(best.dtype)
            fresh = jnp.where(factor < 1, box.toward_zero(fresh, factor), fresh)
        chances = jnp.where(free, draws.uniform(Stream.MOVING, (box.dim,)), 2)
        population = self.algorithm.population(state.parts["method"])
        member = take(population, (member * len(population)).astype(jnp.int32))
        point = jnp.where(borrows, member, fresh)
        point = jnp.where(hops, hop(best, fresh, chances, share, reach), point)
        point = box.clip(jnp.where(free & ~at_best, point, best))

        # The user's start is refined at its own scale, and so is every other later one.
        first = (state.clock.nfev == state.clock.searched) & self.leads
        if problem.given == 1:  # it may be near the optimum, and yet worse than a random point
            point = jnp.where(first, box.clip(problem.space.encode(state.x0[0])), point)
        own = jnp.where(first, problem.given > 0, scaling < 0.5)
        return point, jnp.where(free, jnp.where(own, box.own_scale(point), factor * box.width), 0)
