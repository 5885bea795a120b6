"""Levenberg–Marquardt in a box, for a caller that supplies the Jacobian with every trial point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jocfpa.descents.base import GIVE_UP
from jocfpa.operators.linear import dot, finite, nonzero, row_squares
from jocfpa.operators.ranking import choose
from jocfpa.operators.setup import Setup


class MarquardtState(NamedTuple):
    trial: Array
    scale: Array  # (D,): steps are measured in these units; 0 where a variable may not move
    point: Array  # the last accepted one
    value: Array
    factor: Array  # (D + 1, D + 1): R of the QR decomposition of [Jacobian, residuals] there
    damping: Array
    promised: Array  # the gain that the linear model expects of the trial
    pace: Array  # a fading sum of the gains
    failures: Array  # trials in a row that gained nothing


def triangle(jacobian: Array, residuals: Array) -> Array:
    """Reduce a least-squares problem of any length to D + 1 rows, without squaring it."""
    rows = jnp.concatenate([finite(jacobian), finite(residuals)[:, None]], axis=1)
    rows = jnp.pad(rows, ((0, max(0, rows.shape[1] - len(rows))), (0, 0)))
    return jnp.linalg.qr(rows, mode="r")


class Marquardt:
    def __init__(self, setup: Setup) -> None:
        self.box, self.dtype = setup.box, setup.dtype

    def start(self, point: Array, scale: Array) -> MarquardtState:
        zero, factor = jnp.zeros((), self.dtype), jnp.zeros((len(point) + 1,) * 2, self.dtype)
        return MarquardtState(
            point, scale, point, zero + jnp.inf, factor, zero, zero, zero, jnp.int32(0)
        )

    def step(self, old: MarquardtState, value: Array, factor: Array) -> MarquardtState:
        """Accept or reject the trial, and choose the next."""
        eps, first = jnp.finfo(old.point.dtype).eps, old.value == jnp.inf
        accepted, gain = value < old.value, finite(old.value - value)
        point, value, factor = choose(
            accepted, (old.trial, value, factor), (old.point, old.value, old.factor)
        )
        scale = old.scale.astype(self.dtype)
        jacobian, residuals = factor[:, :-1] * scale[None], factor[:, -1]
        held = self.box.blocks(point, -dot(residuals, jacobian))
        jacobian = jnp.where(held[None], 0, jacobian)

        # Nielsen's rule, with the damping relative to the sum of squares.
        ratio = gain / nonzero(old.promised)
        eased = jnp.maximum(0.15, 1 - (2 * ratio - 1) ** 3)
        change = jnp.where(accepted, eased, 3.0 ** (1 + old.failures.astype(self.dtype)))
        slopes = row_squares(jacobian.T) / nonzero(value)
        # A variable of little effect is damped less, or it would creep along its asymptote.
        weights, opening = jnp.clip(slopes, 1e-8, 1), 3 + 1e-6 * slopes.max()
        damping = jnp.where(first, opening, jnp.maximum(old.damping * change, eps**2))
        ridge = jnp.sqrt(damping * value * weights)[:, None] * jnp.eye(
            len(point), len(point) + 1, dtype=self.dtype
        )
        rows = jnp.concatenate([jacobian, residuals[:, None]], axis=1)
        solved = jnp.linalg.qr(jnp.concatenate([rows, ridge]), mode="r")
        move = finite(-solve_triangular(solved[:-1, :-1], solved[:-1, -1]))

        trial = self.box.clip((point + (scale * move).astype(point.dtype))[None])[0]
        shift = dot(jacobian, (trial - point).astype(self.dtype) / nonzero(scale))
        promised = -dot(shift, 2 * residuals + shift)
        useful = accepted & (first | (gain > 16 * eps * value))
        failures = jnp.where(useful, 0, old.failures + 1)
        spent = (trial == point).all() | (jnp.abs(promised) <= eps * value)
        failures = jnp.where(spent, GIVE_UP, failures)
        pace = jnp.where(first, value, jnp.where(accepted, 0.6 * old.pace + gain, old.pace))
        return MarquardtState(
            trial, old.scale, point, value, factor, damping, promised, pace, failures
        )

    def beyond(self, state: MarquardtState) -> tuple[Array, Array]:
        """Send the variable that wants to go farthest to its wall.

        Also tell whether the descent was halted: heavily damped, though the slope promises a gain.
        """
        jacobian = state.factor[:, :-1] * state.scale.astype(self.dtype)[None]
        pull, stiffness = -dot(state.factor[:, -1], jacobian), nonzero(row_squares(jacobian.T))
        wants = (pull**2 > 1e-3 * state.value * stiffness) & ~self.box.blocks(state.point, pull)
        steps = jnp.where(wants, jnp.abs(pull) / stiffness, 0)
        wall = jnp.where(pull > 0, self.box.upper[0], self.box.lower[0])
        farthest = wants & (steps == steps.max())
        return jnp.where(farthest, wall, state.point), wants.any() & (state.damping > 1)
