"""The bounds and constraints that hold a fit's answer, and the moves that they leave free."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.local.evaluation import Evaluation
from jocfpa.local.jacobians import ROUNDINGS, Jacobians
from jocfpa.loop.blocks import in_blocks, lanes_that_fit
from jocfpa.numerics.linear import dot, finite, nonzero, norm
from jocfpa.shapes import Mask, Matrix, Vector

TOUCHING = 1e-2  # a bound within this share of a standard error may be active
# Above about twice as many, cuSOLVER's batched `eigh` is reported to fail (mujocolab/mjlab#732).
MOST_MATRICES = 2**14


class ActiveSet(NamedTuple):
    on_bound: Mask
    inequalities: Array  # (k,): the active ones among the constraints and equalities
    equalities: Array  # (k,)


def active_set(jacobians: Jacobians, at: Evaluation, errors: Vector) -> ActiveSet:
    """``errors`` are the variables' standard errors with the others held, per width of the box."""
    box, eps = jacobians.box, jacobians.eps
    # SQP stops a little short of the constraints that it presses on.
    size = (jacobians.space.magnitude(at.point) / jacobians.width).astype(errors.dtype)
    near = jnp.fmin(TOUCHING * errors, eps ** (1 / 3)) + 8 * eps * size
    gap = box.gap(at.point) / jacobians.width
    normals, values = finite(at.constraints[:-1]), at.constraints[-1]
    is_equality = np.arange(len(values)) >= jacobians.objective.count("constraints")
    touches = -values <= dot(near + ROUNDINGS * eps * size, jnp.abs(normals))
    on_bound = jacobians.free & (gap.astype(near.dtype) <= near)
    on_bound |= at.at_edge is not None and at.at_edge
    return ActiveSet(on_bound, touches & ~is_equality, jnp.asarray(is_equality))


def on_active_bound(
    jacobians: Jacobians, at: Evaluation, gradient: Vector, least: Array | float
) -> Mask:
    """Mark the variables that a gradient of more than ``least`` pushes toward the nearer bound.

    An edge of the model's domain counts as such a bound.
    """
    is_lower = at.point - jacobians.box.lower < jacobians.box.upper - at.point
    is_pushed = jnp.where(is_lower, gradient, -gradient) > least
    return is_pushed | (at.at_edge is not None and at.at_edge)


def normals_of(at: Evaluation, holds: Array, moving: Mask, lengths: Vector) -> Array:
    """Return the unit normals (k, D) of some constraints, in units of the columns' lengths."""
    rows = finite(at.constraints[:-1].T) * (lengths.min() / lengths)[None]
    rows = jnp.where(holds[:, None] & moving[None], rows, 0)
    return rows / nonzero(norm(rows))[:, None]


def dependence(jacobians: Jacobians) -> float:
    """Return the size below which a normal's entry, or an angle between normals, is error."""
    return ROUNDINGS * jacobians.eps if jacobians.exact else jacobians.share


def within_memory(jacobians: Jacobians, factorize: Callable[..., Any]) -> Callable[..., Any]:
    """Under ``vmap``, factorize only as many fits' matrices at once as memory allows.

    A GPU's library takes a workspace for each matrix that is far larger than the matrix.
    """
    lanes = lanes_that_fit(jacobians.objective, jacobians.evaluations, jacobians.copies)
    return in_blocks(factorize, min(lanes, MOST_MATRICES))


def pseudoinverse(jacobians: Jacobians, normals: Array) -> Array:
    return within_memory(jacobians, partial(jnp.linalg.pinv, rtol=dependence(jacobians)))(normals)


def projector(jacobians: Jacobians, normals: Array, moving: Mask) -> Matrix:
    """Return the projection onto the moves of these variables that keep these constraints."""
    free = jnp.diag(moving.astype(normals.dtype))
    if not len(normals):
        return free
    return free - dot(pseudoinverse(jacobians, normals), normals)
