"""A ``vmap`` that takes its runs in blocks, so that it fits in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.objective import Objective
from jocfpa.unstable import custom_vmap, has_automatic_axes

MOST_ENTRIES = 2**26  # in one array of all lanes: 512 MiB in float64, of which a step holds a few


def lanes_that_fit(objective: Objective, points: int, copies: int = 1) -> int:
    """Count the runs that may evaluate so many points each at once."""
    at_once = min(points, objective.batch_size or points)
    lanes = MOST_ENTRIES // (at_once * copies * objective.program.largest_array())
    allowed = lanes if objective.batch_size is None else objective.batch_size // at_once
    return max(1, min(lanes, allowed))


class Batched:
    """A pytree under ``vmap``: the leaves that are each run's ``own``, and those that all share."""

    def __init__(self, tree: Any, batched: Any) -> None:
        self.leaves, self.treedef = jax.tree.flatten(tree)
        self.own = {i: self.leaves[i] for i, b in enumerate(jax.tree.leaves(batched)) if b}

    def one(self, own: dict[int, Array]) -> Any:
        leaves = [own.get(i, leaf) for i, leaf in enumerate(self.leaves)]
        return jax.tree.unflatten(self.treedef, leaves)

    def map(self, function: Callable[[Any], Any], size: int, lanes: int) -> Any:
        """Apply a function to each of the ``size`` runs, at most ``lanes`` at a time."""

        def one(own: dict[int, Array]) -> Any:
            return function(self.one(own))

        if lanes >= size:
            return jax.vmap(one)(self.own)
        if lanes == 1:
            return lax.map(one, self.own)
        # The last block repeats a run, since a shorter one would be compiled apart.
        blocks = -(-size // lanes)
        rows = jnp.minimum(jnp.arange(blocks * -(-size // blocks)), size - 1).reshape(blocks, -1)
        outputs = lax.map(lambda r: jax.vmap(one)({i: a[r] for i, a in self.own.items()}), rows)
        return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], outputs)


def in_blocks(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """Limit the runs that a ``vmap`` gives a function at once. It must close over no tracer."""
    alone = jax.jit(lambda inputs: function(*inputs))
    with_rule = custom_vmap(alone)

    @with_rule.def_vmap
    def _(size: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        most = size if has_automatic_axes(inputs) else lanes
        each = with_rule if most == 1 < size else alone
        outputs = Batched(inputs, batched[0]).map(each, size, most)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return lambda *inputs: with_rule(inputs)
