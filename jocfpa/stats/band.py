"""``band``: the uncertainty of a fitted curve, by the delta method."""

import dataclasses
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import confidence, is_traced
from jocfpa.constants import only_arrays, unwrapped
from jocfpa.inputs.layout import layout_of
from jocfpa.inputs.objective import NOT_TRACEABLE
from jocfpa.inputs.precision import highest_precision, precision_for
from jocfpa.local import differences
from jocfpa.local.autodiff import NO_DERIVATIVE
from jocfpa.numerics.box import Box
from jocfpa.numerics.linear import finite, nonzero, norm
from jocfpa.result import Fit
from jocfpa.shapes import Points, PyTree, Vector
from jocfpa.stats.covariance import NULL_SHARE_BY_DIFFERENCES
from jocfpa.stats.student import two_sided
from jocfpa.status import Missing

STEP = 0.01  # of a standard error, for differences; a parameter nearer its bound does not move


def band(model: Callable[[PyTree], Any], fit: Fit, level: float = 0.95) -> tuple[Array, Array]:
    """Return the lower and upper edges of a confidence band for ``model(fit.x)``.

    The model is linearized at the answer. Each entry is covered with the probability ``level``,
    and an entry that the data do not determine has infinite edges. The band is that of the true
    curve: new measurements scatter more widely.

    >>> from jocfpa import ocfpa_fit
    >>> t, y = np.array([0.0, 1, 2, 3]), np.array([1.1, 2.9, 5.1, 6.9])
    >>> fit = ocfpa_fit(lambda p: p[0] + p[1] * t - y, [-9, -9], [9, 9], key=0)
    >>> print("{:.2f} to {:.2f}".format(*band(lambda p: p[0] + p[1] * 1.5, fit)))
    3.73 to 4.27

    Args:
        model: A function of the parameters that returns a real array. It may use NumPy.
        fit: The result of a fit, or of many: the edges then have their leading axes.
        level: Between 0 and 1.
    """
    level = confidence("level", level)
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` must be the result of a fit, not a {type(fit).__name__}.")
    precision = precision_for(fit.fun.dtype == np.float64)
    with precision.entered(), highest_precision():
        return precision.returned((_of_many if np.ndim(fit.fun) else _of_one)(model, fit, level))


def _of_many(model: Callable[[PyTree], Any], fits: Fit, level: float) -> tuple[Array, Array]:
    try:
        return jax.vmap(lambda fit: band(model, fit, level))(fits)
    except NOT_TRACEABLE:  # the model uses NumPy
        if is_traced(fits):
            raise
    fits = jax.device_get(dataclasses.replace(fits, state=None))
    each = (jax.tree.map(operator.itemgetter(i), fits) for i in range(len(fits.fun)))
    bands = [band(model, fit, level) for fit in each]
    return jnp.stack([edges[0] for edges in bands]), jnp.stack([edges[1] for edges in bands])


def _of_one(model: Callable[[PyTree], Any], fit: Fit, level: float) -> tuple[Array, Array]:
    spread, layout = jax.tree.map(jnp.asarray, fit.spread), layout_of(fit.stderr, fit.stderr)
    x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(only_arrays(fit.x))])

    def curve(x: Vector) -> Array:
        values = jnp.asarray(model(unwrapped(layout.unflatten(x))))
        if jnp.iscomplexobj(values):
            raise TypeError("`model` must be real. Make a band for each of its two parts.")
        return values.astype(spread.root.dtype)

    centre = curve(x)
    moves = jnp.concatenate([spread.root, spread.null]).astype(x.dtype)
    responses = jnp.moveaxis(_responses(curve, x, moves, spread.bounds), 0, -1)
    known, unknown = map(norm, jnp.split(responses, [len(spread.root)], axis=-1))
    width = two_sided(level, spread.freedom) * known
    endless = (unknown > NULL_SHARE_BY_DIFFERENCES**0.5 * known) | spread.has(Missing.TOO_FEW).any()
    failed = spread.has(Missing.NOT_TAKEN, Missing.ROUNDED, Missing.SMALL_SCALE).any()
    width = jnp.where(failed, jnp.nan, jnp.where(endless, jnp.inf, width))
    return centre - width, centre + width


def _responses(curve: Callable[[Vector], Array], x: Vector, moves: Points, bounds: Array) -> Array:
    """Return the curve's derivative along each move: JAX's, or failing that a difference."""
    size = jnp.maximum(jnp.abs(x), norm(moves[: len(moves) - len(x)].T))
    longest = (jnp.abs(moves) / nonzero(size)[None]).max(axis=1)
    shares = jnp.minimum(STEP, finite(float(jnp.finfo(x.dtype).eps) ** (1 / 3) / longest))
    ends = differences.both_sides(x, shares[:, None] * moves, Box(*bounds))

    def quotients(values: Array) -> Array:
        ahead, behind = jnp.split(values, 2)
        return jax.vmap(jnp.divide)(ahead - behind, nonzero(2 * shares).astype(values.dtype))

    with suppress(*NO_DERIVATIVE):  # which includes the errors of a model that uses NumPy
        derivatives = jax.vmap(lambda move: jax.jvp(curve, (x,), (move,))[1])(moves)
        return jnp.where(jnp.isfinite(derivatives), derivatives, quotients(jax.vmap(curve)(ends)))
    return quotients(jnp.stack(list(map(curve, ends))))
