"""The quadratic program of an SQP step, by Mehrotra's interior-point method.

    minimize  gᵀd + ½ dᵀHd + penalty · Σ t   where   c + A d ≤ t,  t ≥ 0,  low ≤ d ≤ high

The excesses t make it solvable whatever the constraints are: redundant, degenerate or in conflict.
The method is algorithm 16.4 of Nocedal and Wright, "Numerical Optimization", 2006.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jocfpa.local.quasi_newton import multiply
from jocfpa.numerics.control import fori_loop, while_loop
from jocfpa.numerics.linear import dot

LAPACK_ABOVE = 16  # rows; a smaller factorization costs less than the call
MAX_STEPS = 40
TO_THE_BOUNDARY = 0.995  # the share of the way that a step may go, as is customary
CENTRING = (0.03, 0.9)  # the limits of Mehrotra's ratio, whose cube sets the next gap


class Iterate(NamedTuple):
    move: Array  # (D,)
    slacks: Array  # (2m + 2D,): of the constraints, the excesses, and the two bounds
    duals: Array  # their multipliers


def solve_program(
    hessian: Array, g: Array, c: Array, a: Array, low: Array, high: Array, penalty: float
) -> tuple[Array, Array]:
    """Return d and the constraints' multipliers. g and the rows of A should be about 1 in size."""
    m, dim = a.shape
    eps = float(jnp.finfo(g.dtype).eps)
    # A proximal term on the multipliers keeps the Newton system well within the precision.
    softness = eps**0.7

    def parts(vector: Array) -> list[Array]:
        return jnp.split(vector, [m, 2 * m, 2 * m + dim])

    def step(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        old, count, _ = carry
        d, slacks, duals = old
        (s, t, below, above), (y, z, up, down) = parts(slacks), parts(duals)
        ease = s / y + t / z + softness
        solve = _factored(hessian, up / below + down / above, a, ease)
        stationary = multiply(hessian, d) + g + dot(y, a) - up + down
        missed = c + dot(a, d) + s - t
        r_low, r_high, r_penalty = d - low - below, high - d - above, penalty - y - z

        def newton(wanted: Array) -> Iterate:
            w_s, w_t, w_low, w_high = parts(wanted - slacks * duals)
            rows = missed + w_s / y - (w_t - t * r_penalty) / z
            bounds = (w_low - up * r_low) / below - (w_high - down * r_high) / above
            move = solve(bounds - stationary - dot(rows / ease, a))
            dy = (rows + dot(a, move)) / ease
            dz, d_below, d_above = r_penalty - dy, move + r_low, r_high - move
            ds, dt = (w_s - s * dy) / y, (w_t - t * dz) / z
            d_up, d_down = (w_low - up * d_below) / below, (w_high - down * d_above) / above
            d_slacks = jnp.concatenate([ds, dt, d_below, d_above])
            return Iterate(move, d_slacks, jnp.concatenate([dy, dz, d_up, d_down]))

        def advanced(change: Iterate, reach: float) -> Iterate:
            shrinking = jnp.maximum(-change.slacks / slacks, -change.duals / duals).max()
            length = reach / jnp.maximum(shrinking, reach)
            return jax.tree.map(lambda value, more: value + length * more, old, change)

        gap, guess = (slacks * duals).mean(), newton(jnp.zeros_like(slacks))
        ahead = advanced(guess, 1.0)
        centre = gap * jnp.clip((ahead.slacks * ahead.duals).mean() / gap, *CENTRING) ** 3
        new = advanced(newton(centre - guess.slacks * guess.duals), TO_THE_BOUNDARY)
        sound = jnp.isfinite(new.move.sum() + new.duals.sum())
        new = jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, old)
        return new, count + 1, sound & (count < MAX_STEPS) & (gap > eps**1.1)

    excess = jnp.maximum(c, 0) + 1 / penalty
    slacks = jnp.concatenate([jnp.maximum(-c, 0) + 1, excess, 1 - low, 1 + high])
    duals = jnp.ones_like(slacks).at[m : 2 * m].set(penalty)
    start = Iterate(jnp.zeros_like(g), slacks, duals), jnp.int32(0), jnp.ones((), bool)
    end = while_loop(lambda carry: carry[2], step, start)[0]
    s, y = end.slacks[:m], end.duals[:m]
    return end.move, jnp.where(y > s, y, 0)


def _factored(hessian: Array, extra: Array, a: Array, ease: Array) -> Callable[[Array], Array]:
    """Return the function that solves (H + diag(extra) + Aᵀ diag(1 / ease) A) x = b."""
    if hessian.ndim == 2:
        return _solver(hessian + jnp.diag(extra) + _gram(a, 1 / ease))
    diagonal = hessian + extra  # by Woodbury's identity, with no D × D matrix
    scaled = a / diagonal[None]
    small = _solver(jnp.diag(ease) + dot(scaled, a.T))
    return lambda b: b / diagonal - dot(small(dot(scaled, b)), scaled)


def _gram(a: Array, weights: Array) -> Array:
    """Return Aᵀ diag(weights) A. A small one takes a vector's product, which XLA can fuse."""
    rows, dim = a.shape
    if dim > LAPACK_ABOVE:
        return dot(a.T, a * weights[:, None])
    return dot(weights, (a[:, :, None] * a[:, None]).reshape(rows, -1)).reshape(dim, dim)


def _solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a positive definite matrix. A small one needs no LAPACK, so the loop is one kernel."""
    size = len(matrix)
    if size > LAPACK_ABOVE:
        return partial(cho_solve, cho_factor(matrix, lower=True))
    index = lax.iota(jnp.int32, size)

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
        pivot *= lax.rsqrt(lax.dynamic_index_in_dim(pivot, k, allow_negative_indices=False))
        rest = rows - jnp.where(index > k, pivot[:size], 0)[:, None] * pivot[None]
        return jnp.where(index[:, None] == k, pivot[None], rest)

    # Cholesky's elimination turns [L Lᵀ, I] into [Lᵀ, L⁻¹].
    inverse = fori_loop(size, eliminate, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))
    return lambda b: dot(dot(inverse[:, size:], b), inverse[:, size:])
