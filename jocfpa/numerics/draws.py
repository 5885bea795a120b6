"""Random numbers as a hash of (seed, step, stream, position).

The hash is O'Neill's PCG-RXS-M-XS output function, nested over its inputs as Jarzynski and Olano
do. It is a few integer operations that fuse into the kernel that uses them, whereas JAX's
generators would take most of a generation's time on a CPU. Having no state, it gives the same
numbers alone, under ``vmap`` and after a pause.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.unstable import define_prng_impl, on_cpu

Shape = tuple[int, ...]
MULTIPLIER = np.uint32(277803737)


@jax.jit  # traced once, though a generation hashes a hundred times
def pcg(word: Array) -> Array:
    """Scramble 32-bit words, one to one."""
    state = word * np.uint32(747796405) + np.uint32(2891336453)
    word = ((state >> ((state >> 28) + 4)) ^ state) * MULTIPLIER
    return (word >> 22) ^ word


def _stored(words: Array) -> Array:
    """Keep a CPU from repeating their hash in every kernel that reads them."""
    return lax.optimization_barrier(words) if on_cpu() else words


def to_normal(uniform: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def low_discrepancy(count: int, dim: int) -> np.ndarray:
    """Return points of the unit cube, from the additive recurrence of generalized golden ratios."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, dim + 1)[None]) % 1


class Draws(NamedTuple):
    """A source of random arrays. Equal ``stream`` numbers give equal bits."""

    seed: Array  # (2,) uint32
    step: Array

    def bits(self, stream: int, shape: Shape) -> Array:
        step = self.step.astype(jnp.uint32)
        # Two words, so that steps whose first words overlap still differ.
        words = pcg(pcg(pcg(jnp.stack([step, ~step])) + self.seed) + self.seed[::-1])
        first, second = _stored(words)
        position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        return pcg(pcg(position + first) + pcg(second + np.uint32(stream)))

    def uniform(self, stream: int, shape: Shape) -> Array:
        """Draw float32 numbers from the 2²³ midpoints of (0, 1): never 0, ½ or 1."""
        odd = (self.bits(stream, shape) >> 8) | 1
        return odd.astype(jnp.int32).astype(jnp.float32) * 2.0**-24

    def normal(self, stream: int, shape: Shape) -> Array:
        return to_normal(self.uniform(stream, shape))

    def below(self, stream: int, shape: Shape, size: int | Array) -> Array:
        """Draw whole numbers below ``size``."""
        scaled = self.uniform(stream, shape) * jnp.asarray(size, jnp.float32)
        return scaled.astype(jnp.int32)

    def other_below(self, stream: int, taken: Array, size: int | Array) -> Array:
        """Draw whole numbers below ``size`` that differ from ``taken``."""
        index = self.below(stream, taken.shape, size - 1)
        return jnp.where(index >= taken, index + 1, index)


def _key_bits(words: Array, width: int, shape: Shape) -> Array:
    """Draw 32 random bits for each number. A wider one is filled up with a function of them."""
    first, second = _stored(words)
    bits = _stored(pcg(pcg(lax.iota(jnp.uint32, math.prod(shape)) + first) + second)).reshape(shape)
    if width <= 32:
        return (bits >> (32 - width)).astype(f"uint{width}")
    return (bits.astype(jnp.uint64) << 32) | (bits * MULTIPLIER + first).astype(jnp.uint64)


def _folded(words: Array, data: Array) -> Array:
    return Draws(words, data).bits(0, (2,))


# JAX keys that draw with the hash. Their words must be well mixed, as those of `Draws.bits` are.
HASHED_KEYS: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _folded(jnp.zeros(2, jnp.uint32), seed),
    split=lambda words, shape: _key_bits(pcg(words), 32, (*shape, 2)),
    random_bits=_key_bits,
    fold_in=_folded,  # type: ignore[arg-type]
    name="jocfpa_pcg",
    tag="pcg",
)
