"""The catfish effect: when a search is stuck, and who then gives way to what."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jocfpa.numerics.box import Box, matched


def catfish_count(fraction: ArrayLike, size: int) -> Array:
    """Return how many flowers are replaced: the share, rounded down, but at least one."""
    share = jnp.asarray(fraction, jnp.float32) * size
    return jnp.maximum(1, (share * (1 + 1e-6)).astype(jnp.int32))  # 0.35 · 20 must not give 6


def opposite(points: Array, box: Box) -> Array:
    """Reflect points through the centre of the box."""
    return matched(box.lower + box.upper, points) - points
