"""BFGS in a box, for a caller that supplies a gradient with every trial point.

Each trial is paid for with its gradient, so none is spent on a line search alone: a rejected one
still teaches curvature, and shrinks the radius of the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.descents.base import GIVE_UP, Probe
from jocfpa.operators.linear import dot, finite, nonzero
from jocfpa.operators.quasi_newton import Inverse, LimitedInverse, unit_inverse
from jocfpa.operators.ranking import choose
from jocfpa.operators.setup import Setup

FIRST_RADIUS = 0.1  # in units of the variables' scales


class BFGSState(NamedTuple):
    trial: Array
    scale: Array  # (D,): steps are measured in these units; 0 where a variable may not move
    point: Array  # the last accepted one
    value: Array
    slope: Array
    unit: Array  # slopes are divided by the first, which makes the objective's scale irrelevant
    inverse: Inverse | LimitedInverse
    radius: Array
    pace: Array  # a fading sum of the gains
    failures: Array  # trials in a row that gained nothing


class BFGS:
    def __init__(self, setup: Setup) -> None:
        self.box, self.dtype = setup.box, setup.dtype

    def start(self, point: Array, scale: Array) -> BFGSState:
        worst, one = jnp.full((), jnp.inf, self.dtype), jnp.ones((), point.dtype)
        return BFGSState(
            trial=point,
            scale=scale,
            point=point,
            value=worst,
            slope=jnp.zeros_like(point),
            unit=one,
            inverse=unit_inverse(point),
            radius=FIRST_RADIUS * one,
            pace=jnp.zeros_like(worst),
            failures=jnp.int32(0),
        )

    def step(self, old: BFGSState, probe: Probe, bends: Array | None = None) -> BFGSState:
        """Accept or reject the trial, and choose the next.

        ``bends`` are the second derivatives along the axes, or 0 where they are not known.
        """
        dtype, value, first = old.point.dtype, probe.values[0], old.value == jnp.inf
        slope = finite(probe.slopes[0].astype(dtype) * old.scale)
        unit = jnp.where(first, nonzero(jnp.abs(slope).max()), old.unit)
        s = (probe.point - old.point) / nonzero(old.scale)
        y = jnp.where(s == 0, 0, slope / unit - old.slope)  # nothing is learned of a held variable
        along, curvature, length = dot(jnp.stack([old.slope, y, s]), s)
        rise = (value - old.value).astype(dtype) / unit
        accepted = value < old.value

        bend = 2 * (rise - along)  # the curvature that the values show
        known = jnp.isfinite(rise) & (probe.slopes[0] != 0).any()
        concave = accepted & (curvature <= 0) & ~first
        inverse = old.inverse.scaled(jnp.where(concave, 3, 1).astype(dtype))
        # A cubic through both ends gives the curvature at the new one (Zhang, Deng and Chen).
        cubic = jnp.clip(finite(1 + 3 * (curvature - bend) / curvature), 1 / 3, 3)
        cubic = jnp.where(known, jnp.where(accepted, cubic, 1), 0)
        inverse = inverse.updated(s, cubic * finite(y), cubic * finite(curvature))
        if bends is not None and isinstance(inverse, Inverse):
            bends = jnp.abs(finite(bends.astype(dtype) * old.scale / unit * old.scale))
            diagonal = jnp.diag(_first_model(bends, old.scale > 0))
            inverse = Inverse(jnp.where(first & (bends.max() > 0), diagonal, inverse.matrix))
        back = jnp.clip(finite(-along / bend), 0.2, 0.5)
        radius = jnp.sqrt(length) * jnp.where(accepted, 2, back)
        radius = jnp.where(accepted, jnp.maximum(radius, 0.9 * old.radius), radius)
        radius = jnp.where(first, old.radius * len(s) ** 0.5, radius)

        point, value, slope = choose(
            accepted, (probe.point, value, slope / unit), (old.point, old.value, old.slope)
        )
        low, high = ((wall[0] - point) / nonzero(old.scale) for wall in self.box)
        move = finite(inverse.move(slope, self.box.blocks(point, -slope), low, high))
        move *= jnp.minimum(1, radius / nonzero(jnp.sqrt(dot(move, move))))
        trial = self.box.clip((point + old.scale * move)[None])[0]
        gain = finite(old.value - value)
        useful = first & accepted | (gain > 4 * jnp.finfo(gain.dtype).eps * jnp.abs(value))
        failures = jnp.where(useful, 0, old.failures + 1)
        failures = jnp.where((trial == point).all(), GIVE_UP, failures)
        pace = jnp.where(first, unit.astype(gain.dtype) * 1e-2, 0.6 * old.pace + gain)
        return BFGSState(
            trial, old.scale, point, value, slope, unit, inverse, radius, pace, failures
        )

    def rejects(self, state: BFGSState, values: Array) -> Array:
        """Tell from a trial's values alone that its derivatives are not worth having."""
        return ~(values[0] < state.value + 10 * state.pace)

    def again(self, state: BFGSState) -> BFGSState:
        """Take the derivatives at the accepted point anew, keeping the curvature."""
        inverse = state.inverse.scaled(nonzero(jnp.abs(state.slope).max()))
        fresh = self.start(state.point, state.scale)
        return fresh._replace(inverse=inverse)


def _first_model(bends: Array, moves: Array) -> Array:
    """Return ten times Newton's step along the axes: too large a model is soon corrected.

    Curvatures of like size say more about the start than about the problem, so they are averaged.
    """
    logs = jnp.log(jnp.maximum(bends, 1e-8 * bends.max()))
    alike = logs.max() - logs.min(where=moves, initial=jnp.inf) < 7
    return 10 * jnp.exp(-jnp.where(alike, logs.mean(where=moves), logs))
