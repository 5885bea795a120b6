"""The user's variables, and the continuous box in which the methods search for them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.numerics.box import Box
from jocfpa.problem.grid import Grid
from jocfpa.problem.layout import Layout
from jocfpa.problem.transform import Warp
from jocfpa.shapes import Flag, Mask, Points, Vector


class Opening(NamedTuple):
    """What stands in for infinite bounds."""

    infinite: Array  # (2, D): which lower and upper bounds are; far walls take their place
    origin: Vector  # of the `Warp`
    unit: Vector


class Space(NamedTuple):
    """Flat bounds and masks, in the user's units."""

    layout: Layout
    lower: Vector
    upper: Vector
    integer: Mask | None
    log_scale: Mask | None
    opening: Opening | None = None

    @property
    def warp(self) -> Warp:
        return Warp(self.log_scale, *((None, None) if self.opening is None else self.opening[1:]))

    def box(self) -> Box:
        lower, upper = self.lower, self.upper
        if self.integer is not None:
            # Half a step beyond each end makes the end values as likely as the others.
            margin = jnp.where(self.integer & (lower < upper), 0.5, 0.0).astype(lower.dtype)
            lower, upper = lower - margin, upper + margin
        return Box(self.encode(lower[None]), self.encode(upper[None]))

    def grid(self) -> Grid | None:
        return None if self.integer is None else Grid(self.integer[None], self.warp)

    def stretch(self, x: Vector) -> Vector:
        """Return how fast each of the user's variables moves with the box's."""
        return self.warp.stretch(x)

    def magnitude(self, point: Vector) -> Vector:
        return self.warp.magnitude(point)

    def encode(self, x: Points) -> Points:
        """Map the user's points into the box."""
        return self.warp.encode(x)

    def decode(self, points: Points) -> Points:
        """Map points of the box to the user's."""
        if self.log_scale is None and self.integer is None and self.opening is None:
            return points
        points = self.warp.decode(points)
        if self.integer is not None:
            points = jnp.where(self.integer[None], jnp.round(points), points)
        lower, upper = self.lower[None], self.upper[None]
        return jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))

    def escapes(self, point: Vector) -> Flag:
        """Tell whether a point of the box has run off to where an infinite bound is cut short."""
        if self.opening is None:
            return jnp.zeros((), bool)
        x, (below, above) = self.decode(point[None])[0], self.opening.infinite
        return (below & (x <= self.lower / 2) | above & (x >= self.upper / 2)).any()
