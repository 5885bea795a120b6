"""The default ``equality_tol``, which is a share of each equality's size.

Where JAX can differentiate an equality h, its size at a point is that of its terms, x · ∂h/∂x.
That does not depend on the bounds, which are often far wider than the answer. It is kept between
two limits, which come from a few values of h at *probes*.

- The upper limit is the typical value over the box, or the value nearest to 0 if that is smaller.
  That is the 330 of ``volume(x) - 330``. It matters where the variables have a large offset.
- The lower limit is the typical value close to 0. It matters where all the terms vanish.

Without derivatives, the size is the geometric mean of the two limits.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.objective import Objective
from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.space import Space
from jocfpa.numerics.box import Box
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import finite
from jocfpa.shapes import Points, Vector

# The tolerance, as a share of that size. A solver that cannot follow an equality has to hit it by
# chance, and so gets the wider one.
SHARE, WIDE_SHARE = 1e-6, 1e-4
ROUNDINGS = 4  # of the size, below which the tolerance never falls
FAR, NEAR = 5, 3  # probes all over the box, and close to 0
CLOSE = 1e-6  # of the way from 0 to a probe of the box
FIXED = Draws(np.zeros(2, np.uint32), np.zeros((), np.int32))  # type: ignore[arg-type]


def probes(space: Space) -> Points:
    """Return the point nearest to 0, points close to it, and points all over the box."""
    lower, upper = space.lower, space.upper
    if space.infinite_bounds is not None:  # stay within a few times the size of the start
        _, origin, unit = space.infinite_bounds
        near = Box(lower, upper).clip(jnp.stack([origin - 2 * unit, origin + 2 * unit]))
        lower, upper = jnp.where(unit[None] > 0, near, jnp.stack([lower, upper]))
    box = Box(space.encode(lower), space.encode(upper))
    far = space.decode(box.at(FIXED.uniform(0, (FAR, box.dim))))
    origin = jnp.clip(0, space.lower, space.upper)[None]
    near = space.decode(space.box().clip(space.encode(origin + CLOSE * (far[:NEAR] - origin))))
    return jnp.concatenate([origin, near, far])


def _typical(values: Array, otherwise: Array | float) -> Array:
    """Return the median size of each column's values, without those that are 0 or not finite."""
    known = (jnp.abs(values) > 0) & jnp.isfinite(values)
    sizes = jnp.where(known, jnp.abs(values), jnp.nan)
    return jnp.where(known.any(axis=0), jnp.nanquantile(sizes, 0.5, 0, method="lower"), otherwise)


def _limits(values: Array) -> tuple[Array, Array, Array]:
    """Take the equalities at the probes. Return the two limits, and the typical value."""
    typical = _typical(values[-FAR:], 1.0)
    most = jnp.minimum(_typical(values[:1], typical), typical)
    return jnp.minimum(_typical(values[1:-FAR], CLOSE * most), most), most, typical


@partial(jax.jit, static_argnames="dtype")
def tolerances_without_derivatives(values: Array, share: Any, dtype: Any) -> Array:
    """Take the equalities at the probes. ``dtype`` is that of the variables."""
    least, most, typical = _limits(values)
    size, rounding = jnp.sqrt(least) * jnp.sqrt(most), ROUNDINGS * float(jnp.finfo(dtype).eps)
    return jnp.maximum(share * size, rounding * (typical if dtype == np.float64 else size))


def share_for(follows_equalities: bool) -> float:
    return SHARE if follows_equalities else WIDE_SHARE


def needs_tolerances(problem: FlatProblem) -> bool:
    return problem.sizes_equalities and problem.objective.count("equalities") > 0


def tolerances_of(problem: FlatProblem, share: Any) -> Array:
    """Return a tolerance for each equality, or with derivatives the share and both limits."""
    objective, space = jax.lax.stop_gradient((problem.objective, problem.space))
    values = objective.each(partial(objective.call, "equalities"), probes(space))
    try:
        jax.eval_shape(partial(_terms, objective), space.lower)
    except (TypeError, ValueError, RuntimeError):
        found = tolerances_without_derivatives(values, share, space.lower.dtype)
    else:
        least, most, _ = _limits(values)
        found = jnp.stack([jnp.full_like(least, share), least, most])
    return found.astype(problem.equality_tol.dtype)


def _terms(objective: Objective, x: Vector) -> Array:
    """Weigh the terms at random, in two ways, so that they hardly ever cancel in both."""

    def along(weights: Vector) -> Array:
        return jax.jvp(partial(objective.call, "equalities"), (x,), (x * weights,))[1]

    weights = 2 * FIXED.uniform(1, (2, len(x))).astype(x.dtype) - 1
    return jnp.abs(finite(jax.vmap(along)(weights))).max(axis=0)


def tolerances_at(problem: FlatProblem, points: Array) -> Array:
    """Take one point of the box, or a batch."""
    if problem.equality_tol.ndim < 2:
        return problem.equality_tol
    share, least, most = problem.equality_tol

    def at(x: Vector) -> Array:
        terms = _terms(problem.objective, x).astype(share.dtype)
        rounding = ROUNDINGS * float(jnp.finfo(x.dtype).eps) * terms
        return jnp.maximum(share * jnp.clip(terms, least, most), rounding)

    x = problem.space.decode(points)
    return at(x) if x.ndim == 1 else problem.objective.each(at, x)
