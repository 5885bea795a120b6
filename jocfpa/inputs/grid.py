"""Whole numbers inside the continuous box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.space import Space
from jocfpa.numerics.box import matched
from jocfpa.shapes import Mask, Vector

LEAST_COUNT = 0.25  # stands in for 0 on a log scale, and lies outside every such box


class Grid(NamedTuple):
    whole: Mask  # the integer variables
    space: Space

    def snap(self, points: Array, steps: float = 0.0) -> Array:
        """Round the integer variables of points (..., D), and move them by whole ``steps``."""
        whole, logs = matched((self.whole, self.space.log_scale), points)
        counts = jnp.round(self.space.unrounded(points)) + steps
        if logs is not None:
            counts = jnp.where(logs, jnp.maximum(counts, LEAST_COUNT), counts)
        return jnp.where(whole, self.space.encode(counts), points)

    def spacing(self, point: Vector) -> Vector:
        """Return the distance to the next whole number, and 0 for a continuous variable."""
        return self.snap(point, 1.0) - self.snap(point)
