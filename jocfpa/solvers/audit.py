"""Choosing an answer under noise, where the best value that was drawn is too good to be true.

An *audit* has two halves. The first draws values at three candidates, and picks one. The second
estimates that point's value from fresh draws, which had no part in picking it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.numerics.linear import finite
from jocfpa.numerics.ranking import Score, Scored, better, choose, take
from jocfpa.shapes import Count, Flag, Points, Scalar, Vector

AVERAGE, SAMPLE, ANSWER = range(3)  # the candidates, in order of preference
CLEARLY = 2  # standard errors, by which a candidate must be beaten


class Sums(NamedTuple):
    """Sums over the draws at the three candidates, relative to each one's first draw."""

    first: Score
    draws: Array
    total: Array
    squares: Array

    def plus(self, which: Array, scores: Score) -> "Sums":
        own = which[None] == lax.iota(jnp.int32, 3)[:, None]  # (3, batch)
        first = choose(self.draws > 0, self.first, take(scores, own.argmax(axis=1)))
        offsets = scores.value[None] - first.value[:, None]
        counted = own & jnp.isfinite(offsets)
        offsets = jnp.where(counted, offsets, 0)
        count = self.draws + counted.sum(axis=1).astype(offsets.dtype)
        return Sums(first, count, self.total + offsets.sum(1), self.squares + (offsets**2).sum(1))

    def estimates(self) -> tuple[Score, Array]:
        """Return the mean scores, and their standard errors."""
        mean = self.total / jnp.maximum(self.draws, 1)
        variance = (self.squares - mean * self.total) / jnp.maximum(self.draws - 1, 1)
        score = self.first._replace(value=self.first.value + mean)
        return score, jnp.sqrt(jnp.maximum(finite(variance / self.draws), 0))


class Audits(NamedTuple):
    answer: Scored
    since: Count  # batches since the last audit
    left: Count  # batches left in this audit, or 0
    length: Count  # of each half of this audit; 0 before the first
    sums: Sums
    winner: Count
    confirmed: Count  # audits in a row that found nothing clearly better

    @property
    def has_estimate(self) -> Flag:
        """Whether an audit has ended, and no other has begun."""
        return (self.length > 0) & (self.left == 0)

    def begun(self, length: Count, batches_left: Count) -> "Audits":
        """Begin an audit, as long as the budget allows.

        A first audit that has only one batch spends it on the estimate, at the best sample.
        """
        length = jnp.minimum(length, batches_left // 2)
        left = jnp.where((self.length == 0) & (batches_left == 1), 1, 2 * length)
        begun = self._replace(since=0 * left, left=left, length=jnp.maximum(length, 1))
        begun = begun._replace(winner=jnp.where(left == 1, SAMPLE, self.winner))
        return choose(left > 0, begun, self)

    def turns(self, size: int) -> Array:
        """Return the candidate of each row: all in turn, and in the second half the winner."""
        turns = (lax.iota(jnp.int32, size) + self.left) % 3
        return jnp.where(self.left > self.length, turns, self.winner)

    def candidates(self, average: Vector, sample: Vector) -> Points:
        return jnp.stack([average, sample, self.answer.point])

    def after(self, candidates: Points, drawn: Score, margin: Scalar | None) -> "Audits":
        """Take a batch of draws, at the candidates of ``turns``."""
        sums, left = self.sums.plus(self.turns(len(drawn.value)), drawn), self.left - 1
        scores, errors = sums.estimates()
        doubt = CLEARLY * jnp.sqrt(errors[:, None] ** 2 + errors[None] ** 2)
        rivals = jax.tree.map(lambda leaf: leaf[:, None], scores)
        own = jax.tree.map(lambda leaf: leaf[None], scores)
        beaten = better(rivals._replace(value=rivals.value + doubt), own).any(axis=0)
        picks, ends = left == self.length, left == 0
        winner = jnp.where(picks, lax.argmin(beaten.astype(jnp.int32), 0, jnp.int32), self.winner)
        confirmed = self.confirmed
        if margin is not None:
            close = scores.value[ANSWER] - scores.value[AVERAGE]
            close = jnp.abs(close) + doubt[ANSWER, AVERAGE] <= margin
            confirmed = jnp.where(picks, jnp.where(close, confirmed + 1, 0), confirmed)
        answer = Scored(take(candidates, winner), take(scores, winner))
        sound = ends & ((answer.score.value < jnp.inf) | (self.answer.score.value == jnp.inf))
        return self._replace(
            answer=choose(sound, answer, self.answer),
            left=left,
            sums=choose(picks | ends, no_sums(scores), sums),
            winner=winner,
            confirmed=confirmed,
        )


def no_sums(like: Score) -> Sums:
    worst = jax.tree.map(lambda leaf: jnp.full(3, jnp.inf, leaf.dtype), like)
    return Sums(worst, *jnp.zeros((3, 3), like.value.dtype))


def no_audits(nothing: Scored) -> Audits:
    zero, sums = jnp.int32(0), no_sums(nothing.score)
    return Audits(nothing, zero, left=zero, length=zero, sums=sums, winner=zero, confirmed=zero)
