"""The user's variables, and the continuous box in which the methods search for them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, array_module
from jocfpa.layout import Layout, PyTree, as_array, float_type, layout_of
from jocfpa.operators.box import Box


class Space(NamedTuple):
    """Flat bounds and masks, (D,) each, in the user's units."""

    layout: Layout
    lower: Array
    upper: Array
    integer: Array | None
    log_scale: Array | None

    def box(self) -> Box:
        lower, upper = self.lower, self.upper
        if self.integer is not None:
            # Half a step beyond each end makes the end values as likely as the others.
            margin = jnp.where(self.integer & (lower < upper), 0.5, 0.0).astype(lower.dtype)
            lower, upper = lower - margin, upper + margin
        return Box(self.encode(lower[None]), self.encode(upper[None]))

    def encode(self, x: Array) -> Array:
        """Map the user's points (n, D) into the box."""
        if self.log_scale is None:
            return x
        return jnp.where(self.log_scale[None], jnp.log(jnp.where(self.log_scale[None], x, 1)), x)

    def decode(self, points: Array) -> Array:
        """Map points (n, D) of the box to the user's."""
        if self.log_scale is None and self.integer is None:
            return points
        if self.log_scale is not None:
            logs = self.log_scale[None]
            points = jnp.where(logs, jnp.exp(jnp.where(logs, points, 0)), points)
        if self.integer is not None:
            points = jnp.where(self.integer[None], jnp.round(points), points)
        # Not jnp.clip, which halves the gradient of a point that lies on a bound.
        lower, upper = self.lower[None], self.upper[None]
        return jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))


def make_space(
    lower: PyTree, upper: PyTree, integer: PyTree, log_scale: PyTree, checks: Checks
) -> Space:
    """Flatten and check the bounds and masks."""
    for name, bound in (("lower", lower), ("upper", upper)):
        if bound is None:
            raise TypeError(f"`{name}` is None. Every variable needs two finite bounds.")
    layout, dtype = layout_of(lower, upper), float_type(lower, upper)
    low, high = layout.flatten("lower", lower, dtype), layout.flatten("upper", upper, dtype)
    integer, log_scale = _mask("integer", integer, layout), _mask("log_scale", log_scale, layout)
    xp = array_module(low, high, integer, log_scale)

    def require(holds: Any, complaint: str) -> None:
        def message(i: int) -> str:
            entry = layout.entry(i)
            return f"`lower{entry}` = {low[i]!s} and `upper{entry}` = {high[i]!s} {complaint}"

        checks.require(holds, message)

    require(xp.isfinite(low) & xp.isfinite(high), f"must be finite in {dtype}. Give a finite box.")
    require(low <= high, "are crossed. Swap them.")
    roomy = xp.maximum(abs(low), abs(high)) <= np.finfo(dtype).max / 8
    require(roomy, f"are so large that steps would overflow {dtype}. Narrow or rescale them.")
    if log_scale is not None:
        require(~log_scale | (low > 0), "must be positive under `log_scale`. Raise the lower one.")
    if integer is not None:
        whole_low, whole_high = xp.ceil(low), xp.floor(high)
        require(~integer | (whole_low <= whole_high), "hold no whole `integer`. Widen them.")
        low, high = xp.where(integer, whole_low, low), xp.where(integer, whole_high, high)
    return Space(layout, low, high, integer, log_scale)


def starting_points(x0: PyTree, space: Space, limit: int, checks: Checks) -> Array | None:
    """Flatten and check ``x0``, giving (n, D)."""
    if x0 is None:
        return None
    layout = space.layout
    points = layout.flatten_points("x0", x0, space.lower.dtype)
    if len(points) > limit:
        raise ValueError(
            f"`x0` holds {len(points)} points, but the population only {limit}. "
            "Give fewer, or raise the method's `pop_size`."
        )

    def message(index: int) -> str:
        row, i = divmod(index, layout.dim)
        which = f" (point {row})" if len(points) > 1 else ""
        return (
            f"`x0{layout.entry(i)}` = {points[row, i]!s}{which} lies outside its bounds "
            f"[{space.lower[i]!s}, {space.upper[i]!s}]. Move it inside, or widen them."
        )

    checks.require((points >= space.lower[None]) & (points <= space.upper[None]), message)
    return points


def _mask(name: str, mask: PyTree, layout: Layout) -> Array | None:
    if mask is None:
        return None
    if any(as_array(name, leaf).dtype != bool for leaf in jax.tree.leaves(mask)):
        raise TypeError(f"`{name}` must hold True or False for each variable, not {mask!r}.")
    return layout.flatten(name, mask, bool)
