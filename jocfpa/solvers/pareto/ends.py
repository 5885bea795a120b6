"""The ends of a front, each of which is the minimum of one objective.

An evolution spreads toward them slowly, and hardly at all along equalities. So late in the run each
objective gets a local search, from the member that is best in it. An earlier one would find a local
front, whose end would crowd out the members that lead to better fronts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.state import Clock
from jocfpa.numerics.linear import dot, nonzero
from jocfpa.numerics.ranking import Batch, Score, best_index, better, choose, put, take
from jocfpa.shapes import Count, Flag, Points
from jocfpa.solvers.local_search import Local, LocalState, gradient_batch

# Tuned on the problems in `benchmarks.pareto.TUNED`.
BEGIN, SHARE = 0.75, 0.1  # of the budget: when the descents begin, and the most that they take
LEAST_GRADIENTS = 3  # a budget that leaves a descent fewer is left to the evolution
TIE_BREAK = 1e-4  # the weight of the other objectives, so that the end is not dominated


class Members(NamedTuple):
    points: Points
    values: Array  # (n, M), to be minimized
    violations: Array  # infinite where the functions have failed

    def score(self, weights: Array) -> Score:
        return Score(dot(self.values, weights), self.violations)


def joined(*groups: Members) -> Members:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *groups)


class EndsState(NamedTuple):
    found: Members  # the best point of each objective's descent
    local: LocalState
    weights: Array  # (M,), of the objectives in this descent
    descents: Count  # that have ended
    spent: Count  # by this one


class Ends:
    def __init__(self, problem: FlatProblem, count: int, widest: int) -> None:
        self.box, self.count = problem.box, count
        self.rows = gradient_batch(self.box.dim, widest)
        self.local = Local(problem, self.rows, self.rows)

    def init(self, unscored: Members) -> EndsState:
        found, zero = jax.tree.map(lambda leaf: leaf[: self.count], unscored), jnp.int32(0)
        local = self.local.start(found.points[0], self.box.width)
        return EndsState(found, local, jnp.zeros_like(found.values[0]), zero, zero)

    def allowance(self, clock: Clock) -> Count:
        """Return the most evaluations of one descent."""
        return clock.max_evals // round(self.count / SHARE)

    def is_due(self, state: EndsState, clock: Clock) -> Flag:
        is_late = clock.nfev.astype(jnp.float32) >= BEGIN * clock.max_evals.astype(jnp.float32)
        is_worth = self.allowance(clock) >= LEAST_GRADIENTS * (self.box.dim + 1)
        has_room = clock.max_evals - clock.nfev >= self.rows
        return is_late & (state.descents < self.count) & is_worth & has_room

    def ask(self, state: EndsState, members: Members) -> tuple[Points, EndsState]:
        high = members.values.max(axis=0, where=members.values < jnp.inf, initial=-jnp.inf)
        spread = jnp.maximum(high - members.values.min(axis=0), 0)
        is_own = lax.iota(jnp.int32, self.count) == state.descents
        weights = jnp.where(is_own, 1 / nonzero(spread), TIE_BREAK / nonzero(spread))
        start = take(members.points, best_index(members.score(weights)))
        fresh = self.local.start(start, self.box.width), weights
        local, weights = choose(state.spent == 0, fresh, (state.local, state.weights))
        points, taken = self.local.ask(local)
        return points, state._replace(local=local._replace(taken=taken), weights=weights)

    def tell(self, state: EndsState, told: Members, batch: Batch, clock: Clock) -> EndsState:
        score, end = told.score(state.weights), state.descents
        index = best_index(score)
        gains = better(take(score, index), take(state.found.score(state.weights), end))
        found = put(state.found, end, choose(gains, take(told, index), take(state.found, end)))
        batch = batch._replace(score=batch.score._replace(value=score.value))
        no_rival, patient = jnp.full_like(score.value[0], jnp.inf), jnp.zeros((), bool)
        local, ended = self.local.tell(state.local, batch, no_rival, patient)
        spent = state.spent + self.rows
        ended |= spent.astype(clock.nfev.dtype) + self.rows > self.allowance(clock)
        descents = jnp.where(ended, state.descents + 1, state.descents)
        return EndsState(found, local, state.weights, descents, jnp.where(ended, 0, spent))
