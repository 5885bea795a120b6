"""A descent by any Optax optimizer, which costs exactly one evaluation a step.

The optimizer only gives directions. The line search is ours, since Optax's would leave the box,
ignore constraints, and spend a number of evaluations that differs between vmapped seeds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jocfpa.operators.box import Box
from jocfpa.operators.catfish import HOPELESS
from jocfpa.operators.ranking import Score, Scored, better, choose, unscored

FIRST_STEP = 1e-3  # in units of the variables' scales
BACK_OFF, SHORTEST = 0.25, 1e-6  # of the optimizer's step


class Descent(NamedTuple):
    here: Scored  # the last accepted point
    scale: Array  # (D,): the optimizer sees point / scale; 0 where a variable may not move
    direction: Array
    length: Array  # the share of the direction to try next
    unit: Array  # the optimizer sees value / unit
    pace: Array  # a fading mean of the gain in value per evaluation
    optimizer_state: Any


def lbfgs() -> optax.GradientTransformation:
    return optax.lbfgs(memory_size=10, linesearch=None)


class Descender:
    def __init__(self, optimizer: optax.GradientTransformation, box: Box, free: Array) -> None:
        self.optimizer = optax.with_extra_args_support(optimizer)
        self.box, self.free = box, free

    def start(self, point: Array, relative: Array, like: Score) -> Descent:
        """Begin at a point, scaling each variable by its box or, if ``relative``, by its size."""
        width = self.box.width[0]
        size = jnp.clip(jnp.abs(point), 1e-9 * width, width)
        scale = jnp.where(self.free, jnp.where(relative, size, width), 0)
        zeros, one = jnp.zeros_like(point), jnp.ones((), point.dtype)
        state = self.optimizer.init(zeros)
        return Descent(
            Scored(point, unscored(like)),
            scale,
            zeros,
            one,
            0 * one,
            jnp.zeros_like(like.value),
            state,
        )

    def trial(self, descent: Descent) -> Array:
        return self.box.clip((descent.here.point + descent.length * descent.direction)[None])[0]

    def step(
        self, descent: Descent, trial: Scored, gradient: Array, best: Score
    ) -> tuple[Descent, Array]:
        """Accept the trial point or back off from it. Also tell whether the descent is stuck."""
        point, scale = trial.point, descent.scale
        lower, upper = self.box.lower[0], self.box.upper[0]

        def inward(move: Array) -> Array:
            blocked = ((point <= lower) & (move < 0)) | ((point >= upper) & (move > 0))
            return jnp.where(blocked | ~jnp.isfinite(move), 0, move)

        slope = -inward(-gradient * scale)
        # Dividing by the first slope makes the descent blind to the objective's scale.
        unit = jnp.where(descent.unit > 0, descent.unit, jnp.abs(slope).max() / FIRST_STEP)
        slope /= jnp.where(unit > 0, unit, 1)
        position = point / jnp.where(scale > 0, scale, 1)
        update, state = self._update(slope, descent.optimizer_state, position)
        update = inward(update.astype(point.dtype))
        downhill = jnp.vdot(update, slope) < 0
        direction = scale * jnp.where(downhill, update, -update)
        accepted = Descent(
            trial, scale, direction, jnp.ones_like(descent.length), unit, descent.pace, state
        )

        backed_off = descent._replace(length=descent.length * BACK_OFF)
        before = descent.here.score.value
        descent = choose(better(trial.score, descent.here.score), accepted, backed_off)
        value = descent.here.score.value
        lag = value - best.value
        pace = jnp.where(before == jnp.inf, lag, 0.6 * descent.pace + before - value)
        descent = descent._replace(pace=pace)
        stuck = (descent.length < SHORTEST) | (self.trial(descent) == descent.here.point).all()
        stuck |= pace < HOPELESS * lag
        return descent, stuck

    def _update(self, slope: Array, state: Any, position: Array) -> tuple[Array, Any]:
        def value_fn(moved: Array) -> Array:
            # For optimizers with a line search of their own: this accepts its first guess.
            return jnp.vdot(slope, lax.stop_gradient(moved - position))

        zero = jnp.zeros((), slope.dtype)
        extra = {"value": zero, "grad": slope, "value_fn": value_fn}
        with jax.numpy_dtype_promotion("standard"):  # Optax's own code needs it
            return self.optimizer.update(slope, state, position, **extra)
