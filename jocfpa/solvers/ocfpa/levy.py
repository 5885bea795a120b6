"""Mantegna's Lévy steps, L = u / |v|^(1/λ) with u ~ N(0, σ²) and v ~ N(0, 1).

A step is drawn from one uniform number, through the inverse distribution function of L. The
p-quantile of |L| is p · (1 − p)^(−1/λ) · exp(h(p)): the first two factors are its exact behaviour
at zero and in the tail, and h is smooth enough for a short polynomial.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray

from jocfpa.checks import Checks, array_module, checked_key, real_scalar, whole_number
from jocfpa.loop.state import seed_of
from jocfpa.numerics.control import computed_once
from jocfpa.numerics.draws import Draws

# Mantegna's range. σ is 0 at 2, so the range ends at the float32 number below that.
MIN_EXPONENT, MAX_EXPONENT = 0.3, 2 - 2**-23
_TABLE_END = 2.0
_DEGREE = 8


class Levy(NamedTuple):
    """The distribution for one exponent, in float32."""

    power: Array  # 1/λ
    coefficients: Array  # of h, in powers of 2p − 1

    def steps(self, uniform: Array) -> Array:
        """Turn U(0, 1) draws into Lévy steps."""
        # In one kernel, a CPU waits for the logarithm and then the exponential of each number.
        exponent = computed_once(lambda: self._exponent(jnp.abs(2 * uniform - 1)))
        return (2 * uniform - 1) * jnp.exp(exponent)

    def _exponent(self, p: Array) -> Array:
        h = self.coefficients[_DEGREE]
        for degree in reversed(range(_DEGREE)):
            h = h * (2 * p - 1) + self.coefficients[degree]
        return h - self.power * jnp.log(1 - p)


def levy(key: ArrayLike, shape: int | Sequence[int], exponent: ArrayLike = 1.5) -> Array:
    """Draw Mantegna's Lévy steps, which are the L of the paper's global move.

    >>> levy(jax.random.key(0), (20, 3)).shape
    (20, 3)

    Args:
        key: A JAX key or an int.
        shape: The shape of the array of independent steps.
        exponent: The exponent λ, from 0.3 up to but not including 2. It may be traced, and then
            gives NaN outside of that range.
    """
    sizes = tuple(whole_number("shape", size, 0) for size in np.ravel(shape))
    exponent, checks = real_scalar("exponent", exponent), Checks()
    checks.require(
        (exponent >= MIN_EXPONENT) & (exponent <= MAX_EXPONENT),
        f"`exponent` must lie in [0.3, 2), but is {exponent}.",
    )
    steps = _drawn(checked_key(key), distribution(exponent), math.prod(sizes))
    return jnp.where(checks.passed, steps, jnp.nan).reshape(sizes).astype(float)


@functools.partial(jax.jit, static_argnames="count")
def _drawn(key: Array, levy: Levy, count: int) -> Array:
    uniform = computed_once(lambda: Draws(seed_of(key), jnp.int32(0)).uniform(0, (count,)))
    return computed_once(lambda: levy.steps(uniform))


def distribution(exponent: Any) -> Levy:
    """Prepare the distribution. The exponent λ may be traced."""
    xp = array_module(exponent)
    exponent, table = xp.asarray(exponent, np.float32), _table().astype(np.float32)
    angle = xp.arccos(xp.clip(_to_unit(xp.log(exponent)), -1, 1))
    basis = xp.cos(angle * np.arange(len(table), dtype=np.float32))
    h = (basis[:, None] * table).sum(axis=0)
    sine = xp.log(xp.sin(np.pi / 2 * (2 - exponent))) / exponent
    return Levy(1 / exponent, h + xp.where(np.arange(_DEGREE + 1) == 0, sine, 0))


def _to_unit(log_exponent: Array) -> Array:
    low, high = math.log(MIN_EXPONENT), math.log(_TABLE_END)
    return (2 * log_exponent - low - high) / (high - low)


@functools.cache
def _table() -> NDArray[np.floating]:
    """Expand h's coefficients in Chebyshev polynomials of log λ."""
    nodes = chebyshev.chebpts1(10)
    exponents = MIN_EXPONENT * (_TABLE_END / MIN_EXPONENT) ** ((nodes + 1) / 2)
    return chebyshev.chebfit(nodes, [_fit(exponent) for exponent in exponents], len(nodes) - 1)


def _fit(exponent: float) -> NDArray[np.floating]:
    """Fit h for one exponent, but for σ's factor sin(πλ/2)^(1/λ), which is not smooth at 2."""
    # log|L| = log|u| − log|v| / λ, so its density is a convolution.
    step = 0.02
    log_u, log_v = np.arange(-18, 3, step), np.arange(-18, 3, step * exponent)
    of_u, of_v = (np.exp(t - np.exp(2 * t) / 2) for t in (log_u, log_v))
    mass = np.convolve(of_u, of_v[::-1])
    upper_edges = log_u[0] - log_v[-1] / exponent + step * (np.arange(len(mass)) + 0.5)

    nodes = chebyshev.chebpts1(2 * _DEGREE)
    p = (nodes + 1) / 2
    log_quantile = np.interp(p, mass.cumsum() / mass.sum(), upper_edges)
    gammas = math.gamma(1 + exponent) / math.gamma((1 + exponent) / 2)
    log_sigma = math.log(gammas / (exponent * 2 ** ((exponent - 1) / 2))) / exponent
    h = log_sigma + log_quantile - np.log(p) + np.log1p(-p) / exponent
    return polynomial.polyfit(nodes, h, _DEGREE)
