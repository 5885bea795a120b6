"""A Gaussian that learns its mean, size and shape from ranks: Beyer and Sendhoff's MA-ES.

It is CMA-ES that adapts a square root of the covariance directly, so a step is a few matrix
products and no decomposition. The constants are those customary for CMA-ES.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Beyond this many variables only their scales are learned. A full matrix would cost D² for each
# point, and need more evaluations to learn than budgets usually hold.
FULL_SHAPE_LIMIT = 128


class Gaussian(NamedTuple):
    """The distribution of ``mean + size · unit ⊙ (shape @ z)``, for standard normal z."""

    mean: Array  # (D,)
    size: Array
    shape: Array  # (D, D), or its diagonal
    path: Array  # (D,): a fading sum of the mean's moves, in terms of z

    def stretch(self, z: Array) -> Array:
        """Apply the shape to each row."""
        if self.shape.ndim == 1:
            return z * self.shape[None]
        return _dot(z, self.shape.T)

    def deviations(self) -> Array:
        """Return each variable's standard deviation, in its own unit."""
        return self.size * jnp.sqrt(_row_squares(self.shape.reshape(len(self.mean), -1)))


def _dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")  # a GPU would otherwise round float32 coarsely


def _row_squares(rows: Array) -> Array:
    """Sum each row's squares. On a CPU, a product is several times faster than a reduction."""
    return _dot(jnp.square(rows), jnp.ones(rows.shape[1], rows.dtype))


def round_gaussian(mean: Array, size: Array) -> Gaussian:
    dim, dtype = len(mean), mean.dtype
    shape = jnp.eye(dim, dtype=dtype) if dim <= FULL_SHAPE_LIMIT else jnp.ones(dim, dtype)
    return Gaussian(mean, size.astype(dtype), shape, jnp.zeros(dim, dtype))


class Learner:
    """The weights and learning rates for one sample size."""

    def __init__(self, samples: int, dim: int) -> None:
        raw = math.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
        good, bad = (
            raw.clip(min=0) / raw.clip(min=0).sum(),
            raw.clip(max=0) / -raw.clip(max=0).sum(),
        )
        self.mass = mass = float(1 / (good**2).sum())  # the effective number of selected points
        boost = 1 if dim <= FULL_SHAPE_LIMIT else (dim + 2) / 3
        self.path_rate = (mass + 2) / (dim + mass + 5)
        self.damping = 1 + self.path_rate + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)
        self.rank_one = boost * 2 / ((dim + 1.3) ** 2 + mass)
        rank_mu = boost * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
        self.rank_mu = rank_mu = min(1 - self.rank_one, rank_mu)
        # The worse half pushes the shape away, but never so hard that it could lose an axis.
        push = min(1 + self.rank_one / rank_mu, (1 - self.rank_one - rank_mu) / (dim * rank_mu))
        self.weights = good + push * bad
        self.normal_length = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))

    def update(self, old: Gaussian, z: Array, steps: Array, places: Array, unit: Array) -> Gaussian:
        """Learn from the ranks ``places`` of the samples ``steps = old.stretch(z)``."""
        weights = jnp.asarray(self.weights, z.dtype)[places]
        good = jnp.maximum(weights, 0)
        mean = old.mean + old.size * unit * _dot(good, steps)
        gain = math.sqrt(self.mass * self.path_rate * (2 - self.path_rate))
        path = (1 - self.path_rate) * old.path + gain * _dot(good, z)
        excess = jnp.sqrt(jnp.square(path).sum()) / self.normal_length - 1
        size = old.size * jnp.exp(jnp.minimum(self.path_rate / self.damping * excess, 1))

        # shape ← shape · (I + ½ Σ rate · (v vᵀ − I)), over the samples and the path.
        length = _row_squares(z) / z.shape[1]
        rates = self.rank_mu / 2 * jnp.where(weights < 0, weights / length, weights)
        stretched, pull = steps * rates[:, None], self.rank_one / 2 * old.stretch(path[None])[0]
        if old.shape.ndim == 1:
            change = (stretched * z).sum(axis=0) + pull * path
        else:
            change = _dot(stretched.T, z) + jnp.outer(pull, path)
        decay = 1 - (self.rank_one + self.rank_mu * float(self.weights.sum())) / 2
        return Gaussian(mean, size, decay * old.shape + change, path)
