"""Products at full precision, and other small array helpers."""

import jax.numpy as jnp
from jax import Array, lax

# Beyond this many variables no D × D matrix is kept. It would cost D² for each point, and need
# more evaluations to learn than budgets usually hold.
DENSE_LIMIT = 128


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


def row_sizes(rows: Array) -> Array:
    """Sum the absolute values along the last axis: a scale that is safe to square after."""
    return dot(jnp.abs(rows), jnp.ones(rows.shape[-1], rows.dtype))


def norm(rows: Array) -> Array:
    """Return the lengths along the last axis, with no square that overflows or underflows."""
    size = row_sizes(rows)
    shares = rows / nonzero(size)[..., None]
    return size * jnp.sqrt(dot(lax.square(shares), jnp.ones(rows.shape[-1], rows.dtype)))
