"""BFGS models of curvature, learned from steps s and the changes y that they make in the slope."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.operators.control import repeat, times
from jocfpa.operators.linear import dot, nonzero

# Beyond this many variables no D × D matrix is kept. It would cost D² for each point, and need
# more evaluations to learn than budgets usually hold.
DENSE_LIMIT = 128
MEMORY = 10


class Inverse(NamedTuple):
    """An inverse Hessian."""

    matrix: Array  # (D, D)

    def scaled(self, factor: Array) -> "Inverse":
        return Inverse(factor * self.matrix)

    def apply(self, slope: Array) -> Array:
        return dot(self.matrix, slope)

    def move(self, slope: Array, held: Array, low: Array, high: Array) -> Array:
        """Walk toward the model's minimum. A variable that meets a wall stays there.

        The others then aim at the minimum along that wall. Clipping would leave a narrow valley.
        """

        def leg(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            matrix, move, aim, free, _ = carry
            rest = aim - move
            room = jnp.where(rest == 0, jnp.inf, (jnp.where(rest > 0, high, low) - move) / rest)
            room = jnp.where(free, jnp.where(held, -1, room), jnp.inf)
            share = room.min()
            first = lax.iota(jnp.int32, len(room)) == room.argmin().astype(jnp.int32)
            move, free = move + jnp.clip(share, 0, 1) * rest, free & ~first
            picks = first.astype(move.dtype)
            row = dot(matrix, picks)
            follow = row / nonzero(dot(row, picks))
            aim = jnp.where(free, aim + follow * dot(move - aim, picks), move)
            return matrix - jnp.outer(follow, row), move, aim, free, share < 1

        everyone = jnp.ones_like(held)
        aim = -self.apply(slope)
        start: tuple[Array, ...] = self.matrix, jnp.zeros_like(aim), aim, everyone, everyone[0]
        return repeat(lambda carry: carry[-1], leg, start)[1]

    def updated(self, s: Array, y: Array, curvature: Array) -> "Inverse":
        """H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ, with ρ = 1 / sᵀy; or H, if that is 0.

        The update is slow to correct an H that is too small, so such an H is enlarged first.
        """
        pushed, r = self.apply(y), jnp.where(curvature > 0, s / nonzero(curvature), 0)
        expected = dot(y, pushed)
        growth = jnp.clip(curvature / nonzero(expected), 1, 3)
        half = (curvature + growth * expected) / 2 * r - growth * pushed
        return Inverse(growth * self.matrix + (jnp.outer(half, r) + jnp.outer(r, half)))


class LimitedInverse(NamedTuple):
    """An inverse Hessian as L-BFGS keeps it: the last few pairs, newest first."""

    size: Array
    steps: Array  # (MEMORY, D), divided by √(sᵀy)
    changes: Array

    def scaled(self, factor: Array) -> "LimitedInverse":
        return self._replace(size=factor * self.size)

    def apply(self, slope: Array) -> Array:
        def back(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            share = dot(self.steps[i], carry[0])
            return carry[0] - share * self.changes[i], carry[1].at[i].set(share)

        def forth(turn: Array, move: Array) -> Array:
            i = MEMORY - 1 - turn
            return move + (shares[i] - dot(self.changes[i], move)) * self.steps[i]

        rest, shares = times(MEMORY, back, (slope, jnp.zeros(MEMORY, slope.dtype)))
        return times(MEMORY, forth, self.size * rest)

    def move(self, slope: Array, held: Array, low: Array, high: Array) -> Array:
        """Aim at the model's minimum, and leave the walls to clipping."""
        return jnp.where(held, 0, -self.apply(jnp.where(held, 0, slope)))

    def updated(self, s: Array, y: Array, curvature: Array) -> "LimitedInverse":
        def pushed(rows: Array, row: Array) -> Array:
            newest = row[None] / jnp.sqrt(nonzero(curvature))
            return jnp.where(curvature > 0, jnp.concatenate([newest, rows[:-1]]), rows)

        size = jnp.where(curvature > 0, curvature / nonzero(dot(y, y)), self.size)
        return LimitedInverse(size, pushed(self.steps, s), pushed(self.changes, y))


def unit_inverse(like: Array) -> Inverse | LimitedInverse:
    dim, dtype = len(like), like.dtype
    if dim <= DENSE_LIMIT:
        return Inverse(jnp.eye(dim, dtype=dtype))
    return LimitedInverse(jnp.ones((), dtype), *jnp.zeros((2, MEMORY, dim), dtype))


def unit_hessian(like: Array) -> Array:
    """Return the identity, or its diagonal."""
    dim, dtype = len(like), like.dtype
    return jnp.eye(dim, dtype=dtype) if dim <= DENSE_LIMIT else jnp.ones(dim, dtype)


def multiply(hessian: Array, vector: Array) -> Array:
    return hessian * vector if hessian.ndim == 1 else dot(hessian, vector)


def damped_update(hessian: Array, s: Array, y: Array) -> Array:
    """Powell's update, which stays positive definite where the Lagrangian curves downward."""
    pushed = multiply(hessian, s)
    expected, found = dot(s, pushed), dot(s, y)
    share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    y = share * y + (1 - share) * pushed
    if hessian.ndim == 1:
        return hessian * (dot(s, y) / expected)
    return hessian + jnp.outer(y, y / dot(s, y)) - jnp.outer(pushed, pushed / expected)
