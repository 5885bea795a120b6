"""Small least-squares problems by modified Gram–Schmidt, in operations that XLA can fuse.

Applied to the Jacobian and the residuals together, it is as stable as Householder's QR (Björck,
"Solving linear least squares problems by Gram-Schmidt orthogonalization", 1967). The normal
equations would square the condition number, and LAPACK would keep XLA from compiling the fit's
loop to one kernel.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jocfpa.numerics.control import fori_loop
from jocfpa.numerics.linear import dot, finite, nonzero, row_sizes
from jocfpa.shapes import Factor, Rows, Vector
from jocfpa.unstable import on_cpu

LAPACK_ABOVE = 24  # rows; a blocked factorization then gains more than its call costs
UNROLLED = 10  # rows; on an accelerator, a loop's every pass would launch its own kernels


def _sweep(rows: Array, count: int) -> tuple[Array, Array]:
    """Take each of the first ``count`` rows out of the later ones. Return all, and the factor."""
    index = lax.iota(jnp.int32, len(rows))

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, factor = carry
        pivot = lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
        products = dot(rows, pivot)
        square = nonzero(lax.dynamic_index_in_dim(products, k, allow_negative_indices=False))
        column = jnp.where(index >= k, products / jnp.sqrt(square), 0)
        shares = jnp.where(index > k, products / square, 0)
        factor = jnp.where(index[None] == k, column[:, None], factor)
        return rows - shares[:, None] * pivot[None], factor

    carry = rows, jnp.zeros((len(rows),) * 2, rows.dtype)
    if on_cpu() or count > UNROLLED:
        return fori_loop(count, eliminate, carry)
    for k in range(count):
        carry = eliminate(np.int32(k), carry)
    return carry


def qr_factor(rows: Rows) -> Factor:
    """Reduce finite rows of any length to a square with the same products of rows."""
    sizes = nonzero(row_sizes(rows))[:, None]
    if len(rows) > LAPACK_ABOVE:
        padded = jnp.pad(rows / sizes, ((0, 0), (0, max(0, len(rows) - rows.shape[1]))))
        return jnp.linalg.qr(padded.T, mode="r").T * sizes
    return _sweep(rows / sizes, len(rows))[1] * sizes


def damped_step(rows: Factor, ridge: Vector) -> Vector:
    """Return the d that minimizes |r + J d|² + |ridge ⊙ d|², for a positive ``ridge``.

    That is the plain problem for [J; diag(ridge)] and [r; 0]. What is left of its residuals ends
    in ridge ⊙ d, so there is no triangle to solve.
    """
    dim = len(ridge)
    rows = jnp.concatenate([rows, jnp.eye(dim + 1, dim, dtype=rows.dtype) * ridge[None]], axis=1)
    if len(rows) > LAPACK_ABOVE:
        factor = qr_factor(rows)
        return finite(-solve_triangular(factor[:-1, :-1].T, factor[-1, :-1]))
    return finite(_sweep(rows, dim)[0][-1, -dim:] / ridge)
