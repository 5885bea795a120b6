"""A Gaussian that learns its mean, size and shape from ranks.

This is MA-ES (Beyer and Sendhoff, "Simplify your covariance matrix adaptation evolution strategy",
2017): CMA-ES that adapts a square root of the covariance directly, so that a step is a few matrix
products and no decomposition. The rates in ``rates_for`` are those customary for CMA-ES.
"""

import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.local.quasi_newton import multiply
from jocfpa.numerics.linear import DENSE_LIMIT, dot, row_squares
from jocfpa.shapes import Scalar, Vector

Rate: TypeAlias = float | Scalar


class Gaussian(NamedTuple):
    """The distribution of ``mean + size · width ⊙ (shape @ z)``, for standard normal z."""

    mean: Vector
    size: Scalar
    shape: Array  # (D, D), or its diagonal
    path: Vector  # a fading sum of the mean's moves, in terms of z

    def apply_root(self, z: Array) -> Array:
        """Apply the shape to each row."""
        return z * self.shape[None] if self.shape.ndim == 1 else dot(z, self.shape.T)

    def deviations(self) -> Array:
        """Return each variable's standard deviation, as a share of its width."""
        return self.size * jnp.sqrt(row_squares(self.shape.reshape(len(self.mean), -1)))

    def widened(self, factors: Array) -> "Gaussian":
        """Multiply each variable's deviation."""
        rows = factors if self.shape.ndim == 1 else factors[:, None]
        return self._replace(shape=rows * self.shape)


class Rates(NamedTuple):
    """The constants for one number of samples, λ."""

    middle: Rate  # log((λ + 1) / 2)
    good: Rate  # these scale the weights of the better half, and of the worse
    bad: Rate
    mass: Rate  # μ_eff, the effective number of selected points
    path: Rate  # c_σ
    gain: Rate
    size: Rate  # c_σ / d_σ
    rank_one: Rate  # c_1
    rank_mu: Rate  # c_μ
    decay: Rate

    def weights(self, places: Array) -> Array:
        raw = self.middle - jnp.log1p(places)
        return raw * jnp.where(raw > 0, self.good, self.bad)


def rates_for(samples: int, dim: int) -> Rates:
    middle = math.log((samples + 1) / 2)
    raw = middle - np.log(np.arange(1, samples + 1))
    good, bad = 1 / raw.clip(min=0).sum(), -1 / raw.clip(max=0).sum()
    mass = 1 / ((good * raw.clip(min=0)) ** 2).sum()
    boost = 1 if dim <= DENSE_LIMIT else (dim + 2) / 3
    path = (mass + 2) / (dim + mass + 5)
    damping = 1 + path + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)
    one = boost * 2 / ((dim + 1.3) ** 2 + mass)
    mu = min(1 - one, boost * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
    # The worse half pushes the shape away, but never so hard that it could lose an axis.
    push = min(1 + one / mu, (1 - one - mu) / (dim * mu))
    gain, decay = math.sqrt(mass * path * (2 - path)), 1 - (one + mu * (1 - push)) / 2
    return Rates(middle, good, push * bad, mass, path, gain, path / damping, one, mu, decay)


class CovarianceUpdate(NamedTuple):
    """What a generation teaches: sums over its samples, which may be taken in batches."""

    move: Vector  # Σ w z over the better half
    change: Array  # Σ ½ c_μ w z zᵀ, or its diagonal

    def plus(self, rates: Rates, z: Array, weights: Array) -> "CovarianceUpdate":
        length = row_squares(z) / z.shape[1]
        shares = rates.rank_mu / 2 * jnp.where(weights < 0, weights / length, weights)
        change = dot(shares, z * z) if self.change.ndim == 1 else dot(z.T * shares[None], z)
        return CovarianceUpdate(self.move + dot(jnp.maximum(weights, 0), z), self.change + change)


def learn(old: Gaussian, rates: Rates, update: CovarianceUpdate, width: Array) -> Gaussian:
    """shape ← shape · (I + ½ Σ rate · (v vᵀ − I)), over the samples and the path."""
    dim = len(old.mean)
    path = (1 - rates.path) * old.path + rates.gain * update.move
    move, pull = multiply(old.shape, update.move), multiply(old.shape, rates.rank_one / 2 * path)
    normal_length = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    excess = jnp.sqrt(dot(path, path)) / normal_length - 1
    along_path = pull * path if old.shape.ndim == 1 else jnp.outer(pull, path)
    taught = old.shape * update.change if old.shape.ndim == 1 else dot(old.shape, update.change)
    return Gaussian(
        mean=old.mean + old.size * width * move,
        size=old.size * jnp.exp(jnp.minimum(rates.size * excess, 1)),
        shape=rates.decay * old.shape + taught + along_path,
        path=path,
    )
