"""The catfish effect: when a search is stuck, and who then gives way to what."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jocfpa.numerics.box import Box

# A search gives up once what it may still gain is this share of its lag behind the best.
HOPELESS = 1e-3


def catfish_count(fraction: ArrayLike, size: int) -> Array:
    """Return how many flowers are replaced: the share, rounded down, but at least one."""
    share = jnp.asarray(fraction, jnp.float32) * size
    return jnp.maximum(1, (share * (1 + 1e-6)).astype(jnp.int32))  # 0.35 · 20 must not give 6


def opposite(points: Array, box: Box) -> Array:
    """Reflect points through the centre of the box."""
    return (box.lower + box.upper) - points


def exhausted(low: Array, spread: Array, best: Array) -> Array:
    """Tell whether a search, whose values lie within ``spread`` of ``low``, has no more to give.

    That is so once they agree to rounding, or differ by far less than they lag behind the best.
    """
    rounding = 4 * jnp.finfo(low.dtype).eps * jnp.abs(low)
    return (spread <= jnp.maximum(rounding, HOPELESS * (low - best))) & (low < jnp.inf)


def collapsed(point: Array, extent: Array, box: Box) -> Array:
    """Tell whether moves of this extent from a point are lost in rounding."""
    eps = jnp.finfo(point.dtype).eps
    return (extent <= 4 * eps * jnp.maximum(jnp.abs(point), eps * box.width[0])).all()
