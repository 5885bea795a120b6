"""Control tasks, whose loss is the negative mean reward of a small neural policy."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, sin

Policy = Callable[[Array], Array]


class Task(NamedTuple):
    step: Callable[[Policy, Array], tuple[Array, Array]]  # gives the next state, and a reward
    starts: list[list[float]]
    steps: int
    widths: tuple[int, ...]  # of the policy's layers

    def first_weights(self, seed: int) -> Array:
        """Uniform within 1 / √inputs, as is usual."""
        rng, layers = np.random.default_rng(seed), pairwise(self.widths)
        return jnp.concatenate([rng.uniform(-1, 1, (a + 1) * b) / a**0.5 for a, b in layers])

    def loss(self, weights: Array) -> Array:
        layers = list(pairwise(self.widths))
        parts = jnp.split(weights, np.cumsum([(a + 1) * b for a, b in layers])[:-1])
        matrices = [part.reshape(a + 1, b) for part, (a, b) in zip(parts, layers, strict=True)]
        pairs = [(matrix[:-1], matrix[-1]) for matrix in matrices]

        def policy(signal: Array) -> Array:
            for matrix, bias in pairs:
                signal = jnp.tanh(signal @ matrix + bias)
            return signal

        def episode(start: Array) -> Array:
            return jax.lax.scan(lambda s, _: self.step(policy, s), start, length=self.steps)[1]

        return -jax.vmap(episode)(jnp.array(self.starts, weights.dtype)).mean()


def cart_pole(policy: Policy, state: Array) -> tuple[Array, Array]:
    """Swing a pole up, and keep its cart near the middle. Both weigh 0.5 kg; the pole is 0.6 m."""
    place, speed, angle, spin = state
    force = 10 * policy(jnp.stack([place, speed / 3, cos(angle), sin(angle), spin / 6]))[0]
    drive = force - 0.1 * speed - 0.15 * spin**2 * sin(angle)
    cart = (drive + 3.68 * sin(angle) * cos(angle)) / (1 - 0.375 * cos(angle) ** 2)
    speed, spin = speed + 0.04 * cart, spin + 0.1 * (9.82 * sin(angle) + cart * cos(angle))
    reward = (1 + cos(angle)) / 2 * exp(-(place**2) / 4)
    return jnp.stack([place + 0.04 * speed, speed, angle + 0.04 * spin, spin]), reward


def pendulum(policy: Policy, state: Array) -> tuple[Array, Array]:
    """Swing up with a motor that is too weak to lift it."""
    angle, spin = state
    torque = 4 * policy(jnp.stack([cos(angle), sin(angle), spin / 6]))[0]
    spin = jnp.clip(spin + 0.05 * (15 * sin(angle) + torque), -8, 8)
    return jnp.stack([angle + 0.05 * spin, spin]), (1 + cos(angle)) / 2


def acrobot(policy: Policy, state: Array) -> tuple[Array, Array]:
    """Raise the tip of two hanging links, with a motor at the elbow alone."""
    a, b, da, db = state
    torque = 4 * policy(jnp.stack([cos(a), sin(a), cos(b), sin(b), da / 4, db / 8]))[0]
    whole, shared = 3.5 + cos(b), 1.25 + 0.5 * cos(b)
    lower = 4.9 * sin(a + b)
    upper = 14.7 * sin(a) + lower - 0.5 * sin(b) * db * (db + 2 * da)
    ddb = (torque + shared / whole * upper - 0.5 * da**2 * sin(b) - lower) / (
        1.25 - shared**2 / whole
    )
    da, db = jnp.clip(da - 0.05 * (shared * ddb + upper) / whole, -12, 12), db + 0.05 * ddb
    db = jnp.clip(db, -20, 20)
    return jnp.stack([a + 0.05 * da, b + 0.05 * db, da, db]), (2 - cos(a) - cos(a + b)) / 4


def drone(policy: Policy, state: Array) -> tuple[Array, Array]:
    """Fly a craft with two rotors to the origin of a plane, from tilted starts."""
    x, y, tilt, dx, dy, spin = state
    left, right = 1 + policy(jnp.stack([x, y, sin(tilt), cos(tilt), dx / 3, dy / 3, spin / 5]))
    thrust = 4.9 * (left + right)
    rates = state[3:] + 0.04 * jnp.stack(
        [-thrust * sin(tilt), thrust * cos(tilt) - 9.8, 15 * (right - left)]
    )
    return jnp.concatenate([state[:3] + 0.04 * rates, rates]), 1 / (
        1 + x**2 + y**2 + dx**2 / 9 + dy**2 / 9
    )


# The adaptive method was tuned on the first two.
TASKS = {
    "cart-pole": Task(cart_pole, [[0, 0, 3.14, 0], [0.3, 0, 3, 0.2]], 100, (5, 16, 16, 1)),
    "pendulum": Task(pendulum, [[3.14, 0], [2.5, 1]], 120, (3, 24, 24, 1)),
    "acrobot": Task(acrobot, [[0.1, 0, 0, 0], [-0.05, 0.1, 0, 0]], 150, (6, 30, 30, 1)),
    "drone": Task(drone, [[2, -1, 1, 0, 0, 0], [-1, 2, -2.5, 0, 0, 0]], 80, (7, 60, 60, 2)),
}
