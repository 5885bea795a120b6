"""The covariance of fitted parameters, from the SVD of the Jacobian's triangle."""

import jax.numpy as jnp
from jax import Array

from jocfpa.operators.linear import dot, finite, nonzero, row_squares
from jocfpa.operators.setup import Setup
from jocfpa.polish.probes import Reading


def covariance(
    reading: Reading, setup: Setup, inequalities: int, accuracy: float, absolute_sigma: bool
) -> Array:
    """Return s² (JᵀJ)⁻¹ in the box's units, along the bounds and constraints that are active.

    ``accuracy`` is the relative error of the Jacobian.
    """
    assert reading.factor is not None and reading.points is not None
    box, probe, dim = setup.box, reading.probe, setup.box.dim
    point, jacobian, value = probe.point, reading.factor[:, :-1], probe.values[0]
    near = 8 * jnp.finfo(point.dtype).eps * jnp.abs(point)
    fixed = box.width[0] == 0
    held = ~setup.continuous() | (point - box.lower[0] <= near) | (box.upper[0] - point <= near)
    # In units of the columns' lengths, the rank does not depend on the parameters' units.
    lengths = nonzero(jnp.sqrt(row_squares(jacobian.T)))
    jacobian = jnp.where(held[None], 0, jacobian / lengths[None])
    along, pressed = jnp.diag(~held).astype(jacobian.dtype), held & ~fixed

    if setup.sides:
        rows = jnp.where(held[None], 0, finite(probe.slopes[1:]) / lengths[None])
        size = jnp.sqrt(row_squares(rows))
        is_equality = jnp.arange(setup.sides) >= inequalities
        rounding = accuracy**0.5 * dot(jnp.abs(rows), jnp.abs(point.astype(rows.dtype)) * lengths)
        active = is_equality | (
            -probe.values[1:] <= jnp.maximum(rounding, 1e-6 * size * value**0.5)
        )
        rows = jnp.where(active[:, None], rows / nonzero(size)[:, None], 0)
        along -= dot(jnp.linalg.pinv(rows, rtol=accuracy), rows)
        pressed |= ((rows != 0) & ~is_equality[:, None]).any(axis=0)

    _, singular, directions = jnp.linalg.svd(dot(jacobian, along), full_matrices=False)
    seen = singular > dim * accuracy
    directions = dot(directions, along)
    spread = jnp.where(seen[:, None], directions / nonzero(singular)[:, None], 0) / lengths[None]
    unseen = row_squares(jnp.where(seen[:, None], 0, directions).T) > dim * accuracy
    freedom = (reading.points - seen.sum(dtype=jnp.int32)).astype(value.dtype)
    matrix = dot(spread.T, spread) * (1 if absolute_sigma else value / nonzero(freedom))
    if not absolute_sigma:
        unseen |= (freedom <= 0) & ~held

    def crossing(mask: Array) -> Array:
        return mask[:, None] | mask[None]

    matrix = jnp.where(crossing(pressed), jnp.nan, jnp.where(crossing(unseen), jnp.inf, matrix))
    return jnp.where(crossing(fixed), 0, matrix)
