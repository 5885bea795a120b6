"""The lowest distinct minima at which a fit's descents have ended, and how often they did."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.numerics.ranking import Score, ranks, take
from jocfpa.shapes import Count, Scalar

KEPT = 4


class Found(NamedTuple):
    """One minimum, or ``KEPT`` of them in order of cost. Unused places have an infinite cost."""

    point: Array
    cost: Array
    sketch: Array | None  # of its residuals
    descents: Count  # that have ended there
    independent: Count  # of those

    def plus(self, new: "Found", same: Array) -> "Found":
        """Add a minimum, and merge it with those that it is the ``same`` as. The lowest stays."""
        rows = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), self, new)
        merged, index = jnp.append(same, True), lax.iota(jnp.int32, KEPT + 1)
        stays = index == lax.argmin(jnp.where(merged, rows.cost, jnp.inf), 0, jnp.int32)

        def added(counts: Array) -> Array:
            return jnp.where(merged, counts.sum(where=merged, dtype=counts.dtype), counts)

        rows = rows._replace(
            cost=jnp.where(merged & ~stays, jnp.inf, rows.cost),
            descents=added(rows.descents),
            independent=added(rows.independent),
        )
        places = ranks(Score(rows.cost, None))
        order = lax.argmax(places[None] == index[:KEPT, None], 1, jnp.int32)
        return take(rows, order)

    def unseen(self) -> Scalar:
        """Estimate the chance that a descent which ends this low finds a new minimum.

        It is the share of the descents that were alone in their minimum (Good, "The population
        frequencies of species and the estimation of population parameters", 1953). One such
        descent is added to those that were made, so that few descents claim little.
        """
        listed = self.cost < jnp.inf
        alone = listed & (self.independent <= 1)
        descents = jnp.where(listed, jnp.maximum(self.independent, 1), 0)
        return (1 + alone.sum(dtype=self.cost.dtype)) / (1 + descents.sum(dtype=self.cost.dtype))


def none_found(point: Array, cost: Scalar, sketch: Array | None) -> Found:
    one = Found(point + jnp.nan, jnp.full_like(cost, jnp.inf), sketch, jnp.int32(0), jnp.int32(0))
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (KEPT,)), one)
