"""Whole numbers inside the continuous box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.transform import Transform
from jocfpa.numerics.box import matched
from jocfpa.shapes import Mask, Vector

LEAST_COUNT = 0.25  # stands in for 0 on a log scale, and lies outside every such box


class Grid(NamedTuple):
    whole: Mask  # the integer variables
    transform: Transform

    def snap(self, points: Array, steps: float = 0.0) -> Array:
        """Round the integer variables of points (..., D), and move them by whole ``steps``."""
        whole, transform = matched(self, points)
        counts = jnp.round(transform.decode(points)) + steps
        if transform.logs is not None:
            counts = jnp.where(transform.logs, jnp.maximum(counts, LEAST_COUNT), counts)
        return jnp.where(whole, transform.encode(counts), points)

    def spacing(self, point: Vector) -> Vector:
        """Return the distance to the next whole number, and 0 for a continuous variable."""
        return self.snap(point, 1.0) - self.snap(point)
