"""A pytree as one vector for each dtype.

A compiled call costs a few microseconds for each array that it takes or returns. A state has a
hundred, so that would be most of a step of ``AskTell``.
"""

import dataclasses
import math
from typing import Any

import jax

from jocfpa.checks import array_module

LARGE = 4096  # numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    vectors: dict[str, Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    def unpacked(self) -> Any:
        leaves, used = [], dict.fromkeys(self.vectors, 0)
        for name, shape in self.leaves:
            start, used[name] = used[name], used[name] + math.prod(shape)
            leaves.append(self.vectors[name][start : used[name]].reshape(shape))
        return self.structure.unflatten(leaves)


def packed(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    xp = array_module(leaves)
    leaves = [xp.asarray(leaf) for leaf in leaves]
    # A large array gets a vector of its own, since copying it would cost more than passing it.
    names = [f"{a.dtype.name} {i if a.size > LARGE else ''}" for i, a in enumerate(leaves)]
    groups: dict[str, list[Any]] = {}
    for name, leaf in zip(names, leaves, strict=True):
        groups.setdefault(name, []).append(leaf.ravel())
    shapes = tuple(zip(names, (leaf.shape for leaf in leaves), strict=True))
    vectors = {name: xp.concatenate(group) for name, group in groups.items()}
    return Packed(vectors, structure, shapes)
