"""The user's parameters (an array or a pytree) as one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jocfpa.checks import array_module, check_dim, is_real, refuse_masked
from jocfpa.shapes import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of ``x``, and the shape of each of its leaves."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> PyTree:
        """Turn (..., D) into the user's structure, keeping the leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)

    def flatten(self, name: str, tree: PyTree, dtype: Any) -> Any:
        """Turn something shaped like ``x`` into (D,). A scalar stands for a whole leaf or tree."""
        leaves = self._leaves(name, tree)
        xp = array_module(leaves)
        for path, leaf, shape in zip(self.paths(), leaves, self.shapes, strict=True):
            if leaf.shape not in ((), shape):
                raise ValueError(
                    f"`{name}{path}` has shape {leaf.shape}, but `x{path}` has shape {shape}. "
                    "Give it the same shape, or make it a scalar."
                )
        full = map(xp.broadcast_to, leaves, self.shapes)
        with np.errstate(over="ignore"):  # what overflows is reported as infinite
            return xp.concatenate([leaf.ravel().astype(dtype) for leaf in full])

    def flatten_points(self, name: str, tree: PyTree, dtype: Any) -> Any:
        """Turn one point, or several along a leading axis, into (n, D)."""
        leaves = self._leaves(name, tree)
        lead = leaves[0].shape[: max(0, leaves[0].ndim - len(self.shapes[0]))][:1]
        for path, leaf, shape in zip(self.paths(), leaves, self.shapes, strict=True):
            if leaf.shape != lead + shape:
                raise ValueError(
                    f"`{name}{path}` has shape {leaf.shape}, but `x{path}` has shape {shape}. "
                    "Give one point of that shape, or several along a leading axis."
                )
        sizes = map(math.prod, self.shapes)
        rows = [a.reshape(math.prod(lead), n) for a, n in zip(leaves, sizes, strict=True)]
        return array_module(leaves).concatenate([row.astype(dtype) for row in rows], axis=1)

    def paths(self) -> list[str]:
        dummy = self.treedef.unflatten(range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(dummy)]

    def entry(self, index: int) -> str:
        """Name a flat position as the user would index it, such as ``['rate'][2]``."""
        for path, shape in zip(self.paths(), self.shapes, strict=True):
            if index < math.prod(shape):
                return path + "".join(f"[{i}]" for i in np.unravel_index(index, shape))
            index -= math.prod(shape)
        raise IndexError(index)

    def _leaves(self, name: str, tree: PyTree) -> list[Any]:
        if is_scalar(tree):
            return [as_array(name, tree)] * len(self.shapes)
        try:
            parts = self.treedef.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` must have the structure of `x`, {self.treedef}, but is "
                f"{_flatten(tree)[1]}."
            ) from None
        return [as_array(name + path, part) for path, part in zip(self.paths(), parts, strict=True)]


def layout_of(lower: PyTree, upper: PyTree, x0: PyTree = None) -> Layout:
    """Find the structure of ``x`` from its bounds, or from ``x0`` if both are scalars."""
    name, tree = ("upper", upper) if is_scalar(lower) else ("lower", lower)
    if is_scalar(tree) and x0 is not None and not is_scalar(x0):
        name, tree, lower = "x0", x0, x0
    leaves, treedef = _flatten(tree)
    draft = Layout(treedef, ((),) * len(leaves))
    lows = draft._leaves(name if name == "x0" else "lower", lower)
    pairs = zip(lows, draft._leaves("upper", upper), strict=True)
    layout = Layout(treedef, tuple(low.shape or high.shape for low, high in pairs))
    if layout.dim == 0:
        raise ValueError(f"`{name}` is empty. Give bounds for at least one variable.")
    check_dim(layout.dim)
    return layout


def as_array(name: str, leaf: Any) -> Any:
    refuse_masked(name, leaf)
    try:
        array = array_module(leaf).asarray(leaf)
    except (TypeError, ValueError):
        array = None
    if array is None or not (is_real(array.dtype) or array.dtype == bool):
        raise TypeError(f"`{name}` must be a real number or an array of them, not {leaf!r}.")
    return array


def is_scalar(node: Any) -> bool:
    return isinstance(node, int | float) or getattr(node, "shape", None) == ()


def _is_numbers(node: Any) -> bool:
    """Tell a list or tuple of numbers, which is an array, from one of arrays, which is a tree."""
    if type(node) not in (list, tuple):
        return False
    return all(item is None or is_scalar(item) or _is_numbers(item) for item in node)


def _flatten(tree: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=_is_numbers)
