"""Whole numbers inside the continuous box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Grid(NamedTuple):
    """Masks of shape (1, D): the integer variables, and those searched by their logarithm."""

    whole: Array
    logs: Array | None

    def snap(self, points: Array, steps: Array | float = 0.0) -> Array:
        """Round the integer variables of points (n, D), and move them by whole ``steps``."""
        snapped = jnp.round(points) + steps
        if self.logs is not None:
            counts = jnp.round(jnp.exp(jnp.where(self.logs, points, 0))) + steps
            snapped = jnp.where(self.logs, jnp.log(jnp.maximum(counts, 0.25)), snapped)
        return jnp.where(self.whole, snapped, points)

    def spacing(self, point: Array) -> Array:
        """Return the distance to the next whole number, and 0 for a continuous variable."""
        return (self.snap(point[None], 1.0) - self.snap(point[None]))[0]
