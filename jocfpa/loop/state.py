"""The state of a run, and how an earlier one is taken up."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.loop.scoring import Guide
from jocfpa.numerics.ranking import Scored
from jocfpa.problem.space import Space
from jocfpa.solvers.method import Clock


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kind:
    """What a run that goes on from a state must share with it."""

    method: str
    pop_size: int
    fit: bool


class State(NamedTuple):
    """All that a run needs to go on. Checkpoints store its leaves under their field names."""

    clock: Clock
    seed: Array  # (2,) uint32
    best: Scored  # a point of the box, with its violation in the user's units
    history: Array
    method: Any
    polish: Any
    fit: Any
    guide: Guide | None  # with constraints
    first: Array | None  # with `tol`: the best value among the first random points
    x0: Array  # (n, D), in the user's units
    kind: Kind  # this and the rest serve to refuse going on with another problem
    space: Space
    sign: Array
    stamp: Array  # (2,) uint32: digests of the functions' code and of their data


def named(tree: Any, prefix: str = "state") -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def graft(old: dict[str, Any], fresh: Any, prefix: str) -> Any:
    """Fill one part of a fresh state with the old leaves, or return None if they do not fit.

    What ``tol`` counts may be missing on either side, so that it can be turned on or off.
    """

    def shapes(leaves: dict[str, Any]) -> dict[str, Any]:
        return {
            name: (leaf.shape, leaf.dtype)
            for name, leaf in leaves.items()
            if name.startswith(prefix) and ".agreement" not in name
        }

    wanted = named(fresh, prefix)
    if shapes(old) != shapes(wanted):
        return None
    leaves = [old.get(name, leaf) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def taken_up(old: State, fresh: State) -> State:
    """Go on from ``old``. A search or polish of another form begins anew, from the best point."""
    leaves = named(old)
    kept = {n: graft(leaves, getattr(fresh, n), f"state.{n}") for n in State._fields}
    lost = [
        n for n in ("best", "history", "guide") if (kept[n] is None) != (getattr(fresh, n) is None)
    ]
    if lost or old.kind != fresh.kind or (old.guide is None) != (fresh.guide is None):
        raise ValueError(
            "`state` comes from a run with another `method`, `history`, constraints or "
            "precision. Pass the same ones as in the first run."
        )
    return fresh._replace(**{name: part for name, part in kept.items() if part is not None})


def seed_of(key: Array) -> Array:
    """Reduce an int, a legacy key or a typed key of any kind to two words."""
    if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key, impl="threefry2x32")
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    seed = key[:2]
    for start in range(2, len(key), 2):
        seed = seed * jnp.uint32(747796405) + jnp.resize(key[start : start + 2], (2,))
    return seed
