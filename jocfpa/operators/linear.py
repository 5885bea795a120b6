"""Products at full precision, and other small array helpers."""

import jax.numpy as jnp
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")  # a GPU would otherwise round float32 coarsely


def row_squares(rows: Array) -> Array:
    """Sum each row's squares. On a CPU, a product is several times faster than a reduction."""
    return dot(lax.square(rows), jnp.ones(rows.shape[1], rows.dtype))


def finite(values: Array) -> Array:
    """Replace NaN and infinity with 0."""
    return jnp.where(lax.is_finite(values), values, 0)


def nonzero(sizes: Array) -> Array:
    """Make sizes fit to divide by."""
    return jnp.where(sizes > 0, sizes, 1)
