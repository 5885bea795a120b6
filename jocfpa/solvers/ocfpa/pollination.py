"""The moves of flower pollination, for a whole population at once."""

import jax.numpy as jnp
from jax import Array


def pollinate(
    points: Array, best: Array, pair: tuple[Array, Array], is_global: Array, steps: Array
) -> Array:
    """Move each flower globally, by γL ⊙ (g − x), or locally, by ε ⊙ (x_j − x_k).

    ``steps`` (N, D) holds γL in the rows that are global and ε in the others.
    """
    direction = jnp.where(is_global[:, None], best[None] - points, pair[0] - pair[1])
    return points + steps.astype(points.dtype) * direction
