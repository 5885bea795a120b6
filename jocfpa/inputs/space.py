"""The user's variables, and the continuous box in which the methods search for them.

Under ``log_scale``, x = exp v. With an infinite bound, x = origin + unit · sinh(sinh v), where the
unit is the size of the start. That is linear near the origin and grows faster than any exponential,
so a box of |v| < 5 spans thirty decades, and still 40% of it lies within 20 units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.layout import Layout
from jocfpa.numerics.box import Box, matched
from jocfpa.numerics.linear import nonzero
from jocfpa.shapes import Flag, Mask, Vector


class InfiniteBounds(NamedTuple):
    """What stands in for infinite bounds."""

    infinite: Array  # (2, D): which lower and upper bounds are; far bounds take their place
    origin: Vector
    unit: Vector  # 0 where both bounds are finite


class Space(NamedTuple):
    """Flat bounds and masks, in the user's units."""

    layout: Layout
    lower: Vector
    upper: Vector
    integer: Mask | None
    log_scale: Mask | None
    infinite_bounds: InfiniteBounds | None = None

    def box(self) -> Box:
        lower, upper = self.lower, self.upper
        if self.integer is not None:
            # Half a step beyond each end makes the end values as likely as the others.
            margin = jnp.where(self.integer & (lower < upper), 0.5, 0.0).astype(lower.dtype)
            lower, upper = lower - margin, upper + margin
        return Box(self.encode(lower), self.encode(upper))

    def is_nonlinear(self) -> Array | bool:
        """Mark the variables whose map is not the identity."""
        logs = False if self.log_scale is None else self.log_scale
        return logs if self.infinite_bounds is None else logs | (self.infinite_bounds.unit > 0)

    def derivative(self, x: Vector) -> Vector:
        """Return dx / dv."""
        derivative = jnp.ones_like(x) if self.log_scale is None else jnp.where(self.log_scale, x, 1)
        if self.infinite_bounds is None:
            return derivative
        _, origin, unit = self.infinite_bounds
        reach = (x - origin) / nonzero(unit)
        opened = unit * jnp.hypot(1, reach) * jnp.hypot(1, jnp.arcsinh(reach))
        return jnp.where(unit > 0, opened, derivative)

    def magnitude(self, point: Vector) -> Vector:
        """Return each variable's size in the box's units: a point is rounded in proportion."""
        size = jnp.abs(point)
        return size if self.log_scale is None else jnp.where(self.log_scale, size + 1, size)

    def encode(self, x: Array) -> Array:
        """Map the user's points into the box."""
        if (logs := matched(self.log_scale, x)) is not None:
            x = jnp.where(logs, jnp.log(jnp.where(logs, x, 1)), x)
        if self.infinite_bounds is None:
            return x
        origin, unit = matched(self.infinite_bounds[1:], x)
        return jnp.where(unit > 0, jnp.arcsinh(jnp.arcsinh((x - origin) / nonzero(unit))), x)

    def unrounded(self, points: Array) -> Array:
        """Undo ``encode``."""
        if (logs := matched(self.log_scale, points)) is not None:
            points = jnp.where(logs, jnp.exp(jnp.where(logs, points, 0)), points)
        if self.infinite_bounds is None:
            return points
        origin, unit = matched(self.infinite_bounds[1:], points)
        reach = jnp.sinh(jnp.sinh(jnp.where(unit > 0, points, 0)))
        return jnp.where(unit > 0, origin + unit * reach, points)

    def decode(self, points: Array) -> Array:
        """Map points of the box to the user's."""
        if self.log_scale is None and self.integer is None and self.infinite_bounds is None:
            return points
        points = self.unrounded(points)
        lower, upper, integer = matched((self.lower, self.upper, self.integer), points)
        if integer is not None:
            points = jnp.where(integer, jnp.round(points), points)
        points = jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))
        # Rounding gives −0.0, which a dict's key or a file's name would tell from 0.
        return points if integer is None else jnp.where(integer & (points == 0), 0, points)

    def moved(self, point: Vector, step: Vector, box: Box) -> tuple[Vector, Vector]:
        """Return where a step ends in the box, and the step that this takes.

        Toward an infinite bound the step is linear in x. One along the map would leap decades.
        """
        end = box.clip(point + step)
        if self.infinite_bounds is None:
            return end, end - point
        x, is_mapped = self.decode(point), (self.infinite_bounds.unit > 0) & (step != 0)
        ahead = jnp.clip(x + self.derivative(x) * step, self.lower, self.upper)
        end = jnp.where(is_mapped, box.clip(self.encode(ahead)), end)
        return end, jnp.where(is_mapped, (self.decode(end) - x) / self.derivative(x), end - point)

    def widths(self, point: Vector, box: Box) -> Vector:
        """Return the length of such a step across each variable's whole range."""
        if self.infinite_bounds is None:
            return box.width
        across = (self.upper - self.lower) / self.derivative(self.decode(point))
        return jnp.where(self.infinite_bounds.unit > 0, across, box.width)

    def escapes(self, point: Vector) -> Flag:
        """Tell whether a point of the box has run off to where an infinite bound is cut short."""
        if self.infinite_bounds is None:
            return jnp.zeros((), bool)
        x, (below, above) = self.decode(point), self.infinite_bounds.infinite
        return (below & (x <= self.lower / 2) | above & (x >= self.upper / 2)).any()
