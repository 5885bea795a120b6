"""BFGS models of curvature, learned from steps s and the changes y that they make in the gradient.

The updates are those of Nocedal and Wright, "Numerical Optimization", 2006: sections 6.1 (BFGS),
7.2 (L-BFGS), 16.5 (active sets) and 18.3 (Powell's damping).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.numerics.control import fori_loop, while_loop
from jocfpa.numerics.linear import DENSE_LIMIT, dot, nonzero

MEMORY = 10  # steps that L-BFGS keeps; Nocedal and Wright advise 3 to 20
MOST_GROWTH, BOLDNESS = 3, 3  # tuned on BBOB's instances 1 to 5 and 11 to 15
LEAST_CURVATURE = 0.2  # of what the model expected: Powell's value
LEGS = 3  # for each variable; rounding could otherwise make the active set cycle


class Inverse(NamedTuple):
    """An inverse Hessian."""

    matrix: Array  # (D, D)

    def scaled(self, factor: Array) -> "Inverse":
        return self._replace(matrix=factor * self.matrix)

    def apply(self, gradient: Array) -> Array:
        return dot(self.matrix, gradient)

    def move(self, gradient: Array, held: Array, low: Array, high: Array) -> Array:
        """Return the model's minimum between ``low`` and ``high``, by an active-set method.

        Each leg walks toward the minimum over the free variables. One that meets a bound is fixed;
        if none does, a fixed one that pulls inward is freed. Either is one exchange step on H.
        It then maps the free ones' −gradients and the fixed ones' moves to their moves and forces.
        """
        index = lax.iota(jnp.int32, len(gradient))

        def leg(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            matrix, move, side, legs, _ = carry
            free = side == 0
            out = dot(matrix, jnp.where(free, -gradient, move))
            rest = jnp.where(free, out - move, 0)
            room = jnp.where(rest == 0, jnp.inf, (jnp.where(rest > 0, high, low) - move) / rest)
            share, pull = room.min(), side * (out + gradient)
            blocked = share < 1
            pivot = index == jnp.where(blocked, -room, pull).argmax().astype(jnp.int32)
            move += jnp.clip(share, 0, 1) * rest
            side = jnp.where(pivot, jnp.sign(rest), side)
            picks = pivot.astype(move.dtype)
            row, column = dot(picks, matrix), dot(matrix, picks)
            corner = dot(row, picks)
            rank_one = jnp.outer(jnp.where(pivot, 1, column), jnp.where(pivot, -1, row))
            kept = jnp.where(pivot[:, None] | pivot[None], 0, matrix)
            goes_on = (blocked | (pull.max() > 0)) & (corner > 0) & (legs < LEGS * len(gradient))
            return kept - rank_one / nonzero(corner), move, side, legs + 1, goes_on

        zeros = jnp.zeros_like(gradient)
        start: tuple[Array, ...] = self.matrix, zeros, zeros, jnp.int32(0), jnp.ones((), bool)
        return while_loop(lambda carry: carry[-1], leg, start)[1]

    def updated(self, s: Array, y: Array, curvature: Array) -> "Inverse":
        """H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ, with ρ = 1 / sᵀy; or H, if that is 0.

        The update is slow to correct an H that is too small, so such an H is enlarged first.
        """
        pushed, r = self.apply(y), jnp.where(curvature > 0, s / nonzero(curvature), 0)
        expected = dot(y, pushed)
        growth = jnp.clip(curvature / nonzero(expected), 1, MOST_GROWTH)
        half = (curvature + growth * expected) / 2 * r - growth * pushed
        return self._replace(
            matrix=growth * self.matrix + (jnp.outer(half, r) + jnp.outer(r, half))
        )


class ClippedInverse(Inverse):
    """It leaves the bounds to clipping. That may take more steps, but each is far cheaper."""

    def move(self, gradient: Array, held: Array, low: Array, high: Array) -> Array:
        return jnp.where(held, 0, -self.apply(jnp.where(held, 0, gradient)))


class OvershootingInverse(NamedTuple):
    """An inverse Hessian in two parts: what the steps have taught, and the rest of the first guess.

    BFGS is affine in that guess, so its size can be chosen afterwards. It is kept above the
    flattest curvature so far. Steps then overshoot in the directions that are still unknown, and a
    line search, which costs a value and no gradient, finds their true length.
    """

    taught: Array  # (D, D)
    guess: Array  # (D, D)
    flattest: Array  # the largest sᵀs / sᵀy
    updates: Array

    def whole(self) -> Inverse:
        size = jnp.where(self.updates > 1, BOLDNESS, 1) * self.flattest
        return Inverse(self.taught + jnp.where(self.updates > 0, size, 1) * self.guess)

    def scaled(self, factor: Array) -> "OvershootingInverse":
        return self._replace(taught=factor * self.taught, flattest=factor * self.flattest)

    def move(self, gradient: Array, held: Array, low: Array, high: Array) -> Array:
        return self.whole().move(gradient, held, low, high)

    def updated(self, s: Array, y: Array, curvature: Array) -> "OvershootingInverse":
        r = jnp.where(curvature > 0, s / nonzero(curvature), 0)

        def projected(matrix: Array, secant: Array | float) -> Array:
            pushed = dot(matrix, y)
            half = (secant + dot(y, pushed)) / 2 * r - pushed
            return matrix + jnp.outer(half, r) + jnp.outer(r, half)

        return OvershootingInverse(
            projected(self.taught, curvature),
            projected(self.guess, 0),
            jnp.maximum(self.flattest, dot(s, r)),
            self.updates + (curvature > 0).astype(jnp.int32),
        )


class LimitedInverse(NamedTuple):
    """An inverse Hessian as L-BFGS keeps it: the last few pairs, newest first."""

    size: Array
    steps: Array  # (MEMORY, D), divided by √(sᵀy)
    changes: Array

    def scaled(self, factor: Array) -> "LimitedInverse":
        return self._replace(size=factor * self.size)

    def apply(self, gradient: Array) -> Array:
        def back(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            share = dot(self.steps[i], carry[0])
            return carry[0] - share * self.changes[i], carry[1].at[i].set(share)

        def forth(turn: Array, move: Array) -> Array:
            i = MEMORY - 1 - turn
            return move + (shares[i] - dot(self.changes[i], move)) * self.steps[i]

        rest, shares = fori_loop(MEMORY, back, (gradient, jnp.zeros(MEMORY, gradient.dtype)))
        return fori_loop(MEMORY, forth, self.size * rest)

    def move(self, gradient: Array, held: Array, low: Array, high: Array) -> Array:
        """Aim at the model's minimum, and leave the bounds to clipping."""
        return jnp.where(held, 0, -self.apply(jnp.where(held, 0, gradient)))

    def updated(self, s: Array, y: Array, curvature: Array) -> "LimitedInverse":
        def pushed(rows: Array, row: Array) -> Array:
            newest = row[None] / jnp.sqrt(nonzero(curvature))
            return jnp.where(curvature > 0, jnp.concatenate([newest, rows[:-1]]), rows)

        size = jnp.where(curvature > 0, curvature / nonzero(dot(y, y)), self.size)
        return LimitedInverse(size, pushed(self.steps, s), pushed(self.changes, y))


def unit_inverse(
    like: Array, bold: bool, clips: bool
) -> Inverse | OvershootingInverse | LimitedInverse:
    dim, dtype = len(like), like.dtype
    if dim <= DENSE_LIMIT and bold:
        zero = jnp.zeros((), dtype)
        taught, guess = jnp.zeros((dim, dim), dtype), jnp.eye(dim, dtype=dtype)
        return OvershootingInverse(taught, guess, zero, jnp.int32(0))
    if dim <= DENSE_LIMIT:
        return (ClippedInverse if clips else Inverse)(jnp.eye(dim, dtype=dtype))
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
    # The update is slow to correct a curvature that is too large, so all are lowered first.
    factor = jnp.where(found > 0, jnp.clip(found / expected, 1 / MOST_GROWTH, 1), 1)
    hessian, pushed, expected = factor * hessian, factor * pushed, factor * expected
    least = LEAST_CURVATURE * expected
    share = jnp.where(found < least, (expected - least) / (expected - found), 1)
    y = share * y + (1 - share) * pushed
    if hessian.ndim == 1:
        return hessian * (dot(s, y) / expected)
    return hessian + jnp.outer(y, y / dot(s, y)) - jnp.outer(pushed, pushed / expected)
