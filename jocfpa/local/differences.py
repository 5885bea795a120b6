"""Finite differences inside a box: where to evaluate, and what the values there give.

The caller chooses the length of the steps, since it knows how its function rounds. It also
evaluates the points, since it may have to count them or to ask for them in batches.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jocfpa.numerics.box import Box
from jocfpa.numerics.linear import finite
from jocfpa.shapes import Points, Vector

LEAST_ROUNDINGS = 8  # of a variable, that a step must span


def inward(point: Vector, steps: Vector, box: Box) -> Vector:
    """Turn each variable's step around where it would pass the upper bound."""
    return jnp.where(point + steps > box.upper, -steps, steps)


def both_sides(point: Vector, moves: Points, box: Box) -> Points:
    """Return the point plus each move, and then the point minus each."""
    return box.clip(point[None] + jnp.concatenate([moves, -moves]))


def central(ends: Points, values: Array, units: Vector | float = 1.0) -> Array:
    """Return the derivatives per ``units``, from the values on ``both_sides`` along each axis."""
    (far, near), (ahead, behind) = jnp.split(ends, 2), jnp.split(values, 2)
    return (ahead - behind) * finite(units / jnp.diagonal(far - near)).astype(values.dtype)[:, None]


def forward_along(moves: Points, changes: Array) -> Array:
    """Return the derivatives along the axes, from the changes over a lower triangle of moves."""
    still = (jnp.diagonal(moves) == 0)[:, None]
    moves = jnp.where(still, jnp.diag(still[:, 0].astype(moves.dtype)), moves)
    return solve_triangular(moves, jnp.where(still, 0, finite(changes)), lower=True)


def two_ends(point: Vector, steps: Vector, box: Box) -> Points:
    """Return where each variable ends after a step each way, or at a bound after two one way."""
    steps = inward(point, steps, box)
    back = point - steps
    back = jnp.where((back < box.lower) | (back > box.upper), point + 2 * steps, back)
    return jnp.stack([point + steps, back])


def parabola(steps: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return the first step's slope, and the first and second derivatives that both steps give."""
    a, b = steps
    one, other = first / a, second / b
    return one, (one * b - other * a) / (b - a), 2 * (one - other) / (a - b)
