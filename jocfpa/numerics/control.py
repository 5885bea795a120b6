"""Loops and branches that stay cheap under ``vmap``, and valid inside ``shard_map``."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.unstable import custom_vmap, vary, varying_axes, zeros_for

Tree = TypeVar("Tree")


def while_loop(holds: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``lax.while_loop``, for a state of which only some leaves differ between shards at first."""
    axes = varying_axes(state)
    return lax.while_loop(holds, lambda state: vary(step(state), axes), vary(state, axes))


def limited_loop(
    holds: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, most: int | None
) -> Tree:
    """A ``while_loop`` that makes at ``most`` so many passes, unless that is None."""
    if most is None:
        return while_loop(holds, step, state)
    start = jnp.int32(0), state
    return while_loop(
        lambda c: holds(c[1]) & (c[0] < most), lambda c: (c[0] + 1, step(c[1])), start
    )[1]


def fori_loop(count: Array | int, step: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """Apply ``step(i, state)`` for each i below ``count``."""
    start = vary(jnp.int32(0), varying_axes(count)), state
    return while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, step(*c)), start)[1]


def cond_update(holds: Array, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``step`` if the condition holds.

    Under ``vmap``, ``lax.cond`` always runs its branches. A loop of zero or one trips is skipped
    when no lane needs it.
    """
    no = jnp.zeros((), bool)
    return while_loop(lambda c: c[0], lambda c: (no, step(c[1])), (holds, state))[1]


def cond_value(holds: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return ``compute()`` if the condition holds, and skip it when no lane needs it.

    ``cond_update`` would not do: XLA moves out of a loop whatever does not depend on its state.
    """

    def chosen() -> Tree:
        return jax.tree.map(lambda a, b: jnp.where(holds, a, b), compute(), otherwise)

    return lax.cond(any_lane(holds), chosen, lambda: vary(otherwise, varying_axes(holds)))


def first_that_holds(conditions: dict[Any, Any], otherwise: int) -> Array:
    """Return the first of some integer codes whose condition holds, entry by entry."""
    chosen = jnp.int32(otherwise)
    for code, holds in reversed(conditions.items()):
        chosen = jnp.where(holds, jnp.int32(code), chosen)
    return chosen


@custom_vmap
def any_lane(holds: Array) -> Array:
    """Tell whether the condition holds in any lane of the enclosing ``vmap``s."""
    return holds


@any_lane.def_vmap
def _any_lane(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return any_lane(holds.any()), False


def computed_once(compute: Callable[[], Tree]) -> Tree:
    """Compute arrays in kernels of their own, and store them.

    XLA's CPU backend otherwise repeats a chain of cheap operations in every kernel that reads its
    result. JAX 0.10 drops a plain barrier before it fuses, but never fuses across a conditional.
    """
    compute = jax.jit(compute)  # traced once, for its shape and for both platforms
    like = jax.eval_shape(compute)

    def fenced() -> Tree:
        zeros = partial(jax.tree.map, zeros_for, like)
        return lax.cond(lax.optimization_barrier(True), compute, zeros)

    return lax.platform_dependent(cpu=fenced, default=compute)
