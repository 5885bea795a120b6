"""Orthogonal learning: three-level orthogonal arrays and factor analysis.

The arrays are those of Leung and Wang, "An orthogonal genetic algorithm with quantization for
global numerical optimization", 2001.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jocfpa.numerics.ranking import Score, ranks

LARGE, BLOCK = 243, 81  # rows, both powers of 3: from the first on, they are summed in blocks


def row_count(factors: int) -> int:
    """Return M = 3^J, for the least J with (3^J − 1) / 2 ≥ factors."""
    rows = 3
    while (rows - 1) // 2 < factors:
        rows *= 3
    return rows


@functools.lru_cache(maxsize=8)
def orthogonal_array(factors: int) -> NDArray[np.int8]:
    """Build L_M(3^factors) as Leung and Wang do: (M, factors), with levels 0, 1 and 2."""
    rows = row_count(factors)
    columns: list[NDArray[np.int8]] = []
    period = rows
    while len(columns) < factors:
        period //= 3
        basic = (np.arange(rows) // period % 3).astype(np.int8)
        columns += [basic, *((t * earlier + basic) % 3 for earlier in columns for t in (1, 2))]
    return np.stack(columns[:factors], axis=1)


def grouped_array(dim: int, factors: int) -> NDArray[np.int8]:
    """Give each variable a column. Neighbours share one where there are fewer factors."""
    return orthogonal_array(factors)[:, np.arange(dim) * factors // dim]


def combine(levels: Array | NDArray[np.int8], sources: Array) -> Array:
    """Build points (M, D) that take each variable from one of three ``sources`` (3, D)."""
    later = jnp.where(levels == 1, sources[1:2], sources[2:3])
    return jnp.where(levels == 0, sources[0:1], later)


def best_levels(array: NDArray[np.int8], scores: Score) -> Array:
    """Factor analysis: for each column, the level whose rows have the lowest mean."""
    sums = (_sums if len(array) < LARGE else _sums_in_blocks)(array, _merit(scores))
    later = jnp.where(sums[2] < sums[1], 2, 1)
    return jnp.where(jnp.minimum(sums[1], sums[2]) < sums[0], later, 0)


def _sums(array: NDArray[np.int8], merit: Array) -> Array:
    """Add up the merits (..., M) at each level of each column, giving (..., 3, D)."""
    levels = lax.optimization_barrier(array)  # or XLA would store the indicators as constants
    indicators = levels[:, None, :] == np.arange(3, dtype=np.int8)[None, :, None]  # (M, 3, D)
    product = functools.partial(jnp.tensordot, merit, indicators.astype(merit.dtype), 1)
    # A CPU is exact either way, but "highest" keeps XLA from using its vector instructions.
    return lax.platform_dependent(
        cpu=lambda: product(precision="default"), default=lambda: product(precision="highest")
    )


def _sums_in_blocks(array: NDArray[np.int8], merit: Array) -> Array:
    """The same, without M × D indicators: a block of rows is the first plus its own first row."""
    # However many columns there are, at most BLOCK of them differ within a block.
    distinct, which = np.unique(array[:BLOCK], axis=1, return_inverse=True)
    sums = _sums(distinct, merit.reshape(-1, BLOCK))[..., which.ravel()]
    shifts = array[::BLOCK, None]
    rolled = (jnp.where(shifts == k, jnp.roll(sums, k, axis=1), 0) for k in range(3))
    return functools.reduce(jnp.add, rolled).sum(axis=0)


def _merit(scores: Score) -> Array:
    """Map a batch to numbers that can be averaged, whatever its scale and offset."""
    finite = jnp.isfinite(scores.value)
    half = scores.value / 2  # so that no difference overflows
    low = half.min(where=finite, initial=jnp.inf)
    span = half.max(where=finite, initial=-jnp.inf) - low
    scaled = (half - low) / jnp.where(span > 0, span, 1)
    merit = jnp.where(finite, scaled, 2 * jnp.sign(half))
    if scores.violation is None:
        return merit
    # Values and violations have no common unit, but their joint order has.
    return jnp.where((scores.violation > 0).any(), ranks(scores).astype(merit.dtype), merit)
