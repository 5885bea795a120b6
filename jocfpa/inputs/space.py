"""The user's variables, and the continuous box in which the methods search for them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.grid import Grid
from jocfpa.inputs.layout import Layout
from jocfpa.inputs.transform import Transform
from jocfpa.numerics.box import Box, matched
from jocfpa.shapes import Flag, Mask, Vector


class InfiniteBounds(NamedTuple):
    """What stands in for infinite bounds."""

    infinite: Array  # (2, D): which lower and upper bounds are; far bounds take their place
    origin: Vector  # of the `Transform`
    unit: Vector


class Space(NamedTuple):
    """Flat bounds and masks, in the user's units."""

    layout: Layout
    lower: Vector
    upper: Vector
    integer: Mask | None
    log_scale: Mask | None
    infinite_bounds: InfiniteBounds | None = None

    @property
    def transform(self) -> Transform:
        return Transform(
            self.log_scale,
            *((None, None) if self.infinite_bounds is None else self.infinite_bounds[1:]),
        )

    def box(self) -> Box:
        lower, upper = self.lower, self.upper
        if self.integer is not None:
            # Half a step beyond each end makes the end values as likely as the others.
            margin = jnp.where(self.integer & (lower < upper), 0.5, 0.0).astype(lower.dtype)
            lower, upper = lower - margin, upper + margin
        return Box(self.encode(lower), self.encode(upper))

    def grid(self) -> Grid | None:
        return None if self.integer is None else Grid(self.integer, self.transform)

    def derivative(self, x: Vector) -> Vector:
        """Return how fast each of the user's variables moves with the box's."""
        return self.transform.derivative(x)

    def magnitude(self, point: Vector) -> Vector:
        return self.transform.magnitude(point)

    def encode(self, x: Array) -> Array:
        """Map the user's points into the box."""
        return self.transform.encode(x)

    def decode(self, points: Array) -> Array:
        """Map points of the box to the user's."""
        if self.log_scale is None and self.integer is None and self.infinite_bounds is None:
            return points
        points = self.transform.decode(points)
        lower, upper, integer = matched((self.lower, self.upper, self.integer), points)
        if integer is not None:
            points = jnp.where(integer, jnp.round(points), points)
        points = jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))
        # Rounding gives −0.0, which a dict's key or a file's name would tell from 0.
        return points if integer is None else jnp.where(integer & (points == 0), 0, points)

    def escapes(self, point: Vector) -> Flag:
        """Tell whether a point of the box has run off to where an infinite bound is cut short."""
        if self.infinite_bounds is None:
            return jnp.zeros((), bool)
        x, (below, above) = self.decode(point), self.infinite_bounds.infinite
        return (below & (x <= self.lower / 2) | above & (x >= self.upper / 2)).any()
