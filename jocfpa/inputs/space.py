"""The user's variables, and the continuous box in which the methods search for them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, array_module, is_traced
from jocfpa.inputs.layout import Layout, PyTree, as_array, float_type, layout_of
from jocfpa.operators.box import Box
from jocfpa.operators.grid import Grid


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

    def grid(self) -> Grid | None:
        if self.integer is None:
            return None
        return Grid(self.integer[None], None if self.log_scale is None else self.log_scale[None])

    def stretch(self, x: Array) -> Array:
        """Return how fast each of the user's variables moves with the box's, at ``x`` (D,)."""
        return jnp.ones_like(x) if self.log_scale is None else jnp.where(self.log_scale, x, 1)

    def magnitude(self, point: Array) -> Array:
        """Return each variable's size in the box's units: a point (D,) is rounded in proportion."""
        size = jnp.abs(point)
        return size if self.log_scale is None else jnp.where(self.log_scale, size + 1, size)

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
    wider = " Or use float64, with `jax_enable_x64`." if dtype == np.float32 else ""
    exact_low, exact_high = _exact("lower", lower, layout), _exact("upper", upper, layout)
    if log_scale is not None:
        positive = ~log_scale | (exact_low > 0)
        require(positive, "must be positive under `log_scale`. Raise the lower one.")
        normal = ~log_scale | (low >= np.finfo(dtype).tiny)
        cure = f"Raise the lower one.{wider or ' There is no type wider than float64.'}"
        require(normal, f"are too near 0 for `log_scale` in {dtype}. {cure}")
    inner_low, inner_high = _inward(low, exact_low, np.inf), _inward(high, exact_high, -np.inf)
    fixed = exact_low == exact_high  # such a variable takes the nearest number that there is
    require(fixed | (inner_low <= inner_high), f"hold no {dtype} number. Widen them.{wider}")
    inner_low, inner_high = xp.where(fixed, low, inner_low), xp.where(fixed, high, inner_high)
    if integer is not None:
        size = array_module(exact_low, exact_high).maximum(abs(exact_low), abs(exact_high))
        countable = ~integer | (size <= 2.0 ** (np.finfo(dtype).nmant + 1))
        cure = f"Shift or narrow them.{wider or ' There is no type wider than float64.'}"
        require(countable, f"hold whole numbers that {dtype} cannot tell apart. {cure}")
        whole_low, whole_high = xp.ceil(inner_low), xp.floor(inner_high)
        require(~integer | (whole_low <= whole_high), "hold no whole `integer`. Widen them.")
        inner_low = xp.where(integer, whole_low, inner_low)
        inner_high = xp.where(integer, whole_high, inner_high)
    return Space(layout, inner_low, inner_high, integer, log_scale)


def _exact(name: str, bound: PyTree, layout: Layout) -> Any:
    """Flatten a bound in the widest type at hand."""
    return layout.flatten(name, bound, jnp.result_type(float) if is_traced(bound) else np.float64)


def _inward(rounded: Any, exact: Any, toward: float) -> Any:
    """Undo any rounding that took a bound outward."""
    xp = array_module(rounded, exact)
    if xp is np:
        # A CPU reads a subnormal number as 0, so the least normal one stands in for it.
        tiny, side = np.finfo(rounded.dtype).tiny, np.sign(toward)
        moved = np.nextafter(rounded, np.asarray(toward, rounded.dtype))
        moved = np.where(side * (exact - rounded) > 0, moved, rounded)
        return np.where((side * exact > 0) & (abs(moved) < tiny), side * tiny, moved).astype(
            moved.dtype
        )
    if exact.dtype == rounded.dtype:
        return rounded
    still = jax.lax.stop_gradient(rounded)
    outside = np.sign(toward) * (exact - still.astype(exact.dtype)) > 0
    return rounded + jnp.where(
        outside, jnp.nextafter(still, jnp.full_like(still, toward)) - still, 0
    )


def starting_points(x0: PyTree, space: Space, limit: int, checks: Checks) -> Any:
    """Flatten and check ``x0``, giving (n, D)."""
    layout = space.layout
    if x0 is None:
        return np.zeros((0, layout.dim), space.lower.dtype)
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

    lower, upper = space.lower[None], space.upper[None]
    if points.dtype == np.float32:  # the box was rounded inward, and `x0` may be on its edge
        slack = np.finfo(np.float32).eps
        lower, upper = lower - slack * abs(lower), upper + slack * abs(upper)
    checks.require((points >= lower) & (points <= upper), message)
    return points


def _mask(name: str, mask: PyTree, layout: Layout) -> Array | None:
    if mask is None:
        return None
    if any(as_array(name, leaf).dtype != bool for leaf in jax.tree.leaves(mask)):
        raise TypeError(f"`{name}` must hold True or False for each variable, not {mask!r}.")
    return layout.flatten(name, mask, bool)
