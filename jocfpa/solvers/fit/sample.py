"""The ranked sample from which a fit's descents start.

The search goes in *rounds*. Each draws a new sample, block by block, and descends from its best
points. Every other round draws hops from the best point, and the rest draw from the whole box.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.losses import Loss
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import serial_correlation
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import finite, nonzero, norm
from jocfpa.numerics.ranking import choose, take
from jocfpa.shapes import Count, Flag, Mask, Points, Scalar, Vector, Words
from jocfpa.solvers.fit.termination import FEW_HITS, Typical
from jocfpa.solvers.multistart import hop, toward_zero

Stream = enum.IntEnum("Stream", "POINTS REACH", start=310)

BLOCK = 16  # points that are evaluated together, and that the sample keeps
# Blocks that each round adds, over the number of variables that are searched. With many variables
# a large sample gains little, and the evaluations are better spent on descents.
GROWTH = 12
MOST_BLOCKS = 48  # in a round; fewer for less than four variables, whose budget is small
SMALL_EVERY = 3  # rounds, one draws a single block, to find the basins whose points rank poorly
ON_BOUNDS = 0.05  # the chance of each bound that a hop aims at it, since the best fit may lie there


class Sample(NamedTuple):
    points: Points  # the best so far in each place of a block, with linear parameters solved for
    costs: Array  # infinite for a point that has had its descent
    typical: Typical
    round: Count
    blocks: Count  # that this round has drawn
    descents: Count  # that it has begun

    @property
    def hops(self) -> Flag:
        return self.round % 2 == 1

    def is_whole(self, searched: Mask, evaluations: int) -> Flag:
        """Tell whether the round has drawn its share, which shrinks if ``evaluations`` are dear.

        The share grows from round to round, to find ever narrower basins.
        """
        growth = GROWTH * self.round // jnp.maximum(searched.sum(dtype=jnp.int32), 2)
        thirds = min(max(len(searched) - 1, 1), 3)  # all three from four variables on
        share = jnp.minimum(2 + growth, MOST_BLOCKS * thirds // 3)
        return self.blocks * evaluations >= jnp.where(self.round % SMALL_EVERY == 2, 1, share)

    @property
    def place(self) -> Count:
        return lax.argmin(self.costs, 0, jnp.int32)

    def asked(
        self, problem: FlatProblem, seed: Words, best: Vector, searched: Mask, interactions: Array
    ) -> Points:
        """Draw the next block. ``Traits`` explains the last two arguments."""
        box, serial = problem.box, self.round * MOST_BLOCKS + self.blocks
        draws = Draws(seed, serial).uniform(Stream.POINTS, (BLOCK, 3, box.dim + 1))
        # The hops of a round are equally long, or the shortest would always rank first.
        reach = Draws(seed, self.round).uniform(Stream.REACH, ()) ** 2
        is_scale, logs = box.lower > 0, problem.space.log_scale
        is_scale = is_scale if logs is None else is_scale & ~logs
        log_ratios = jnp.log(jnp.where(is_scale, box.upper, 1)) - jnp.log(nonzero(box.lower))

        def point(draws: Array) -> Vector:
            (shares, chances, shrinking), (share, common, kind) = draws[:, :-1], draws[:, -1]
            shares = jnp.where(self.hops, (shares - ON_BOUNDS) / (1 - 2 * ON_BOUNDS), shares)
            # A range of positive numbers is often that of a scale, such as a width or a rate.
            factors = jnp.exp(shares * log_ratios.astype(shares.dtype))
            spaced = box.lower * factors.astype(best.dtype)
            drawn = jnp.where(is_scale & (shrinking < 0.5), spaced, box.at(shares))
            # A third of the points shrink all their variables alike. The rest shrink a few.
            shrinking = jnp.where(kind < 1 / 3, common, shrinking**3)
            fresh = toward_zero(problem, box.clip(drawn), shrinking)[0]
            # Half of the hops move one term of the model, such as a peak's centre and width.
            chances = jnp.where(searched, chances, 2)
            term = take(interactions, lax.argmin(chances, 0, jnp.int32)) & searched
            moves_term = (kind > 0.5) & term.any() & (term != searched).any()
            chances = jnp.where(moves_term, 2 * (~term).astype(chances.dtype), chances)
            hopped = hop(best, fresh, chances, share, reach)
            return box.clip(jnp.where(self.hops, hopped, fresh))

        return jax.vmap(point)(draws)

    def told(self, points: Points, costs: Array, correlations: Array) -> "Sample":
        count = nonzero(jnp.isfinite(costs).sum(dtype=costs.dtype))
        typical = Typical(count / finite(1 / costs).sum(), correlations.sum() / count)
        costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
        replaces = (costs <= self.costs) | (self.blocks == 0)
        points, costs = choose(replaces, (points, costs), (self.points, self.costs))
        typical = choose(self.hops, self.typical, typical)
        return Sample(points, costs, typical, self.round, self.blocks + 1, self.descents)

    def after_descent(self) -> "Sample":
        """Strike off the best point. Open the next round if this one has had its descents.

        Each round goes one further down its list than the last, up to the middle.
        """
        is_over = self.descents + 1 >= jnp.minimum(FEW_HITS + self.round, BLOCK // 2)
        return self._replace(
            costs=jnp.where(lax.iota(jnp.int32, BLOCK) == self.place, jnp.inf, self.costs),
            round=self.round + is_over.astype(jnp.int32),
            blocks=jnp.where(is_over, 0, self.blocks),
            descents=jnp.where(is_over, 0, self.descents + 1),
        )


def scores_of(loss: Loss, answers: Array) -> tuple[Array, Array]:
    """Return the cost of each answer, and the serial correlation of its residuals."""
    residuals = loss.residuals(answers)
    correlations = jax.vmap(serial_correlation)(residuals, norm(residuals))
    return jax.vmap(loss.cost)(answers), finite(correlations)


def no_sample(points: Points, worst: Scalar) -> Sample:
    """These ``points`` serve as starts if the budget is too small to rank any."""
    zero, costs = jnp.zeros_like(worst), jnp.zeros(BLOCK, worst.dtype)
    return Sample(points, costs, Typical(zero, zero), *[jnp.int32(0)] * 3)
