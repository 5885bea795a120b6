"""BFGS in a box (Nocedal and Wright, "Numerical Optimization", 2006, chapter 6).

A step minimizes the quadratic model within the box, and is then cut to a radius. Usually a trial is
paid for with its gradient, so none is spent on a line search alone: a rejected one still teaches
curvature, and shrinks the radius of the next. Where a value costs less than a gradient, steps are
bold instead, and backtrack until Armijo's condition holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import MAX_FAILURES, Linearization
from jocfpa.local.quasi_newton import Inverse, LimitedInverse, OvershootingInverse, unit_inverse
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import Count, Flag, Mask, Scalar, Vector


class Radii(NamedTuple):
    """The next radius, over the length of the last step."""

    accepted: float
    least: float  # after a rejection, a parabola decides between these
    most: float


# All were tuned on BBOB's instances 1 to 5.
CAUTIOUS, BOLD = Radii(2, 0.2, 0.5), Radii(100, 0.1, 0.9)
FIRST_RADIUS = 0.1  # in units of the variables' scales, for each variable
KEPT_RADIUS = 0.9  # the least share that an accepted step leaves
ARMIJO = 0.1  # the share of the gradient's promise that a bold step must keep
MOST_CORRECTION = 3  # the factor by which the cubic, or a concave step, may change a curvature
FIRST_GAIN, FADING = 1e-2, 0.6  # of the steepest gradient; and at each step
MOST_RISE = 10  # times the recent gain; a trial that is this much worse is not worth its gradient
FIRST_EXCESS = 10  # of the first model over Newton's step: one that is too large is soon corrected
ALIKE, FLATTEST = 7, 1e-8  # curvatures within e⁷ are averaged; none is below this share of the most


class BFGSState(NamedTuple):
    trial: Vector
    scale: Vector  # steps are measured in these units; 0 where a variable may not move
    point: Vector  # the last accepted one
    value: Scalar
    gradient: Vector
    unit: Scalar  # gradients are divided by the first, which makes the objective's scale irrelevant
    inverse: Inverse | OvershootingInverse | LimitedInverse
    radius: Scalar
    recent_gain: Scalar  # a fading sum of the gains
    failures: Count  # trials in a row that gained nothing


class BFGS:
    def __init__(self, problem: FlatProblem, bold: bool = False, clips: bool = False) -> None:
        self.box, self.dtype, self.bold, self.clips = problem.box, problem.dtype, bold, clips

    def start(self, point: Vector, scale: Vector) -> BFGSState:
        worst, one = jnp.full((), jnp.inf, self.dtype), jnp.ones((), point.dtype)
        return BFGSState(
            trial=point,
            scale=scale,
            point=point,
            value=worst,
            gradient=jnp.zeros_like(point),
            unit=one,
            inverse=unit_inverse(point, self.bold, self.clips),
            radius=FIRST_RADIUS * one,
            recent_gain=jnp.zeros_like(worst),
            failures=jnp.int32(0),
        )

    def step(
        self, old: BFGSState, evaluated: Linearization, curvatures: Vector | None = None
    ) -> BFGSState:
        """Accept or reject the trial, and choose the next.

        ``curvatures`` are the second derivatives along the axes, or 0 where they are not known.
        """
        dtype, value, first = old.point.dtype, evaluated.values[0], old.value == jnp.inf
        gradient = finite(evaluated.gradients[0].astype(dtype) * old.scale)
        unit = jnp.where(first, nonzero(jnp.abs(gradient).max()), old.unit)
        s = (evaluated.point - old.point) / nonzero(old.scale)
        # Nothing is learned of a variable that is held.
        y = jnp.where(s == 0, 0, gradient / unit - old.gradient)
        along, curvature, length = dot(jnp.stack([old.gradient, y, s]), s)
        rise = (value - old.value).astype(dtype) / unit
        accepted = ~self.rejects(old, evaluated.values) if self.bold else value < old.value

        observed = 2 * (rise - along)  # the curvature that the values show
        known = jnp.isfinite(rise) & (evaluated.gradients[0] != 0).any()
        # In a very wide box, a step can be so long that the rise dwarfs the slope. It then says
        # nothing about the curvature here, or about whether a shorter step would descend. The
        # default call has few descents, and so cannot afford to lose one in that way.
        # A short step with such a rise has met a wall, whose direction is worth learning.
        far = (jnp.abs(evaluated.point - old.point) > self.box.own_scale(old.point)).any()
        steep = jnp.finfo(dtype).eps ** 0.5 * rise > jnp.abs(along)
        overshot = known & far & steep & self.clips
        concave = accepted & (curvature <= 0) & ~first
        inverse = old.inverse.scaled(jnp.where(concave, MOST_CORRECTION, 1).astype(dtype))
        # A cubic through both ends gives the curvature at the new one (Zhang, Deng and Chen, "New
        # quasi-Newton equation and related methods for unconstrained optimization", 1999).
        cubic = finite(1 + 3 * (curvature - observed) / curvature)
        cubic = jnp.clip(cubic, 1 / MOST_CORRECTION, MOST_CORRECTION)
        cubic = jnp.where(known & ~overshot, jnp.where(accepted, cubic, 1), 0)
        inverse = inverse.updated(s, cubic * finite(y), cubic * finite(curvature))
        if curvatures is not None and isinstance(inverse, Inverse):
            curvatures = jnp.abs(finite(curvatures.astype(dtype) * old.scale / unit * old.scale))
            diagonal = jnp.diag(_first_model(curvatures, old.scale > 0))
            inverse = Inverse(jnp.where(first & (curvatures.max() > 0), diagonal, inverse.matrix))

        radii = BOLD if self.bold else CAUTIOUS
        back = jnp.clip(finite(-along / observed), radii.least, radii.most)
        radius = jnp.sqrt(length) * jnp.where(accepted, radii.accepted, back)
        radius = jnp.where(accepted, jnp.maximum(radius, KEPT_RADIUS * old.radius), radius)
        radius = jnp.where(first, old.radius * len(s) ** 0.5, radius)

        there = evaluated.point, value, gradient / unit
        point, value, gradient = choose(accepted, there, (old.point, old.value, old.gradient))
        low, high = ((bound - point) / nonzero(old.scale) for bound in self.box)
        move = finite(inverse.move(gradient, self.box.blocks(point, -gradient), low, high))
        move *= jnp.minimum(1, radius / nonzero(jnp.sqrt(dot(move, move))))
        trial = self.box.clip(point + old.scale * move)
        gain = finite(old.value - value)
        useful = first & accepted | (gain > 4 * jnp.finfo(gain.dtype).eps * jnp.abs(value))
        failures = jnp.where(useful, 0, jnp.where(overshot, old.failures, old.failures + 1))
        failures = jnp.where((trial == point).all(), MAX_FAILURES, failures)
        first_gain = unit.astype(gain.dtype) * FIRST_GAIN
        recent_gain = jnp.where(first, first_gain, FADING * old.recent_gain + gain)
        return BFGSState(
            trial=trial,
            scale=old.scale,
            point=point,
            value=value,
            gradient=gradient,
            unit=unit,
            inverse=inverse,
            radius=radius,
            recent_gain=recent_gain,
            failures=failures,
        )

    def rejects(self, state: BFGSState, values: Array) -> Flag:
        """Tell from a trial's values alone that its derivatives are not worth having."""
        if not self.bold:
            return ~(values[0] < state.value + MOST_RISE * state.recent_gain)
        along = dot(state.gradient, (state.trial - state.point) / nonzero(state.scale))
        rise = (values[0] - state.value).astype(along.dtype) / state.unit
        return ~(values[0] < state.value) | (rise > ARMIJO * along)

    def again(self, state: BFGSState) -> BFGSState:
        """Take the derivatives at the accepted point anew, keeping the curvature."""
        inverse = state.inverse.scaled(nonzero(jnp.abs(state.gradient).max()))
        fresh = self.start(state.point, state.scale)
        return fresh._replace(inverse=inverse)


def _first_model(curvatures: Vector, moves: Mask) -> Vector:
    """Curvatures of like size say more about the start than about the problem: average them."""
    logs = jnp.log(jnp.maximum(curvatures, FLATTEST * curvatures.max()))
    alike = logs.max() - logs.min(where=moves, initial=jnp.inf) < ALIKE
    return FIRST_EXCESS * jnp.exp(-jnp.where(alike, logs.mean(where=moves), logs))
