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
        values = np.asarray(leaf)
        for back, (own, order) in enumerate(zip(_axes(leaf), _axes(leader), strict=False), 1):
            if own.equals(order):
                continue
            if set(own) != set(order) or not (own.is_unique and order.is_unique):
                raise ValueError(
                    f"`{name}` has the labels {list(own)}, but `{first}` has {list(order)}. "
                    "Give both the same labels, each once."
                )
            values = values.take(own.reindex(order)[1], axis=-back)
        return values

    for name, tree in inputs.items():
        if any(hasattr(leaf, "reindex_like") for leaf in jax.tree.leaves(tree)):
            inputs[name] = jax.tree.map_with_path(partial(align, name), tree)
    return inputs


def _axes(leaf: Any) -> list[Any]:
    """List the labels along each axis. The last comes first, since ``x0`` may have one more."""
    if hasattr(leaf, "iloc"):
        return [index.to_flat_index().astype(object) for index in leaf.axes[::-1]]
    from pandas import Index  # xarray needs it too

    labels = ([(dim, label) for label in leaf.get_index(dim)] for dim in leaf.dims)
    return [Index(pairs, tupleize_cols=False) for pairs in labels][::-1]
