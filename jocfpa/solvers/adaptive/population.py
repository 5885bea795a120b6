"""The population search: flower pollination that learns its steps, while its population thins out.

As in the paper, local pollination moves a flower by the difference of two others, and global
pollination draws it toward a good one. The rest is from L-SHADE (Tanabe and Fukunaga, "Improving
the search performance of SHADE using linear population size reduction", 2014). A global move also
adds a difference, which may end in an archive of former flowers. A move changes only some of the
variables. The length of the step and that share are drawn near values that have succeeded.

A *season* lasts from a random population to its end. Two kinds of season alternate:

- A *separable* season moves few variables at first, and its switch probability rises from 0. Each
  flower thus explores its own basin before it is drawn to the others.
- A *coupled* season moves most variables at first, and all its pollination is global.

One batch of the population moves at a time, in turn, so the population's size changes no shape.
Constraints are relaxed at first and tightened over time, as in Takahama and Sakai's εDE.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
from jocfpa.shapes import Count, Flag, Points, Scalar
from jocfpa.solvers.method import View
from jocfpa.solvers.multistart import exhausted

Stream = enum.IntEnum("Stream", "CHOICES CROSS", start=200)

SLOTS = 5  # H in SHADE
SPREAD = 0.1  # of the draws around a remembered value, as in SHADE

# Tuned with the schedule.
RIVALS = 8  # a global move goes toward the best of this many flowers, which needs no sort
ARCHIVE_SHARE = 0.4  # of the differences, which end at a flower's predecessor
ON_BOUND = 0.5  # the share of the moves that stop on a bound; the others go halfway to it
FIRST_SEASON = 500  # evaluations per variable; each later one is as long as all before it
LEAST_FLOWERS, FLOWERS_PER_VARIABLE, MOST_FLOWERS = 12, 12, 200
RELAXED, TIGHTENING = 0.6, 6  # the share of a season in which ε falls to 0, and the power


class Season(NamedTuple):
    flowers: float | Scalar  # at first, over the root of its length
    crossover: float | Scalar  # the first share of the variables that a move changes
    local_until: float | Scalar  # the share of its length after which all pollination is global


SEASONS = Season(0.36, 0.1, 0.5), Season(0.6, 0.9, 0)  # separable and coupled


class PopulationState(NamedTuple):
    flowers: Scored  # (capacity, D). The first ones are alive; the unscored are not yet drawn.
    archive: Points  # (capacity, D): each flower's predecessor
    memory: Array  # (SLOTS, 2): step lengths and crossover rates that have succeeded
    tried: Array  # (batch, 2): the step lengths and crossover rates of the batch that is out
    season: Count  # how many have ended
    spent: Count  # in this season
    length: Scalar  # of this season, in evaluations
    slack: Scalar | None  # ε, the violation that is forgiven at first


class PopulationSearch:
    seasons, on_bound = SEASONS, ON_BOUND  # the benchmarks' ablation replaces these

    def __init__(self, problem: FlatProblem, batch: int) -> None:
        self.problem, self.box, self.batch = problem, problem.box, batch
        self.least = max(batch, LEAST_FLOWERS)
        self.capacity = max(self.least, min(FLOWERS_PER_VARIABLE * self.box.dim, MOST_FLOWERS))

    def init(self) -> PopulationState:
        points = jnp.broadcast_to(self.box.lower, (self.capacity, self.box.dim))
        return PopulationState(
            flowers=Scored(points, self.problem.unscored((self.capacity,))),
            archive=points,
            memory=self.first_memory(jnp.int32(0)),
            tried=jnp.zeros((self.batch, 2), jnp.float32),
            season=jnp.int32(0),
            spent=jnp.int32(0),
            length=jnp.float32(FIRST_SEASON * self.box.dim),
            slack=jnp.zeros((), self.problem.dtype) if self.problem.constraint_count else None,
        )

    def settings(self, season: Count) -> Season:
        pairs = np.array(self.seasons, np.float32).T
        return Season(*(jnp.where(season & 1 == 0, even, odd) for even, odd in pairs))

    def first_memory(self, season: Count) -> Array:
        is_step = lax.broadcasted_iota(jnp.int32, (SLOTS, 2), 1) == 0
        return jnp.where(is_step, 0.5, self.settings(season).crossover)

    def progress(self, state: PopulationState, ahead: int = 0) -> Scalar:
        return jnp.minimum((state.spent + ahead).astype(jnp.float32) / state.length, 1)

    def size(self, state: PopulationState, ahead: int = 0) -> Count:
        first = self.settings(state.season).flowers * jnp.sqrt(state.length)
        extra = jnp.clip(first, self.least, self.capacity) - self.least
        return (self.least + extra * (1 - self.progress(state, ahead)) ** 2).astype(jnp.int32)

    def turn(self, state: PopulationState) -> Array:
        return lax.rem(state.spent + lax.iota(jnp.int32, self.batch), self.size(state))

    def relaxed(self, state: PopulationState, score: Score) -> Score:
        if state.slack is None or score.violation is None:
            return score
        share = jnp.maximum(1 - self.progress(state) / RELAXED, 0).astype(state.slack.dtype)
        forgiven = jnp.where(score.value < jnp.inf, state.slack * share**TIGHTENING, 0)
        return Score(score.value, jnp.maximum(score.violation - forgiven, 0))

    def ask(self, state: PopulationState, view: View) -> tuple[Points, Array]:
        """Return x + F·(x_good − x + x_j − x_k), crossed with x; and what was ``tried``.

        Local pollination leaves out the first difference.
        """
        (points, scores), own, dim = state.flowers, self.turn(state), self.box.dim
        draws = view.draws.uniform(Stream.CHOICES, (self.batch, RIVALS + 9))
        slot, step, rate, archived, sure, switch, stops = (draws[:, i] for i in range(7))
        others = (draws[:, 7:] * self.size(state).astype(jnp.float32)).astype(jnp.int32)
        remembered = take(state.memory, (slot * SLOTS).astype(jnp.int32))
        tried = drawn_near(remembered, step, rate)

        def best_among(group: Array) -> Array:
            return take(group, best_index(self.relaxed(state, take(scores, group))))

        is_global = jnp.sqrt(switch) * self.settings(state.season).local_until
        is_global = is_global <= self.progress(state)
        good = jnp.where(is_global, jax.vmap(best_among)(others[:, 2:]), own)
        x, j, k = take(points, own), others[:, 0], others[:, 1]
        x_k = choose(archived < ARCHIVE_SHARE, take(state.archive, k), take(points, k))
        move = (take(points, good) - x) + (take(points, j) - x_k)
        moved = x + tried[:, :1].astype(x.dtype) * move
        inside = self.box.clip(moved)
        stops = (stops < self.on_bound) & (self.problem.grid is None)  # integers round to a bound
        stays = (moved == inside) | stops[:, None]
        moved = jnp.where(stays, inside, (x + inside) / 2)
        chance = view.draws.uniform(Stream.CROSS, x.shape)
        one = lax.iota(jnp.int32, dim)[None] == (sure[:, None] * dim).astype(jnp.int32)
        crossed = jnp.where((chance < tried[:, 1:]) | one, moved, x)
        return choose(is_undrawn(take(scores, own)), self.box.at(chance), crossed), tried

    def tell(
        self, state: PopulationState, view: View, batch: Batch
    ) -> tuple[PopulationState, Flag]:
        """Also tell whether the season is over. The next one then begins."""
        own, size, slack = self.turn(state), self.size(state), state.slack
        parents = take(state.flowers, own)
        before, after = self.relaxed(state, parents.score), self.relaxed(state, batch.score)
        undrawn = is_undrawn(parents.score)
        won = better(after, before) & ~undrawn
        heirs = choose(better(before, after), parents, batch.scored)
        ancestors = choose(won, parents.point, take(state.archive, own))
        archive = put(state.archive, own, choose(undrawn, batch.point, ancestors))
        weights = gains(before, after, won)
        rate = self.batch / size.astype(jnp.float32)
        memory = remember(state.memory, view.clock.nit, state.tried, weights, rate)
        flowers = put(state.flowers, own, heirs)

        # If the last living flower is about to go, it takes the worst one's place.
        alive = lax.iota(jnp.int32, self.capacity) < size
        worst = worst_index(self.relaxed(state, flowers.score), alive)
        place = jnp.where(self.size(state, self.batch) < size, worst, size - 1)
        flowers = put(flowers, place, take(flowers, size - 1))

        if slack is not None:
            assert batch.score.violation is not None and view.seeks_least_violation is not None
            least = finite(batch.score.violation.min())
            first_slack = jnp.where(view.seeks_least_violation, 0, least)
            slack = jnp.where(state.spent == 0, first_slack, slack)
        values = feasible_value(heirs.score)
        low, spent = values.min(), state.spent + self.batch
        over = exhausted(low, values.max() - low, feasible_value(view.best.score)) & (spent > size)
        over |= spent.astype(jnp.float32) >= state.length
        state = state._replace(flowers=flowers, archive=archive, memory=memory, spent=spent)
        return self.in_next_season(state._replace(slack=slack), over), over

    def in_next_season(self, state: PopulationState, begins: Flag) -> PopulationState:
        """The large arrays stay as they are: a flower without a score is drawn anew."""
        scores = choose(begins, self.problem.unscored(), state.flowers.score)
        longer = jnp.minimum(state.length + state.spent.astype(jnp.float32), 2.0**30)
        return state._replace(
            flowers=state.flowers._replace(score=scores),
            memory=jnp.where(begins, self.first_memory(state.season + 1), state.memory),
            season=jnp.where(begins, state.season + 1, state.season),
            spent=jnp.where(begins, 0, state.spent),
            length=jnp.where(begins & (state.season > 0), longer, state.length),
        )


def is_undrawn(score: Score) -> Array:
    return (score.value if score.violation is None else score.violation) == jnp.inf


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
