"""The best distinct minima at which a fit's descents have ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.numerics.box import Box
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import Count, Flag, Points, Scalar, Vector

KEPT = 4
NEAR = 0.05  # of a variable's size, or of a fiftieth of its range if that is larger


class Found(NamedTuple):
    """They are in order of cost."""

    points: Points
    costs: Array
    counts: Array

    def place_of(
        self, point: Vector, cost: Scalar, slack: Scalar, box: Box, in_valley: Flag
    ) -> Count:
        """Return which of the minima a point is, or ``KEPT`` if it is a new one.

        The costs must agree within ``slack``, and the points be near unless they lie ``in_valley``.
        """
        reach = NEAR * jnp.maximum(jnp.abs(point), box.width / 50)
        near = (jnp.abs(self.points - point[None]) <= reach[None]).all(axis=1) | in_valley
        same = near & (jnp.abs(self.costs - cost) <= slack)
        return jnp.where(same, lax.iota(jnp.int32, KEPT), KEPT).min()

    def inserted(
        self, point: Vector, cost: Scalar, count: Count, place: Count, old: Count | int
    ) -> "Found":
        """Put a minimum at ``place``. It takes over the count of the ``old`` one, which goes."""
        index = lax.iota(jnp.int32, KEPT)
        count += jnp.where(index == old, self.counts, 0).sum(dtype=jnp.int32)
        shifted = Found(*(jnp.concatenate([leaf[:1], leaf[:-1]]) for leaf in self))
        moved = choose((index > place) & (index <= old), shifted, self)
        return choose(index == place, Found(point, cost, count), moved)

    def plus(
        self, point: Vector, cost: Scalar, slack: Scalar, box: Box, in_valley: Flag
    ) -> "Found":
        """Count a descent that has ended at a point. With an infinite cost, it changes nothing."""
        old = self.place_of(point, cost, slack, box, in_valley)
        place = jnp.minimum((self.costs <= cost).sum(dtype=jnp.int32), old)
        return self.inserted(point, cost, jnp.int32(1), place, old)

    def led_by(
        self, point: Vector, cost: Scalar, slack: Scalar, box: Box, in_valley: Flag
    ) -> "Found":
        """Put the fit's answer first."""
        old = self.place_of(point, cost, slack, box, in_valley)
        return self.inserted(point, cost, jnp.int32(0), jnp.int32(0), old)


def none_found(point: Vector, cost: Scalar) -> Found:
    points = jnp.full((KEPT, len(point)), jnp.nan, point.dtype)
    return Found(points, jnp.full(KEPT, jnp.inf, cost.dtype), jnp.zeros(KEPT, jnp.int32))
