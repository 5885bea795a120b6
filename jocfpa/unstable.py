"""All that is used of JAX's unstable API. An upgrade of JAX should need changes here alone."""

from typing import Any, TypeVar

import jax
from jax import lax

Tree = TypeVar("Tree")


def varying_axes(*trees: Any) -> frozenset[Any]:
    """Return the axes of an enclosing ``shard_map`` along which any of the leaves differs."""
    traced = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def vary(tree: Tree, axes: frozenset[Any]) -> Tree:
    """Mark every leaf as differing along these axes."""

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree
