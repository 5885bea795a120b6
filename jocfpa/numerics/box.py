"""The box in which a solver searches."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.shapes import Mask, Vector

Tree = TypeVar("Tree")


def matched(vectors: Tree, points: Array) -> Tree:
    """Give vectors (D,) the rank of ``points`` (..., D), so that the two broadcast explicitly."""
    return jax.tree.map(lambda vector: lax.broadcast_to_rank(vector, points.ndim), vectors)


class Box(NamedTuple):
    """Lower and upper bounds. Unless a method says otherwise, it takes one point or a batch."""

    lower: Vector
    upper: Vector

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def width(self) -> Vector:
        return self.upper - self.lower

    def clip(self, points: Array) -> Array:
        # Unlike jnp.clip, this turns NaN into a bound, and is one instruction a side.
        lower, upper = matched(self, points)
        points = jnp.where(points > lower, points, lower)
        return jnp.where(points < upper, points, upper)

    def blocks(self, point: Vector, move: Vector) -> Mask:
        """Mark the variables of one point that lie on a bound, and would move through it."""
        return ((point <= self.lower) & (move < 0)) | ((point >= self.upper) & (move > 0))

    def gap(self, point: Vector) -> Vector:
        """Return each variable's distance from its nearer bound."""
        return jnp.minimum(point - self.lower, self.upper - point)

    def own_scale(self, point: Vector) -> Vector:
        """Return each variable's size, for a box that may be far wider than the problem."""
        width = self.width
        return jnp.where(point == 0, width, jnp.clip(jnp.abs(point), 1e-9 * width, width))

    def at(self, shares: Array) -> Array:
        """Map points of the unit cube into the box."""
        box = matched(self, shares)
        return self.clip(box.lower + shares.astype(box.lower.dtype) * box.width)

    def mirror(self, points: Array) -> Array:
        """Fold space into the box, as if its bounds were mirrors."""
        box = matched(self, points)
        period = 2 * jnp.where(box.width > 0, box.width, 1)
        offset = points - box.lower
        folded = box.lower + jnp.abs(offset - period * jnp.round(offset * (1 / period)))
        # Folding rounds to the precision of the bounds, so points inside are left as they are.
        inside = (points >= box.lower) & (points <= box.upper)
        return jnp.where(inside, points, self.clip(folded))
