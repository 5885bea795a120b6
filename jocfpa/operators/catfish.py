"""The catfish effect: the worst flowers give way to their opposites."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jocfpa.operators.box import Box
from jocfpa.operators.ranking import Score, ranks


def catfish_count(fraction: ArrayLike, size: int) -> Array:
    """Return how many flowers are replaced: the share, rounded down, but at least one."""
    share = jnp.asarray(fraction, jnp.float32) * size
    return jnp.maximum(1, (share * (1 + 1e-6)).astype(jnp.int32))  # 0.35 · 20 must not give 6


def sardines(scores: Score, count: Array) -> Array:
    """Mark the ``count`` worst flowers."""
    return ranks(scores) >= len(scores.value) - count


def opposite(points: Array, box: Box) -> Array:
    """Reflect points through the centre of the box."""
    return (box.lower + box.upper) - points
