"""Bounds and starting points that carry labels, such as a pandas Series, matched by label."""

from typing import Any

import jax
import numpy as np


def aligned(**inputs: Any) -> dict[str, Any]:
    """Turn labelled leaves into arrays, in the order of the first input that has labels there."""
    orders: dict[Any, tuple[str, list[list[Any]]]] = {}

    def align(name: str, path: Any, leaf: Any) -> Any:
        axes = _labels(leaf)
        if axes is None:
            return leaf
        if path not in orders and path[1:] in orders:  # one of a list of starting points
            path = path[1:]
        first, wanted = orders.setdefault(path, (name, axes))
        values = np.asarray(leaf)
        # From the last axis, since `x0` may have one more in front.
        for back, (own, order) in enumerate(zip(axes[::-1], wanted[::-1], strict=False), 1):
            if own == order:
                continue
            if set(own) != set(order) or not len(set(own)) == len(own) == len(order):
                raise ValueError(
                    f"`{name}` has the labels {own}, but `{first}` has {order}. "
                    "Give both the same labels, each once."
                )
            places = {label: place for place, label in enumerate(own)}
            values = values.take([places[label] for label in order], axis=-back)
        return values

    def convert(name: str, tree: Any) -> Any:
        if all(_labels(leaf) is None for leaf in jax.tree.leaves(tree)):
            return tree
        return jax.tree.map_with_path(lambda path, leaf: align(name, path, leaf), tree)

    return {name: convert(name, tree) for name, tree in inputs.items()}


def _labels(leaf: Any) -> list[list[Any]] | None:
    """Return the labels along each axis of a pandas or xarray object."""
    if hasattr(leaf, "iloc") and hasattr(leaf, "axes"):
        return [list(axis) for axis in leaf.axes]
    if hasattr(leaf, "get_index") and hasattr(leaf, "dims"):
        return [[(dim, label) for label in leaf.get_index(dim)] for dim in leaf.dims]
    return None
