"""Levenberg–Marquardt in a box, for a caller that supplies the Jacobian with every trial point.

A step d minimizes |r + J d|² + μ |r|² Σ w d², in units of the variables' scales, and is then
clipped to the box. A variable that presses on a wall is left out. Since the damping is a multiple
of |r|², a step does not depend on the residuals' unit, and it vanishes at an exact fit (Yamashita
and Fukushima, "On the rate of convergence of the Levenberg-Marquardt method", 2001). μ follows
Nielsen's rule ("Damping parameter in Marquardt's method", 1999).

All is measured by the length |r|, or relative to it, so float32 holds data as small as 1e-30.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jocfpa.local.base import GIVE_UP
from jocfpa.numerics.gram_schmidt import damped_step
from jocfpa.numerics.linear import dot, finite, nonzero, row_squares
from jocfpa.numerics.ranking import choose
from jocfpa.problem.setup import Setup
from jocfpa.shapes import Count, Factor, Flag, Scalar, Vector

# Tuned on NIST's sets. Nielsen's own are 1/3 and 2.
MOST_EASING, STIFFENING = 0.15, 3.0
FIRST_DAMPING = 3  # so that the first step stays within about a third of the scale
FIRST_SHARE = 1e-6  # of the largest curvature, added to that, as Nielsen does
LEAST_WEIGHT = 1e-8  # w is a variable's own curvature, from this up to 1
FADING = 0.6  # of the pace, at each accepted step
STEEPEST = 1e15  # slopes are cut here, so that their squares stay finite in float32
WORTH_A_LEAP = 1e-3  # the share of the sum of squares that one variable must promise


class MarquardtState(NamedTuple):
    trial: Vector
    scale: Vector  # steps are measured in these units; 0 where a variable may not move
    point: Vector  # the last accepted one
    value: Scalar  # |r| there
    factor: Factor  # and its factor, in units of the scales and of |r|
    damping: Scalar  # μ
    promised: Scalar  # the share of the sum of squares that the trial should gain
    pace: Scalar  # a fading sum of the gains in |r|
    failures: Count  # trials in a row that gained nothing


class Marquardt:
    def __init__(self, setup: Setup) -> None:
        self.box, self.dtype = setup.box, setup.dtype

    def start(self, point: Vector, scale: Vector) -> MarquardtState:
        zero, factor = jnp.zeros((), self.dtype), jnp.zeros((len(point) + 1,) * 2, self.dtype)
        return MarquardtState(
            point, scale, point, zero + jnp.inf, factor, zero, zero, zero, jnp.int32(0)
        )

    def step(self, old: MarquardtState, value: Scalar, factor: Factor) -> MarquardtState:
        """Accept or reject the trial, and choose the next. ``factor`` is per width of the box."""
        eps, first = jnp.finfo(old.point.dtype).eps, old.value == jnp.inf
        accepted, gain = value < old.value, finite(old.value - value)
        units = jnp.append((old.scale / nonzero(self.box.width[0])).astype(self.dtype), 1)
        factor = jnp.clip(factor * units[:, None] / nonzero(value), -STEEPEST, STEEPEST)
        point, value, factor = choose(
            accepted, (old.trial, value, factor), (old.point, old.value, old.factor)
        )
        held = self.box.blocks(point, -dot(factor[:-1], factor[-1]))
        rows = jnp.where(jnp.append(held, False)[:, None], 0, factor)

        share = gain / nonzero(old.value)
        ratio = share * (2 - share) / nonzero(old.promised)
        eased = jnp.maximum(MOST_EASING, 1 - (2 * ratio - 1) ** 3)
        change = jnp.where(accepted, eased, STIFFENING * (1 << 2 * old.failures).astype(self.dtype))
        curvatures = row_squares(rows[:-1])
        opening = FIRST_DAMPING + FIRST_SHARE * curvatures.max()
        damping = jnp.where(first, opening, jnp.maximum(old.damping * change, eps**2))
        # A variable of little effect is damped less, or it would creep along its asymptote.
        move = damped_step(rows, jnp.sqrt(damping * jnp.clip(curvatures, LEAST_WEIGHT, 1)))

        trial = self.box.clip((point + old.scale * move.astype(point.dtype))[None])[0]
        shift = dot(((trial - point) / nonzero(old.scale)).astype(self.dtype), rows[:-1])
        promised = -dot(shift, 2 * rows[-1] + shift)
        useful = accepted & (first | (gain > 8 * eps * value))
        spent = ~(jnp.abs(promised) > eps)
        failures = jnp.where(spent, GIVE_UP, jnp.where(useful, 0, old.failures + 1))
        pace = jnp.where(first, value / 2, jnp.where(accepted, FADING * old.pace + gain, old.pace))
        return MarquardtState(
            trial, old.scale, point, value, factor, damping, promised, pace, failures
        )

    def beyond(self, state: MarquardtState) -> tuple[Vector, Flag]:
        """Send the variable that wants to go farthest to its wall.

        Also tell whether the descent was halted: heavily damped, though the slope promises a gain.
        """
        jacobian = state.factor[:-1]
        pull, stiffness = -dot(jacobian, state.factor[-1]), nonzero(row_squares(jacobian))
        wants = (pull**2 > WORTH_A_LEAP * stiffness) & ~self.box.blocks(state.point, pull)
        steps = jnp.where(wants, jnp.abs(pull) / stiffness, 0)
        wall = jnp.where(pull > 0, self.box.upper[0], self.box.lower[0])
        longest = steps.max()
        farthest = wants & (steps == longest)
        return jnp.where(farthest, wall, state.point), (longest > 0) & (state.damping > 1)
