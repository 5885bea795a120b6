"""The maps between the user's variables and those of the box.

Under ``log_scale``, x = exp v. With an infinite bound, x = origin + unit · sinh(sinh v), where the
unit is the size of the start. That is linear near the origin and grows faster than any exponential,
so a box of |v| < 5 spans thirty decades, and still 40% of it lies within 20 units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.numerics.linear import nonzero
from jocfpa.shapes import Mask, Points, Vector


class Warp(NamedTuple):
    logs: Mask | None
    origin: Vector | None
    unit: Vector | None  # 0 where both bounds are finite

    def bends(self) -> Array | bool:
        """Mark the variables whose map is not the identity."""
        logs = False if self.logs is None else self.logs
        return logs if self.unit is None else logs | (self.unit > 0)

    def encode(self, x: Points) -> Points:
        if self.logs is not None:
            x = jnp.where(self.logs[None], jnp.log(jnp.where(self.logs[None], x, 1)), x)
        if self.unit is None or self.origin is None:
            return x
        reach = (x - self.origin[None]) / nonzero(self.unit)[None]
        return jnp.where(self.unit[None] > 0, jnp.arcsinh(jnp.arcsinh(reach)), x)

    def decode(self, points: Points) -> Points:
        if self.logs is not None:
            logs = self.logs[None]
            points = jnp.where(logs, jnp.exp(jnp.where(logs, points, 0)), points)
        if self.unit is None or self.origin is None:
            return points
        opens = self.unit[None] > 0
        reach = jnp.sinh(jnp.sinh(jnp.where(opens, points, 0)))
        return jnp.where(opens, self.origin[None] + self.unit[None] * reach, points)

    def stretch(self, x: Vector) -> Vector:
        """Return dx / dv."""
        slope = jnp.ones_like(x) if self.logs is None else jnp.where(self.logs, x, 1)
        if self.unit is None or self.origin is None:
            return slope
        reach = (x - self.origin) / nonzero(self.unit)
        opened = self.unit * jnp.hypot(1, reach) * jnp.hypot(1, jnp.arcsinh(reach))
        return jnp.where(self.unit > 0, opened, slope)

    def magnitude(self, point: Vector) -> Vector:
        """Return each variable's size in the box's units: a point is rounded in proportion."""
        size = jnp.abs(point)
        return size if self.logs is None else jnp.where(self.logs, size + 1, size)
