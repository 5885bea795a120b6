"""The adaptive method under noise: CMA-ES that grows with the noise, and audits of its answer.

One point of each batch is evaluated twice. While the two draws rank far apart, noise decides the
ranking, so the population grows and the step size is held up (after Hansen and others, "A method
for handling uncertainty in evolutionary optimization", 2009).

The search stops at growing intervals for an audit, which ``solvers/audit.py`` describes.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.control import cond_update
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import DENSE_LIMIT
from jocfpa.numerics.ranking import (
    Batch,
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
from jocfpa.solvers.audit import Audits, no_audits
from jocfpa.solvers.method import Algorithm, Phase, View

Stream = enum.IntEnum("Stream", "CENTRE", start=500)

# These were chosen by trial, on noisy test functions and a noisy cart-pole.
NOISY, TOO_NOISY = 0.4, 0.65  # of the distance in rank that pure noise puts between two draws
MEMORY = 30  # batches, over which that distance is averaged
WIDENING = 1.1  # of the step size, in a generation that is too noisy
GENERATIONS = 20  # and two per variable: so many of a larger population must fit in the run so far
FIRST_AUDIT = 10  # batches before it; later ones wait for half of the run more
AUDITED = 16  # batches of the search, for each batch in one half of an audit
CONFIRMATIONS = 4  # audits in a row, for `tol`
WIDE, OPEN_WIDE = 0.2, 5e-3  # step sizes, as shares of a box and of one for infinite bounds


class NoisyState(NamedTuple):
    points: Points  # the latest batch
    cma: CMAState
    steps: Count  # batches of the search so far; −1 before the opening one
    noise: Scalar  # from 0 to 1, fading
    average: Vector  # of the recent means
    sample: Scored  # the latest batch's best, unless that is less feasible than the last
    audits: Audits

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
            audits=no_audits(nothing),
        )

    def population(self, state: NoisyState) -> Array:
        return jnp.resize(state.points, (self.pop_size, self.box.dim))

    def recommendation(self, state: NoisyState) -> Scored:
        return state.audits.answer

    def has_estimate(self, state: NoisyState) -> Array:
        return state.audits.has_estimate

    def converged(self, state: NoisyState, view: View) -> Array:
        return state.audits.confirmed >= CONFIRMATIONS

    def candidates(self, state: NoisyState) -> Array:
        return state.audits.candidates(self.box.clip(state.average), state.sample.point)

    def own_view(self, state: NoisyState, view: View) -> View:
        """Count the search's batches alone, and hide the best: a lag behind it may be luck."""
        unknown = Scored(view.best.point, self.problem.unscored())
        return view._replace(draws=Draws(view.draws.seed, state.steps), best=unknown)

    def ask(self, state: NoisyState, view: View, phase: int) -> tuple[Array, NoisyState]:
        samples = self.cma.ask(state.cma, self.own_view(state, view))
        points = jnp.concatenate([samples, samples[:1]])
        audited = take(self.candidates(state), state.audits.turns(self.batch))
        points = jnp.where(state.audits.left > 0, audited, points)
        points = jnp.where(state.steps < 0, state.points, points)
        return points, state._replace(points=points)

    def tell(self, state: NoisyState, view: View, phase: int, batch: Batch) -> NoisyState:
        auditing = state.audits.left > 0
        state = cond_update(~auditing, lambda state: self.search(state, view, batch), state)
        state = cond_update(auditing, lambda state: self.examine(state, view, batch), state)

        # An audit takes an eighth of the time since the last, and the run ends with one.
        batches_left = ((view.budget - view.clock.searched) // self.batch - 1).clip(0, 2**30)
        audits, batches_left = state.audits, batches_left.astype(jnp.int32)
        length = 1 + audits.since // AUDITED
        due = (audits.since >= state.interval) & (batches_left > 6 * length)
        due |= batches_left <= 2 * length + 1
        begun = audits.begun(length, batches_left)
        return state._replace(audits=choose(due & (audits.left == 0), begun, audits))

    def search(self, state: NoisyState, view: View, batch: Batch) -> NoisyState:
        opening, leader, audits = state.steps < 0, best_of(batch.scored), state.audits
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
            point = jnp.where(opening, start, audits.answer.point)
            deviations = jnp.full_like(point, step_at(point, self.problem))
        batches = jnp.where(opening, 1, jnp.minimum(2 * cma.batches, self.cma.most))
        # A search that has ended waits for an audit, or its result would be lost.
        restarts = opening | (over & (audits.since < cma.batches))
        cma = choose(restarts, self.cma.start(point, deviations, batches), cma)
        since = jnp.where(over & ~restarts, jnp.maximum(audits.since, state.interval), audits.since)

        memory = (1 + audits.since // 3).astype(elsewhere.dtype)
        average = state.average + (self.cma.centre(cma) - state.average) / memory
        violations = (
            score._replace(value=0 * size) for score in (state.sample.score, leader.score)
        )
        less_feasible = better(*violations)
        answer = choose(opening, the_better(view.best, leader), audits.answer)
        return state._replace(
            cma=cma,
            steps=state.steps + 1,
            noise=noise,
            average=average,
            sample=choose(less_feasible, state.sample, leader),
            audits=audits._replace(answer=answer, since=since + 1),
        )

    def examine(self, state: NoisyState, view: View, batch: Batch) -> NoisyState:
        margin = None if view.tolerance is None else view.tolerance.margin
        audits = state.audits.after(self.candidates(state), batch.score, margin)
        return state._replace(audits=audits)
