"""The box in which a method searches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MOST_MODEST = 0.003  # tuned on a chemical equilibrium of 10 species


class Box(NamedTuple):
    """Bounds of shape (1, D), which broadcast against batches of points."""

    lower: Array
    upper: Array

    @property
    def dim(self) -> int:
        return self.lower.shape[1]

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def clip(self, points: Array) -> Array:
        # Unlike jnp.clip, this turns NaN into a bound, and is one instruction a side.
        points = jnp.where(points > self.lower, points, self.lower)
        return jnp.where(points < self.upper, points, self.upper)

    def blocks(self, point: Array, move: Array) -> Array:
        """Mark the variables of one point that lie on a wall, and would move through it."""
        return ((point <= self.lower[0]) & (move < 0)) | ((point >= self.upper[0]) & (move > 0))

    def own_scale(self, point: Array) -> Array:
        """Return each variable's size, for a box that may be far wider than the problem."""
        width = self.width[0]
        return jnp.where(point == 0, width, jnp.clip(jnp.abs(point), 1e-9 * width, width))

    def modest(self, point: Array, factor: Array) -> Array:
        """Draw a point toward 0, since bounds are often far larger than the answer."""
        origin = self.clip(jnp.zeros_like(self.lower))[0]
        return self.clip((origin + factor.astype(point.dtype) * (point - origin))[None])[0]

    def at(self, shares: Array) -> Array:
        """Map points of the unit cube into the box."""
        return self.clip(self.lower + shares.astype(self.lower.dtype) * self.width)

    def mirror(self, points: Array) -> Array:
        """Fold space into the box, as if its walls were mirrors."""
        period = 2 * jnp.where(self.width > 0, self.width, 1)
        offset = points - self.lower
        folded = self.lower + jnp.abs(offset - period * jnp.round(offset * (1 / period)))
        # Folding rounds to the precision of the bounds, so points inside are left as they are.
        inside = (points >= self.lower) & (points <= self.upper)
        return jnp.where(inside, points, self.clip(folded))


def modesty(chance: Array) -> Array:
    """Turn a uniform draw into a factor for ``Box.modest``: 1 in half of the cases."""
    return MOST_MODEST ** jnp.maximum(2 * chance - 1, 0)
