"""The user's bounds, masks and starting points, checked and flattened."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, array_module, is_traced
from jocfpa.constants import Constant, is_constant
from jocfpa.inputs.layout import Layout, as_array, is_scalar, layout_of
from jocfpa.inputs.precision import chosen_type
from jocfpa.inputs.space import InfiniteBounds, Space
from jocfpa.numerics.linear import DENSE_LIMIT
from jocfpa.shapes import PyTree

# An infinite bound is cut short at this many times the start's size, by the bytes of a float. The
# square of that can still be held.
FARTHEST = {4: 1e15, 8: 1e30}
BULK = 30  # with many variables, the map is linear to this many sizes, or some would always stray


class Variables(NamedTuple):
    """The variables as the user gives them. Each field is shaped like ``x``."""

    lower: PyTree
    upper: PyTree
    x0: PyTree = None
    integer: PyTree = None
    log_scale: PyTree = None
    # A run that goes on knows these two. They stand in for what plain numbers leave open.
    layout: Layout | None = None
    dtype: Any = None

    def trees(self) -> dict[str, PyTree]:
        return {n: getattr(self, n) for n in ("lower", "upper", "x0", "integer", "log_scale")}

    def chooses_float32(self) -> bool:
        return np.float32 in (chosen_type(self.lower, self.upper), chosen_type(self.x0))

    def float_type(self) -> Any:
        """Return the type of the bounds. If they have none, a float32 ``x0`` chooses."""
        dtype = chosen_type(self.lower, self.upper)
        if dtype is None:
            dtype = self.dtype or (np.float32 if self.chooses_float32() else float)
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        if dtype not in (np.float32, np.float64):
            raise TypeError(f"`lower` and `upper` are {dtype}. Convert them to float32 or float64.")
        return dtype

    def has_scalar_bounds(self) -> bool:
        return is_scalar(self.lower) and is_scalar(self.upper)

    def with_constants_wrapped(self) -> "Variables":
        """Wrap the leaves of ``x0`` that are no numbers, and the same leaves of the other trees."""
        structure: Any = jax.tree.structure(self.x0)
        leaves = jax.tree.leaves(self.x0)
        # A boolean is a setting, unless it has bounds of its own: then it is a switch.
        has_flags = self.has_scalar_bounds()
        marks = [is_constant(leaf) or (has_flags and type(leaf) is bool) for leaf in leaves]
        if all(marks) or not any(marks):
            return self

        def wrap(mark: bool, start: Any, own: Any) -> Any:
            is_bound = isinstance(start, str) and type(own) in (int, float)  # of a mistyped start
            return Constant(start) if mark and not is_bound else own

        def wrapped(tree: PyTree) -> PyTree:
            if structure != jax.tree.structure(tree):
                return tree
            return structure.unflatten(map(wrap, marks, leaves, jax.tree.leaves(tree)))

        return self._replace(**{name: wrapped(tree) for name, tree in self.trees().items()})


def make_space(
    variables: Variables, earlier: Any, takes_infinite_bounds: bool, checks: Checks
) -> Space:
    """``earlier`` is any state to go on from."""
    lower, upper, x0 = variables.lower, variables.upper, variables.x0
    for name, bound in (("lower", lower), ("upper", upper)):
        if bound is None:
            raise TypeError(f"`{name}` is None. Give a number, which may be infinite with `x0`.")
    known = variables.layout if variables.has_scalar_bounds() else None
    layout, dtype = known or layout_of(lower, upper, x0), variables.float_type()
    low, high = layout.flatten("lower", lower, dtype), layout.flatten("upper", upper, dtype)
    exact_low, exact_high = _exact("lower", lower, layout), _exact("upper", upper, layout)
    integer = flat_mask("integer", variables.integer, layout)
    log_scale = flat_mask("log_scale", variables.log_scale, layout)

    def require(holds: Any, complaint: str) -> None:
        def message(i: int) -> str:
            entry = layout.entry(i)
            return f"`lower{entry}` = {low[i]!s} and `upper{entry}` = {high[i]!s} {complaint}"

        checks.require(holds, message)

    start, infinite_bounds = None, None
    if earlier is None and x0 is not None:
        start = layout.flatten_points("x0", x0, dtype)
        may_open = is_traced(low, high) or np.isinf([exact_low, exact_high]).any()
        start = start[0] if may_open and len(start) else None
    elif earlier is not None and earlier.space.infinite_bounds is not None:
        start = earlier.x0.reshape(-1, layout.dim)[0]
    if start is not None and takes_infinite_bounds:
        infinite_bounds, bounds = _cut_short(exact_low, exact_high, start, integer, log_scale)
        xp = array_module(bounds, infinite_bounds)
        low, high = xp.where(infinite_bounds.infinite, bounds, xp.stack([low, high]))
        exact = xp.stack([exact_low, exact_high])
        exact = xp.where(infinite_bounds.infinite, bounds.astype(exact.dtype), exact)
        exact_low, exact_high = exact
    xp = array_module(low, high, integer, log_scale)
    cure = "Give a finite box, or a start `x0` to search from."
    if not takes_infinite_bounds:
        cure = "The paper's method needs a box, as does `ocfpa_pareto`: give one, or use "
        cure += 'method="adaptive" with `x0`.'
    require(xp.isfinite(low) & xp.isfinite(high), f"must be finite in {dtype}. {cure}")
    require(low <= high, "are crossed. Swap them.")
    roomy = xp.maximum(abs(low), abs(high)) <= np.finfo(dtype).max / 8
    require(roomy, f"are so large that steps would overflow {dtype}. Narrow or rescale them.")
    wider = " Or use float64, with `jax_enable_x64`." if dtype == np.float32 else ""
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
    return Space(layout, inner_low, inner_high, integer, log_scale, infinite_bounds)


def _cut_short(
    low: Any, high: Any, start: Any, integer: Any, log_scale: Any
) -> tuple[InfiniteBounds, Any]:
    """Return the map for infinite bounds, and the bounds (2, D) that take their place."""
    xp, limits = array_module(low, high, start, integer, log_scale), np.finfo(start.dtype)
    if xp is jnp:
        low, high, start = jax.lax.stop_gradient((low, high, start))
    infinite = xp.stack([low == -np.inf, high == np.inf])
    origin = xp.clip(0, xp.where(low < np.inf, low, 0), xp.where(high > -np.inf, high, 0))
    start = xp.nan_to_num(xp.asarray(start), nan=0, posinf=0, neginf=0)  # refused later, by name
    origin = origin.astype(start.dtype)
    unit = xp.where(start == origin, abs(start), abs(start - origin))
    if len(start) > DENSE_LIMIT:  # so many are of one kind, such as weights, and some are near 0
        unit = xp.maximum(unit, unit.mean())
    unit = xp.where(unit >= limits.tiny, unit, 1) * (BULK if len(start) > DENSE_LIMIT else 1)
    farthest = FARTHEST[start.dtype.itemsize]
    reach = xp.minimum(xp.maximum(unit, abs(origin)), limits.max / 16 / farthest) * farthest
    if integer is not None:
        unit = xp.where(integer, xp.maximum(unit, 1), unit)
        reach = xp.where(integer, 2.0 ** (limits.nmant // 2 + 12) - abs(origin), reach)
    mapped = infinite.any(axis=0) if log_scale is None else infinite.any(axis=0) & ~log_scale
    unit = xp.where(mapped, unit, 0).astype(start.dtype)
    infinite_bounds = InfiniteBounds(infinite, origin, unit)
    return infinite_bounds, xp.stack([origin - reach, origin + reach]).astype(start.dtype)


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
        is_subnormal = (side * exact > 0) & (abs(moved) < tiny)
        return np.where(is_subnormal, side * tiny, moved).astype(moved.dtype)
    if exact.dtype == rounded.dtype:
        return rounded
    still = jax.lax.stop_gradient(rounded)
    outside = np.sign(toward) * (exact - still.astype(exact.dtype)) > 0
    step = jnp.nextafter(still, jnp.full_like(still, toward)) - still
    return rounded + jnp.where(outside, step, 0)


def starting_points(x0: PyTree, space: Space, checks: Checks, is_front: bool = False) -> Any:
    """Flatten and check ``x0``, giving (n, D). Random points fill the empty rows of a front."""
    layout = space.layout
    if x0 is None:
        return np.zeros((0, layout.dim), space.lower.dtype)
    points = layout.flatten_points("x0", x0, space.lower.dtype)
    if is_front:
        xp, shares = array_module(points, space), np.random.default_rng(0).random(points.shape)
        lower, upper, shares = space.lower[None], space.upper[None], shares.astype(points.dtype)
        anywhere = xp.clip((1 - shares) * lower + shares * upper, lower, upper)
        points = xp.where(xp.isnan(points).all(axis=1, keepdims=True), anywhere, points)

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


def flat_mask(name: str, mask: PyTree, layout: Layout) -> Array | None:
    if mask is None:
        return None
    leaves = jax.tree.leaves(mask)
    if any(isinstance(leaf, str | set) or as_array(name, leaf).dtype != bool for leaf in leaves):
        raise TypeError(
            f"`{name}` must hold True or False for each variable, not {mask!r}. With named "
            'variables, write it as {"name": True}.'
        )
    like = layout.treedef.unflatten(range(len(layout.shapes)))
    return layout.flatten(name, _completed(name, mask, like), bool)


def _completed(name: str, mask: PyTree, like: PyTree) -> PyTree:
    """Fill in the keys that a dict leaves out with False. One flag may stand for a whole part."""
    if isinstance(mask, bool | np.bool_):
        return jax.tree.map(lambda _: mask, like)
    if not (isinstance(mask, dict) and isinstance(like, dict)):
        return mask
    if unknown := [key for key in mask if key not in like]:
        raise ValueError(f"`{name}` has the key {unknown[0]!r}, but `x` has only {list(like)}.")
    full = like.copy()
    for key, part in like.items():
        full[key] = _completed(f"{name}[{key!r}]", mask.get(key, False), part)
    return full
