"""The default ``equality_tol``, which follows the size of each equality.

That size is the equality's typical value over the box. Bounds are often far wider than the answer,
though. So its value at the point nearest to 0 counts instead, if that is smaller: it is the 330 of
``volume(x) - 330``.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.space import Space
from jocfpa.numerics.box import Box
from jocfpa.numerics.draws import Draws
from jocfpa.shapes import Points

# The tolerance, as a share of that size. A solver that cannot follow an equality has to hit it by
# chance, and so gets the wider one.
SHARE, WIDE_SHARE = 1e-6, 1e-4
ROUNDINGS = 32  # of its typical value, below which the tolerance never falls
PROBES = 8


def probes(space: Space) -> Points:
    """Return the point nearest to 0, and some random points that no key changes."""
    lower, upper = space.lower, space.upper
    if space.infinite_bounds is not None:  # stay within a few times the size of the start
        _, origin, unit = space.infinite_bounds
        near = Box(lower, upper).clip(jnp.stack([origin - 2 * unit, origin + 2 * unit]))
        lower, upper = jnp.where(unit[None] > 0, near, jnp.stack([lower, upper]))
    box = Box(space.encode(lower), space.encode(upper))
    shares = Draws(jnp.zeros(2, jnp.uint32), jnp.int32(0)).uniform(0, (PROBES, box.dim))
    origin = jnp.clip(0, space.lower, space.upper)
    return jnp.concatenate([origin[None], space.decode(box.at(shares))])


@partial(jax.jit, static_argnames="dtype")
def tolerances(at_origin: Array, elsewhere: Array, dtype: Any, is_followed: Any) -> Array:
    """Take the equalities at the ``probes``. ``dtype`` is that of the variables."""
    sizes, origin = jnp.abs(elsewhere), jnp.abs(at_origin)
    known = (sizes > 0) & (sizes < jnp.inf)
    typical = jnp.nanquantile(jnp.where(known, sizes, jnp.nan), 0.5, axis=0, method="lower")
    typical = jnp.where(known.any(axis=0), typical, 1)  # nothing tells its size
    size = jnp.where(origin > 0, jnp.minimum(origin, typical), typical)
    share = jnp.where(is_followed, SHARE, WIDE_SHARE).astype(size.dtype)
    return jnp.maximum(share * size, ROUNDINGS * float(jnp.finfo(dtype).eps) * typical)


def needs_tolerances(problem: FlatProblem) -> bool:
    return problem.sizes_equalities and problem.objective.count("equalities") > 0


def tolerances_of(problem: FlatProblem, is_followed: Any) -> Array:
    objective, space = jax.lax.stop_gradient((problem.objective, problem.space))
    values = objective.each(lambda x: objective.call("equalities", x), probes(space))
    found = tolerances(values[0], values[1:], space.lower.dtype, is_followed)
    return found.astype(problem.equality_tol.dtype)
