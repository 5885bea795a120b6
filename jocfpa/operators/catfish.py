"""The catfish effect: when a search is stuck, and who then gives way to what."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jocfpa.operators.box import Box
from jocfpa.operators.ranking import Score, Scored, feasible_value

# A search gives up once what it may still gain is this share of its lag behind the best.
HOPELESS = 1e-3


def catfish_count(fraction: ArrayLike, size: int) -> Array:
    """Return how many flowers are replaced: the share, rounded down, but at least one."""
    share = jnp.asarray(fraction, jnp.float32) * size
    return jnp.maximum(1, (share * (1 + 1e-6)).astype(jnp.int32))  # 0.35 · 20 must not give 6


def opposite(points: Array, box: Box) -> Array:
    """Reflect points through the centre of the box."""
    return (box.lower + box.upper) - points


def exhausted(batch: Scored, best: Score, box: Box) -> Array:
    """Tell whether the search that holds these points has nothing more to give.

    That is so once the points or their values agree to rounding, or once the values differ by
    far less than they lag behind the best one known.
    """
    eps = jnp.finfo(batch.point.dtype).eps
    extent = jnp.abs(batch.point - batch.point[:1])
    collapsed = (extent <= 4 * eps * jnp.maximum(jnp.abs(batch.point), eps * box.width)).all()
    values = feasible_value(batch.score)
    low, spread = values.min(), values.max() - values.min()
    rounding = 4 * jnp.finfo(values.dtype).eps * jnp.abs(low)
    lag = low - jnp.minimum(low, feasible_value(best))
    return collapsed | (spread <= jnp.maximum(rounding, HOPELESS * lag))
