"""A pollen cloud: a covariance-adapted Gaussian search that restarts when it has run dry."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.methods.base import View
from jocfpa.operators.box import Box
from jocfpa.operators.catfish import exhausted
from jocfpa.operators.draws import to_normal
from jocfpa.operators.folding import fold, unfold
from jocfpa.operators.fusion import computed_once
from jocfpa.operators.gaussian import Gaussian, Learner, round_gaussian
from jocfpa.operators.ranking import Score, Scored, best_of, better, choose, ranks, unscored

Stream = enum.IntEnum("Stream", "SAMPLES CENTRE SIZE", start=100)

# Deviations, as shares of the box. A cloud wider than WIDEST would overlap its mirror images
# so much that its ranks gave no direction.
WIDE, WIDEST = 0.15, 0.25


class Cloud(NamedTuple):
    gaussian: Gaussian  # in unfolded space
    record: Score  # the best since the last restart
    stagnation: Array


class CloudSearch:
    """Draws ``samples`` points a step. It restarts at between ``narrowest`` and 1 times WIDE."""

    def __init__(self, samples: int, box: Box, narrowest: float) -> None:
        self.samples, self.box, self.narrowest = samples, box, narrowest
        self.learner = Learner(samples, box.dim)
        self.patience = int(40 + 60 * box.dim**1.5 / samples)

    def around(self, point: Array, size: Array, like: Score) -> Cloud:
        mean = unfold(point[None], self.box)[0]
        return Cloud(round_gaussian(mean, size), unscored(like), jnp.int32(0))

    def restarted(self, view: View) -> Cloud:
        centre = self.box.at(view.draws.uniform(Stream.CENTRE, (1, self.box.dim)))[0]
        size = WIDE * self.narrowest ** view.draws.uniform(Stream.SIZE, ())
        return self.around(centre, size, view.best.score)

    def propose(self, cloud: Cloud, view: View) -> tuple[Array, Callable[[Scored], Cloud]]:
        box, gaussian = self.box, cloud.gaussian
        flat = computed_once(lambda: view.draws.uniform(Stream.SAMPLES, (self.samples * box.dim,)))
        z = computed_once(lambda: to_normal(flat))
        z = z.reshape(self.samples, box.dim).astype(gaussian.mean.dtype)
        steps = gaussian.stretch(z)

        def points() -> Array:
            return fold(gaussian.mean[None] + gaussian.size * box.width * steps, box)

        def absorb(batch: Scored) -> Cloud:
            moved = self.learner.update(gaussian, z, steps, ranks(batch.score), box.width[0])
            excess = jnp.maximum(moved.deviations().max() / WIDEST, 1)
            leader = best_of(batch).score
            improved = better(leader, cloud.record)
            going = Cloud(
                moved._replace(size=moved.size / excess),
                choose(improved, leader, cloud.record),
                jnp.where(improved, 0, cloud.stagnation + 1),
            )
            dry = exhausted(batch, view.best.score, box) | (going.stagnation > self.patience)
            return choose(dry | ~jnp.isfinite(excess), self.restarted(view), going)

        return computed_once(points), absorb
