"""The paper's 14 test functions. Their list is a reconstruction: see docs/algorithm.md."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import as_floats
from jocfpa.problems.base import Problem

SHIFT = 0.6  # a shifted optimum moves by up to this many half-widths in each variable


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def step(x: Array) -> Array:
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


def noisy_quartic(x: Array, key: Array) -> Array:
    return jnp.sum(_ordinals(x) * x**4) + jax.random.uniform(key, dtype=x.dtype)


def schwefel_2_26(x: Array) -> Array:
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def noncontinuous_rastrigin(x: Array) -> Array:
    return rastrigin(jnp.where(jnp.abs(x) < 0.5, x, jnp.round(2 * x) / 2))


def ackley(x: Array) -> Array:
    bowl = -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return bowl - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x))) + 20 + jnp.e


def griewank(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(_ordinals(x)))) + 1


def penalized_1(x: Array) -> Array:
    y = 1 + (x + 1) / 4
    waves = 10 * jnp.sin(jnp.pi * y) ** 2
    body = waves[0] + jnp.sum((y[:-1] - 1) ** 2 * (1 + waves[1:])) + (y[-1] - 1) ** 2
    return jnp.pi / len(x) * body + _wall(x, 10)


def penalized_2(x: Array) -> Array:
    waves = jnp.sin(3 * jnp.pi * x) ** 2
    last = (x[-1] - 1) ** 2 * (1 + jnp.sin(2 * jnp.pi * x[-1]) ** 2)
    return 0.1 * (waves[0] + jnp.sum((x[:-1] - 1) ** 2 * (1 + waves[1:])) + last) + _wall(x, 5)


def _ordinals(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _wall(x: Array, edge: float) -> Array:
    return 100 * jnp.sum(jnp.maximum(jnp.abs(x) - edge, 0) ** 4)


class Classic(NamedTuple):
    fun: Callable[..., Array]
    half_width: float
    solution: float = 0.0  # in every variable


CLASSICS = {
    classic.fun.__name__: classic
    for classic in (
        Classic(sphere, 100),
        Classic(schwefel_2_22, 10),
        Classic(schwefel_1_2, 100),
        Classic(schwefel_2_21, 100),
        Classic(rosenbrock, 30, 1.0),
        Classic(step, 100),
        Classic(noisy_quartic, 1.28),
        Classic(schwefel_2_26, 500, 420.9687463599820),
        Classic(rastrigin, 5.12),
        Classic(noncontinuous_rastrigin, 5.12),
        Classic(ackley, 32),
        Classic(griewank, 600),
        Classic(penalized_1, 50, -1.0),
        Classic(penalized_2, 50, 1.0),
    )
}


def classic_problem(name: str, dim: int, shift: int | None) -> Problem:
    centred, half_width, solution = CLASSICS[name]
    if centred is rosenbrock and dim < 2:
        raise ValueError("`dim` must be at least 2 for rosenbrock.")
    fun, offset = centred, np.zeros(dim)
    if shift is not None:
        if centred is schwefel_2_26:
            raise ValueError(
                "`shift` is not valid for schwefel_2_26, which has lower values outside its box. "
                "Leave it out: this optimum is far from the centre already."
            )
        offset = np.random.default_rng(shift).uniform(-SHIFT, SHIFT, dim) * half_width

        def fun(x: Array, *key: Array) -> Array:
            x = as_floats(x)
            return centred(x - offset.astype(x.dtype), *key)

    upper = np.full(dim, float(half_width))
    return Problem(fun, -upper, upper, 0.0, solution + offset, centred is noisy_quartic)
