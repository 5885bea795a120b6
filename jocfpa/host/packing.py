"""A pytree as one vector for each dtype.

A compiled call costs a few microseconds for each array that it takes or returns. A state has a
hundred, so that would be most of a step of ``AskTell``.
"""

import dataclasses
import math
from typing import Any

import jax

from jocfpa.checks import array_module


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    vectors: dict[str, Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    def unpacked(self) -> Any:
        leaves, used = [], dict.fromkeys(self.vectors, 0)
        for dtype, shape in self.leaves:
            start, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            leaves.append(self.vectors[dtype][start : used[dtype]].reshape(shape))
        return self.structure.unflatten(leaves)


def packed(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    xp = array_module(leaves)
    leaves = [xp.asarray(leaf) for leaf in leaves]
    kinds = tuple((leaf.dtype.name, leaf.shape) for leaf in leaves)
    vectors = {
        name: xp.concatenate([a.ravel() for a in leaves if a.dtype.name == name])
        for name in dict(kinds)
    }
    return Packed(vectors, structure, kinds)
