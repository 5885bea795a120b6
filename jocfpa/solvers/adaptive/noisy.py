"""The adaptive method under noise: CMA-ES that grows with the noise, and audits of its answer.

One point of each batch is evaluated twice. While the two draws rank far apart, noise decides the
ranking, so the population grows and the step size is held up (after Hansen and others, "A method
for handling uncertainty in evolutionary optimization", 2009).

The lowest draw is only the luckiest. So the search stops at growing intervals for an audit, which
draws many values at three candidates, picks one, and estimates its value from fresh draws.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.control import cond_update
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import DENSE_LIMIT, finite
from jocfpa.numerics.ranking import (
    Batch,
    Score,
    Scored,
    best_of,
    better,
    choose,
    ranks,
    take,
    the_better,
)
from jocfpa.shapes import Count, Points, Scalar, Vector
from jocfpa.solvers.adaptive.cma.search import CMA, CMAState
from jocfpa.solvers.adaptive.ruggedness import step_at
from jocfpa.solvers.method import Algorithm, Phase, View

Stream = enum.IntEnum("Stream", "CENTRE", start=500)

AVERAGE, SAMPLE, ANSWER = range(3)  # the candidates, in order of preference

# These were chosen by trial, on noisy test functions and a noisy cart-pole.
NOISY, TOO_NOISY = 0.4, 0.65  # of the distance in rank that pure noise puts between two draws
MEMORY = 30  # batches, over which that distance is averaged
WIDENING = 1.1  # of the step size, in a generation that is too noisy
GENERATIONS = 20  # and two per variable: so many of a larger population must fit in the run so far
FIRST_AUDIT = 10  # batches before it; later ones wait for half of the run more
AUDITED = 16  # batches of the search, for each batch in one half of an audit
CLEARLY = 2  # standard errors, by which a candidate must be beaten
CONFIRMATIONS = 4  # audits in a row, for `tol`
WIDE, OPEN_WIDE = 0.2, 5e-3  # step sizes, as shares of a box and of one for infinite bounds


class Audit(NamedTuple):
    """Sums over the draws at the three candidates, relative to each one's first draw."""

    first: Score
    draws: Array
    total: Array
    squares: Array

    def plus(self, which: Array, scores: Score) -> "Audit":
        own = which[None] == lax.iota(jnp.int32, 3)[:, None]  # (3, batch)
        first = choose(self.draws > 0, self.first, take(scores, own.argmax(axis=1)))
        offsets = scores.value[None] - first.value[:, None]
        counted = own & jnp.isfinite(offsets)
        offsets = jnp.where(counted, offsets, 0)
        count = self.draws + counted.sum(axis=1).astype(offsets.dtype)
        return Audit(first, count, self.total + offsets.sum(1), self.squares + (offsets**2).sum(1))

    def estimates(self) -> tuple[Score, Array]:
        """Return the mean scores, and their standard errors."""
        mean = self.total / jnp.maximum(self.draws, 1)
        variance = (self.squares - mean * self.total) / jnp.maximum(self.draws - 1, 1)
        score = self.first._replace(value=self.first.value + mean)
        return score, jnp.sqrt(jnp.maximum(finite(variance / self.draws), 0))


class NoisyState(NamedTuple):
    points: Points  # the latest batch
    cma: CMAState
    steps: Count  # batches of the search so far; −1 before the opening one
    noise: Scalar  # from 0 to 1, fading
    average: Vector  # of the recent means
    sample: Scored  # the latest batch's best, unless that is less feasible than the last
    answer: Scored
    since: Count  # batches since the last audit
    left: Count  # batches left in this audit, or 0
    length: Count  # of each half of this audit
    audit: Audit
    winner: Count
    confirmed: Count  # audits in a row that found nothing clearly better

    @property
    def interval(self) -> Count:
        """Count the batches between audits."""
        return FIRST_AUDIT + self.steps // 2


class Noisy(Algorithm):
    def __init__(self, problem: FlatProblem, batch: int, pop_size: int) -> None:
        self.problem, self.box, self.batch, self.pop_size = problem, problem.box, batch, pop_size
        self.phases, self.cma = [Phase(batch)], CMA(problem, batch - 1)

    def init(self, points: Array) -> NoisyState:
        nothing, zero = Scored(points[0], self.problem.unscored()), jnp.int32(0)
        return NoisyState(
            points=points[: self.batch],
            cma=self.cma.blank(),
            steps=zero - 1,
            noise=jnp.float32(0),
            average=points[0],
            sample=nothing,
            answer=nothing,
            since=zero,
            left=zero,
            length=zero,
            audit=self.blank_audit(),
            winner=zero,
            confirmed=zero,
        )

    def blank_audit(self) -> Audit:
        return Audit(self.problem.unscored((3,)), *jnp.zeros((3, 3), self.problem.dtype))

    def population(self, state: NoisyState) -> Array:
        return jnp.resize(state.points, (self.pop_size, self.box.dim))

    def recommendation(self, state: NoisyState) -> Scored:
        return state.answer

    def converged(self, state: NoisyState, view: View) -> Array:
        return state.confirmed >= CONFIRMATIONS

    def candidates(self, state: NoisyState) -> Array:
        average = self.box.clip(state.average)
        return jnp.stack([average, state.sample.point, state.answer.point])

    def audited(self, state: NoisyState) -> Array:
        """Return the candidate of each row: all in turn, and in the second half the winner."""
        turns = (lax.iota(jnp.int32, self.batch) + state.left) % 3
        return jnp.where(state.left > state.length, turns, state.winner)

    def own_view(self, state: NoisyState, view: View) -> View:
        """Count the search's batches alone, and hide the best: a lag behind it may be luck."""
        unknown = Scored(view.best.point, self.problem.unscored())
        return view._replace(draws=Draws(view.draws.seed, state.steps), best=unknown)

    def ask(self, state: NoisyState, view: View, phase: int) -> tuple[Array, NoisyState]:
        samples = self.cma.ask(state.cma, self.own_view(state, view))
        points = jnp.concatenate([samples, samples[:1]])
        audited = take(self.candidates(state), self.audited(state))
        points = jnp.where(state.left > 0, audited, points)
        points = jnp.where(state.steps < 0, state.points, points)
        return points, state._replace(points=points)

    def tell(self, state: NoisyState, view: View, phase: int, batch: Batch) -> NoisyState:
        auditing = state.left > 0
        state = cond_update(~auditing, lambda state: self.search(state, view, batch), state)
        state = cond_update(auditing, lambda state: self.examine(state, view, batch), state)

        # An audit takes an eighth of the time since the last, and the run ends with one.
        batches_left = ((view.budget - view.clock.searched) // self.batch - 1).clip(0, 2**30)
        batches_left, length = batches_left.astype(jnp.int32), 1 + state.since // AUDITED
        due = (state.since >= state.interval) & (batches_left > 6 * length)
        due |= batches_left <= 2 * length + 1
        length = jnp.minimum(length, batches_left // 2)
        begins = due & (state.left == 0) & (length > 0)
        begun = state._replace(since=0 * length, left=2 * length, length=length)
        return choose(begins, begun, state)

    def search(self, state: NoisyState, view: View, batch: Batch) -> NoisyState:
        opening, leader = state.steps < 0, best_of(batch.scored)
        samples = jax.tree.map(lambda leaf: leaf[:-1], batch)
        cma, over = self.cma.tell(state.cma, self.own_view(state, view), samples)
        places = ranks(batch.score)
        apart = (jnp.abs(places[0] - places[-1]) - 1).astype(jnp.float32) * (3 / (self.batch - 2))
        noise = state.noise + (apart - state.noise) / MEMORY
        ended, noisy = cma.told == 0, noise > TOO_NOISY
        # The population doubles, as long as the run so far would have held many generations of it.
        affordable = jnp.clip(state.steps // (GENERATIONS + 2 * self.box.dim), 1, self.cma.most)
        grows = ended & (noise > NOISY) & (2 * cma.batches <= affordable)
        # Ranks that noise decides shrink the shape at random, which must not undo the widening.
        shrunk = state.cma.gaussian.deviations().max() / cma.gaussian.deviations().max()
        if self.box.dim > DENSE_LIMIT:  # with no bounds, so many variables would wander off
            is_wide = cma.gaussian.deviations().max() > OPEN_WIDE
            noisy &= ~(self.problem.has_infinite_bounds & is_wide)
        size = cma.gaussian.size * jnp.where(ended & noisy, WIDENING * jnp.fmax(shrunk, 1), 1)
        cma = cma._replace(
            gaussian=cma.gaussian._replace(size=size),
            batches=jnp.where(grows, 2 * cma.batches, cma.batches),
            stagnation=jnp.where(noise > NOISY, 0, cma.stagnation),
        )
        elsewhere = self.box.at(view.draws.uniform(Stream.CENTRE, (self.box.dim,)))
        point = jnp.where(opening, leader.point, elsewhere)
        deviations = jnp.full_like(elsewhere, WIDE)
        if self.box.dim > DENSE_LIMIT:  # a random point of the box is then never near anything
            start = batch.point[0] if self.problem.given else batch.point.mean(axis=0)
            point = jnp.where(opening, start, state.answer.point)
            deviations = jnp.full_like(point, step_at(point, self.problem))
        batches = jnp.where(opening, 1, jnp.minimum(2 * cma.batches, self.cma.most))
        # A search that has ended waits for an audit, or its result would be lost.
        restarts = opening | (over & (state.since < cma.batches))
        cma = choose(restarts, self.cma.start(point, deviations, batches), cma)
        since = jnp.where(over & ~restarts, jnp.maximum(state.since, state.interval), state.since)

        memory = (1 + state.since // 3).astype(elsewhere.dtype)
        average = state.average + (self.cma.centre(cma) - state.average) / memory
        violations = (
            score._replace(value=0 * size) for score in (state.sample.score, leader.score)
        )
        less_feasible = better(*violations)
        return state._replace(
            cma=cma,
            steps=state.steps + 1,
            noise=noise,
            average=average,
            sample=choose(less_feasible, state.sample, leader),
            answer=choose(opening, the_better(view.best, leader), state.answer),
            since=since + 1,
        )

    def examine(self, state: NoisyState, view: View, batch: Batch) -> NoisyState:
        audit, left = state.audit.plus(self.audited(state), batch.score), state.left - 1
        scores, errors = audit.estimates()
        doubt = CLEARLY * jnp.sqrt(errors[:, None] ** 2 + errors[None] ** 2)
        rivals = jax.tree.map(lambda leaf: leaf[:, None], scores)
        own = jax.tree.map(lambda leaf: leaf[None], scores)
        beaten = better(rivals._replace(value=rivals.value + doubt), own).any(axis=0)
        picks, ends = left == state.length, left == 0
        winner = jnp.where(picks, lax.argmin(beaten.astype(jnp.int32), 0, jnp.int32), state.winner)
        confirmed = state.confirmed
        if view.margin is not None:
            close = scores.value[ANSWER] - scores.value[AVERAGE]
            close = jnp.abs(close) + doubt[ANSWER, AVERAGE] <= view.margin
            confirmed = jnp.where(picks, jnp.where(close, confirmed + 1, 0), confirmed)
        answer = Scored(take(self.candidates(state), winner), take(scores, winner))
        sound = ends & ((answer.score.value < jnp.inf) | (state.answer.score.value == jnp.inf))
        return state._replace(
            answer=choose(sound, answer, state.answer),
            left=left,
            audit=choose(picks | ends, self.blank_audit(), audit),
            winner=winner,
            confirmed=confirmed,
        )
