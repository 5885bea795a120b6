"""L-SHADE: differential evolution that learns its step sizes, while its population thins out.

The source is Tanabe and Fukunaga, "Improving the search performance of SHADE using linear
population size reduction", 2014.

One batch of the population breeds at a time, in turn, so the population's size changes no shape.
Constraints are relaxed at first and tightened over time, as in Takahama and Sakai's εDE.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.draws import to_normal
from jocfpa.numerics.linear import finite
from jocfpa.numerics.ranking import (
    Batch,
    Score,
    Scored,
    best_index,
    better,
    choose,
    feasible_value,
    put,
    take,
    worst_index,
)
from jocfpa.shapes import Count, Scalar
from jocfpa.solvers.method import View
from jocfpa.solvers.multistart import exhausted

Stream = enum.IntEnum("Stream", "CHOICES CROSS", start=200)

SLOTS = 5  # H in SHADE
SPREAD = 0.1  # of the draws around a remembered value, as in SHADE

# Tuned with the schedule.
RIVALS = 8  # a member moves toward the best of this many, which needs no sort
ARCHIVE_SHARE = 0.6  # of the differences, which end at a member's predecessor
FIRST_MEMBERS = 0.6  # times the root of the allotted evaluations, within these limits:
LEAST_MEMBERS, MEMBERS_PER_VARIABLE, MOST_MEMBERS = 12, 12, 200
RELAXED, TIGHTENING = 0.6, 6  # the share of a search in which ε falls to 0, and the power


class SHADEState(NamedTuple):
    members: Scored  # (capacity, D). The first ones are alive; the unscored are not yet drawn.
    archive: Array  # (capacity, D): each member's predecessor
    memory: Array  # (SLOTS, 2): step sizes and crossover rates that have succeeded
    tried: Array  # (batch, 2): the step sizes and crossover rates of the batch that is out
    spent: Count
    allotted: Scalar  # evaluations, over which the population shrinks to its least
    slack: Scalar | None  # ε, the violation that is forgiven at first


class SHADE:
    def __init__(self, problem: FlatProblem, batch: int) -> None:
        self.problem, self.box, self.batch = problem, problem.box, batch
        self.least = max(batch, LEAST_MEMBERS)
        self.capacity = max(self.least, min(MEMBERS_PER_VARIABLE * self.box.dim, MOST_MEMBERS))

    def blank(self) -> SHADEState:
        points = jnp.broadcast_to(self.box.lower, (self.capacity, self.box.dim))
        return SHADEState(
            members=Scored(points, self.problem.unscored((self.capacity,))),
            archive=points,
            memory=jnp.full((SLOTS, 2), 0.5, jnp.float32),
            tried=jnp.zeros((self.batch, 2), jnp.float32),
            spent=jnp.int32(0),
            allotted=jnp.float32(1),
            slack=jnp.zeros((), self.problem.dtype) if self.problem.constraint_count else None,
        )

    def start(self, old: SHADEState, allotted: Array) -> SHADEState:
        """The large arrays stay as they are: a member without a score is drawn anew."""
        members = Scored(old.members.point, self.problem.unscored((self.capacity,)))
        fresh = self.blank()._replace(members=members, allotted=allotted)
        return fresh._replace(archive=old.archive, tried=old.tried)

    def left(self, state: SHADEState, ahead: int = 0) -> Array:
        return jnp.maximum(1 - (state.spent + ahead).astype(jnp.float32) / state.allotted, 0)

    def size(self, state: SHADEState, ahead: int = 0) -> Array:
        first = jnp.clip(FIRST_MEMBERS * jnp.sqrt(state.allotted), self.least, self.capacity)
        return (self.least + (first - self.least) * self.left(state, ahead)).astype(jnp.int32)

    def turn(self, state: SHADEState) -> Array:
        return lax.rem(state.spent + lax.iota(jnp.int32, self.batch), self.size(state))

    def relaxed(self, state: SHADEState, score: Score) -> Score:
        if state.slack is None or score.violation is None:
            return score
        share = jnp.maximum(1 - (1 - self.left(state)) / RELAXED, 0).astype(state.slack.dtype)
        forgiven = jnp.where(score.value < jnp.inf, state.slack * share**TIGHTENING, 0)
        return Score(score.value, jnp.maximum(score.violation - forgiven, 0))

    def ask(self, state: SHADEState, view: View) -> tuple[Array, Array]:
        """Return x + F·(x_elite − x) + F·(x_j − x_k), crossed with x; and what was ``tried``."""
        (points, scores), own, dim = state.members, self.turn(state), self.box.dim
        draws = view.draws.uniform(Stream.CHOICES, (self.batch, RIVALS + 7))
        slot, step, rate, archived, sure = (draws[:, i] for i in range(5))
        others = (draws[:, 5:] * self.size(state).astype(jnp.float32)).astype(jnp.int32)
        remembered = take(state.memory, (slot * SLOTS).astype(jnp.int32))
        tried = drawn_near(remembered, step, rate)

        def best_among(group: Array) -> Array:
            return take(group, best_index(self.relaxed(state, take(scores, group))))

        x, elite = take(points, own), take(points, jax.vmap(best_among)(others[:, 2:]))
        j, k = others[:, 0], others[:, 1]
        x_k = choose(archived < ARCHIVE_SHARE, take(state.archive, k), take(points, k))
        moved = x + tried[:, :1].astype(x.dtype) * ((elite - x) + (take(points, j) - x_k))
        inside = self.box.clip(moved)
        moved = jnp.where(moved == inside, moved, (x + inside) / 2)  # else halfway to the bound
        chance = view.draws.uniform(Stream.CROSS, x.shape)
        one = lax.iota(jnp.int32, dim)[None] == (sure[:, None] * dim).astype(jnp.int32)
        crossed = jnp.where((chance < tried[:, 1:]) | one, moved, x)
        return choose(self.undrawn(take(scores, own)), self.box.at(chance), crossed), tried

    def undrawn(self, score: Score) -> Array:
        return (score.value if score.violation is None else score.violation) == jnp.inf

    def tell(self, state: SHADEState, view: View, batch: Batch) -> tuple[SHADEState, Array]:
        """Also tell whether the search is over."""
        own, size, slack = self.turn(state), self.size(state), state.slack
        parents = take(state.members, own)
        before, after = self.relaxed(state, parents.score), self.relaxed(state, batch.score)
        undrawn = self.undrawn(parents.score)
        won = better(after, before) & ~undrawn
        heirs = choose(better(before, after), parents, batch.scored)
        ancestors = choose(won, parents.point, take(state.archive, own))
        archive = put(state.archive, own, choose(undrawn, batch.point, ancestors))
        weights = gains(before, after, won)
        rate = self.batch / size.astype(jnp.float32)
        memory = remember(state.memory, view.clock.nit, state.tried, weights, rate)
        members = put(state.members, own, heirs)

        # If the last living member is about to go, it takes the worst one's place.
        alive = lax.iota(jnp.int32, self.capacity) < size
        worst = worst_index(self.relaxed(state, members.score), alive)
        place = jnp.where(self.size(state, self.batch) < size, worst, size - 1)
        members = put(members, place, take(members, size - 1))

        if slack is not None:
            assert batch.score.violation is not None and view.seeks_least_violation is not None
            least = finite(batch.score.violation.min())
            first_slack = jnp.where(view.seeks_least_violation, 0, least)
            slack = jnp.where(state.spent == 0, first_slack, slack)
        values = feasible_value(heirs.score)
        low, spent = values.min(), state.spent + self.batch
        over = exhausted(low, values.max() - low, feasible_value(view.best.score)) & (spent > size)
        over |= spent.astype(jnp.float32) >= state.allotted
        return SHADEState(members, archive, memory, state.tried, spent, state.allotted, slack), over


def drawn_near(remembered: Array, uniform: Array, other: Array) -> Array:
    """Draw (n, 2): steps from the positive part of a Cauchy distribution, and normal rates."""
    step, rate = remembered.T
    at_zero = jnp.arctan(-step / SPREAD)
    step += SPREAD * jnp.tan(at_zero + (jnp.pi / 2 - at_zero) * uniform)
    rate += SPREAD * to_normal(other)
    return jnp.stack([jnp.clip(step, 1e-3, 1), jnp.clip(rate, 0, 1)], axis=1)


def gains(parents: Score, trials: Score, won: Array) -> Array:
    """Weigh each success by its gain: in violation if any has one, and in value otherwise."""
    gain = parents.value - trials.value
    if parents.violation is not None and trials.violation is not None:
        relief = parents.violation - trials.violation
        gain = jnp.where((won & (relief > 0)).any(), relief, gain)
    gain = jnp.where(won & jnp.isfinite(gain), gain, 0)
    return (gain / jnp.where(gain.max() > 0, gain.max(), 1)).astype(jnp.float32)


def remember(memory: Array, turn: Array, tried: Array, weights: Array, rate: Array) -> Array:
    """Move one slot, by the share ``rate``, toward the weighted Lehmer mean of what was tried."""
    weighted = weights[:, None] * tried
    mean = (weighted * tried).sum(axis=0) / jnp.maximum(weighted.sum(axis=0), 1e-9)
    slot = (lax.iota(turn.dtype, SLOTS) == turn % SLOTS) & (weights.max() > 0)
    return memory + jnp.where(slot, rate, 0)[:, None] * (mean[None] - memory)
