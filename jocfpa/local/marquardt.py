"""Levenberg–Marquardt in a box, for a caller that supplies the Jacobian with every trial point.

A step d minimizes |r + J d|² + μ |r|² Σ w d², in units of the variables' scales, and is then
clipped to the box. A variable that presses on a bound is left out. Since the damping is a multiple
of |r|², a step does not depend on the residuals' unit, and it vanishes at an exact fit (Yamashita
and Fukushima, "On the rate of convergence of the Levenberg-Marquardt method", 2001). μ follows
Nielsen's rule ("Damping parameter in Marquardt's method", 1999).

All is measured by the length |r|, or relative to it, so float32 holds data as small as 1e-30.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import MAX_FAILURES, Stop
from jocfpa.local.evaluation import Evaluation
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.gram_schmidt import damped_step
from jocfpa.numerics.linear import dot, finite, nonzero, row_sizes, row_squares
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import Count, Factor, Flag, Scalar, Vector

# Tuned on NIST's sets. Nielsen's own are 1/3 and 2.
DAMPING_DECREASE, DAMPING_INCREASE = 0.15, 3.0
FIRST_DAMPING = 3  # so that the first step stays within about a third of the scale
FIRST_SHARE = 1e-6  # of the largest curvature, added to that, as Nielsen does
LEAST_WEIGHT = 1e-8  # w is a variable's own curvature, from this up to 1
FADING = 0.6  # of the recent gain, at each accepted step
STEEPEST = 1e5  # a scale is cut so that its derivative stays below this, however wide the box is
OVERDAMPED = 1e-3  # the decrease where a step is too short to measure its gain


class MarquardtState(NamedTuple):
    trial: Vector
    scale: Vector  # steps are measured in these units; 0 where a variable may not move
    point: Vector  # the last accepted one
    value: Scalar  # |r| there
    factor: Factor  # and its factor, in units of the scales and of |r|
    damping: Scalar  # μ
    full_reduction: Scalar  # the share of the sum of squares that the Gauss–Newton step would gain
    predicted: Scalar  # the share of the sum of squares that the trial should gain
    overdamped: Flag  # whether only the damping makes that too small to measure
    recent_gain: Scalar  # a fading sum of the gains in |r|
    failures: Count  # trials in a row that gained nothing
    stop: Count


class Marquardt:
    def __init__(self, problem: FlatProblem, ftol: Scalar | float = 0.0) -> None:
        """A descent ends once its ``full_reduction`` is below ``ftol``."""
        self.space = problem.space
        self.box, self.dtype, self.ftol = problem.box, problem.dtype, ftol
        self.eps = float(jnp.finfo(self.box.lower.dtype).eps)

    def start(self, point: Vector, scale: Vector) -> MarquardtState:
        zero = jnp.zeros((), self.dtype)
        return MarquardtState(
            trial=point,
            scale=scale,
            point=point,
            value=zero + jnp.inf,
            factor=jnp.zeros((len(point) + 1,) * 2, self.dtype),
            damping=zero,
            full_reduction=zero,
            predicted=zero,
            overdamped=jnp.zeros((), bool),
            recent_gain=zero,
            failures=jnp.int32(0),
            stop=jnp.int32(Stop.RUNNING),
        )

    def step(self, old: MarquardtState, evaluated: Evaluation, blocked: Flag) -> MarquardtState:
        """Accept or reject the trial, and choose the next.

        The descent is ``blocked`` if the model has failed since its last gain.
        """
        new, first = self.accepted(old, evaluated), old.value == jnp.inf
        accepted, gain = new.value < old.value, finite(old.value - new.value)
        gradient = dot(new.factor[:-1], new.factor[-1])
        held = self.box.blocks(new.point, -gradient)
        rows = jnp.where(jnp.append(held, False)[:, None], 0, new.factor)
        curvatures = row_squares(rows[:-1])
        first_damping = FIRST_DAMPING + FIRST_SHARE * curvatures.max()
        damping = jnp.where(first, first_damping, self.damping(old, gain))
        trial, predicted = self.trial(new, rows, damping * jnp.clip(curvatures, LEAST_WEIGHT, 1))

        useful = old.overdamped | (accepted & (first | (gain > 8 * self.eps * new.value)))
        failures = jnp.where(useful, 0, old.failures + 1)
        recent_gain = jnp.where(accepted, FADING * old.recent_gain + gain, old.recent_gain)
        is_stationary = self.is_stationary(jnp.where(held, 0, gradient), curvatures, new)
        is_too_short = (jnp.abs(predicted) < 100 * self.eps) & (damping > self.eps**2)
        new = new._replace(
            trial=trial,
            damping=damping,
            full_reduction=dot(new.factor[-1, :-1], new.factor[-1, :-1]),
            predicted=predicted,
            overdamped=is_too_short & (failures == 0) & ~is_stationary,
            recent_gain=jnp.where(first, new.value / 2, recent_gain),
            failures=failures,
        )
        return new._replace(stop=self.termination(new, is_stationary, blocked))

    def is_stationary(self, gradient: Vector, curvatures: Vector, state: MarquardtState) -> Flag:
        """Tell whether no variable alone could gain much, at its minimum or across the box."""
        widths = (self.space.widths(state.point, self.box) / nonzero(state.scale)).astype(
            self.dtype
        )
        gains = jnp.minimum(gradient**2 / nonzero(curvatures), jnp.abs(gradient) * widths)
        return gains.max() < self.eps**0.5

    def termination(self, state: MarquardtState, is_stationary: Flag, blocked: Flag) -> Count:
        """Tell why the descent stops, if it does. Damping alone is never the reason."""
        is_negligible = ~(jnp.abs(state.predicted) > self.eps) & ~state.overdamped
        # A long step that fails does not show a minimum, so such steps get three times the tries.
        is_short = ~(jnp.abs(state.predicted) > self.eps**0.5)
        # At an exact fit, even a step within rounding is predicted to gain all.
        move = state.trial - state.point
        is_short |= (jnp.abs(move) <= self.eps**0.5 * jnp.abs(state.point)).all()
        is_stuck = is_negligible | (state.failures >= jnp.where(is_short, 1, 3) * MAX_FAILURES)
        tests = {
            Stop.FAILED: (state.value == jnp.inf) | (is_stuck & blocked & ~is_stationary),
            # At a kink, or under noise, a minimum is a point from which no short step gains.
            Stop.CONVERGED: is_stuck | (state.full_reduction < self.ftol),
        }
        return first_that_holds(tests, Stop.RUNNING)

    def accepted(self, old: MarquardtState, evaluated: Evaluation) -> MarquardtState:
        """Move to the trial if its cost is lower."""
        cost, factor = evaluated.cost, evaluated.derivatives
        columns = row_sizes(factor[:-1]) / nonzero(cost)
        longest = (STEEPEST / columns).astype(old.scale.dtype) * self.box.width
        scale = jnp.where(
            (old.value == jnp.inf) & (longest > 0), jnp.fmin(old.scale, longest), old.scale
        )
        units = jnp.append((scale / nonzero(self.box.width)).astype(self.dtype), 1)
        # Near an exact fit the squares would otherwise overflow float32.
        factor = jnp.clip(factor * units[:, None] / nonzero(cost), -1e15, 1e15)
        there, here = (old.trial, cost, factor), (old.point, old.value, old.factor)
        point, value, factor = choose(cost < old.value, there, here)
        return old._replace(scale=scale, point=point, value=value, factor=factor)

    def damping(self, old: MarquardtState, gain: Scalar) -> Scalar:
        """Apply Nielsen's rule, which compares the gain with the predicted reduction."""
        share = gain / nonzero(old.value)
        ratio = share * (2 - share) / nonzero(old.predicted)
        decrease = jnp.maximum(DAMPING_DECREASE, 1 - (2 * ratio - 1) ** 3)
        increase = DAMPING_INCREASE * (1 << 2 * old.failures).astype(self.dtype)
        change = jnp.where(old.overdamped, OVERDAMPED, jnp.where(gain > 0, decrease, increase))
        return jnp.maximum(old.damping * change, self.eps**2)

    def trial(self, state: MarquardtState, rows: Factor, ridge: Vector) -> tuple[Vector, Scalar]:
        """Return the damped step's end in the box, and the share of the sum that it should gain.

        A variable of little effect has a smaller ``ridge``, or it would creep along its asymptote.
        """
        point, scale = state.point, state.scale
        move = damped_step(rows, jnp.sqrt(ridge))
        trial, taken = self.space.moved(point, scale * move.astype(point.dtype), self.box)
        shift = dot((taken / nonzero(scale)).astype(self.dtype), rows[:-1])
        return trial, -dot(shift, 2 * rows[-1] + shift)
