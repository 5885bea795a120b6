"""Bounds and starting points that carry labels, such as a pandas Series, matched by label."""

from functools import partial
from typing import Any

import jax
import numpy as np


def aligned(**inputs: Any) -> dict[str, Any]:
    """Turn labelled leaves into arrays, in the order of the first input that has labels there."""
    leaders: dict[Any, tuple[str, Any]] = {}

    def align(name: str, path: Any, leaf: Any) -> Any:
        if not hasattr(leaf, "reindex_like"):
            return leaf
        if path not in leaders and path[1:] in leaders:  # one of a list of starting points
            path = path[1:]
        first, leader = leaders.setdefault(path, (name, leaf))
        for (axis, own), (other, order) in zip(_axes(leaf), _axes(leader), strict=False):
            if axis == other and own.equals(order):
                continue
            if axis != other or set(own) != set(order) or not (own.is_unique and order.is_unique):
                raise ValueError(
                    f"`{name}` has the labels {list(own)}, but `{first}` has {list(order)}. "
                    "Give both the same labels, each once, along the same dimensions."
                )
            if hasattr(leaf, "iloc"):
                leaf = leaf.reindex(order, axis=leaf.ndim + axis)
            else:
                leaf = leaf.assign_coords({axis: own}).reindex({axis: order})
        return np.asarray(leaf)

    for name, tree in inputs.items():
        if any(hasattr(leaf, "reindex_like") for leaf in jax.tree.leaves(tree)):
            inputs[name] = jax.tree.map_with_path(partial(align, name), tree)
    return inputs


def _axes(leaf: Any) -> list[tuple[Any, Any]]:
    """List the axes with their labels. The last comes first, since ``x0`` may have one more."""
    if hasattr(leaf, "iloc"):
        return [(-back, index) for back, index in enumerate(leaf.axes[::-1], 1)]
    return [(dim, leaf.get_index(dim)) for dim in list(leaf.dims)[::-1]]
