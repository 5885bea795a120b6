"""The maps between the user's variables and those of the box.

Under ``log_scale``, x = exp v. With an infinite bound, x = origin + unit · sinh(sinh v), where the
unit is the size of the start. That is linear near the origin and grows faster than any exponential,
so a box of |v| < 5 spans thirty decades, and still 40% of it lies within 20 units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.numerics.box import matched
from jocfpa.numerics.linear import nonzero
from jocfpa.shapes import Mask, Vector


class Transform(NamedTuple):
    logs: Mask | None
    origin: Vector | None
    unit: Vector | None  # 0 where both bounds are finite

    def is_nonlinear(self) -> Array | bool:
        """Mark the variables whose map is not the identity."""
        logs = False if self.logs is None else self.logs
        return logs if self.unit is None else logs | (self.unit > 0)

    def encode(self, x: Array) -> Array:
        logs, origin, unit = matched(self, x)
        if logs is not None:
            x = jnp.where(logs, jnp.log(jnp.where(logs, x, 1)), x)
        if unit is None or origin is None:
            return x
        return jnp.where(unit > 0, jnp.arcsinh(jnp.arcsinh((x - origin) / nonzero(unit))), x)

    def decode(self, points: Array) -> Array:
        logs, origin, unit = matched(self, points)
        if logs is not None:
            points = jnp.where(logs, jnp.exp(jnp.where(logs, points, 0)), points)
        if unit is None or origin is None:
            return points
        reach = jnp.sinh(jnp.sinh(jnp.where(unit > 0, points, 0)))
        return jnp.where(unit > 0, origin + unit * reach, points)

    def derivative(self, x: Vector) -> Vector:
        """Return dx / dv."""
        derivative = jnp.ones_like(x) if self.logs is None else jnp.where(self.logs, x, 1)
        if self.unit is None or self.origin is None:
            return derivative
        reach = (x - self.origin) / nonzero(self.unit)
        opened = self.unit * jnp.hypot(1, reach) * jnp.hypot(1, jnp.arcsinh(reach))
        return jnp.where(self.unit > 0, opened, derivative)

    def magnitude(self, point: Vector) -> Vector:
        """Return each variable's size in the box's units: a point is rounded in proportion."""
        size = jnp.abs(point)
        return size if self.logs is None else jnp.where(self.logs, size + 1, size)
