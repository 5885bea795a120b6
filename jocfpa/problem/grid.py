"""Whole numbers inside the continuous box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.problem.transform import Warp

LEAST_COUNT = 0.25  # stands in for 0 on a log scale, and lies outside every such box


class Grid(NamedTuple):
    whole: Array  # (1, D): the integer variables
    warp: Warp

    def snap(self, points: Array, steps: Array | float = 0.0) -> Array:
        """Round the integer variables of points (n, D), and move them by whole ``steps``."""
        counts = jnp.round(self.warp.decode(points)) + steps
        if self.warp.logs is not None:
            counts = jnp.where(self.warp.logs[None], jnp.maximum(counts, LEAST_COUNT), counts)
        return jnp.where(self.whole, self.warp.encode(counts), points)

    def spacing(self, point: Array) -> Array:
        """Return the distance to the next whole number, and 0 for a continuous variable."""
        return (self.snap(point[None], 1.0) - self.snap(point[None]))[0]
