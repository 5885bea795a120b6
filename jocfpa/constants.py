"""The leaves of ``x0`` that are no numbers, such as the activation functions of a network."""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import Any

import jax

from jocfpa.shapes import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Constant:
    """Such a leaf, as a part of the tree's structure. It can then pass through ``jit``."""

    value: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __repr__(self) -> str:
        return repr(self.value)

    def __eq__(self, other: object) -> bool:
        theirs = other.value if isinstance(other, Constant) else other
        return self.value is theirs or (isinstance(self.value, Hashable) and self.value == theirs)

    def __hash__(self) -> int:
        return hash(self.value if isinstance(self.value, Hashable) else id(self.value))


def is_constant(leaf: Any) -> bool:
    is_array = hasattr(leaf, "shape") or isinstance(leaf, range)
    return isinstance(leaf, type) or not (is_array or isinstance(leaf, numbers.Number))


def unwrapped(tree: PyTree) -> PyTree:
    def unwrap(leaf: Any) -> Any:
        return leaf.value if isinstance(leaf, Constant) else leaf

    return jax.tree.map(unwrap, tree, is_leaf=lambda node: isinstance(node, Constant))


def only_arrays(tree: PyTree) -> PyTree:
    """Take the leaves that are no numbers out of a result's ``x`` again."""
    return jax.tree.map(
        lambda leaf: None if is_constant(leaf) or type(leaf) is bool else leaf, tree
    )
