"""The state of a run, and how an earlier one is taken up."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.space import Space
from jocfpa.loop.scoring import Ranking
from jocfpa.numerics.ranking import Scored
from jocfpa.shapes import Count, Points, Scalar, Words


class Clock(NamedTuple):
    """How far a run has come.

    A method chooses the shape of its next batch by this alone. It holds no random number, so under
    ``vmap`` all seeds choose alike, and none waits while another's points are evaluated.
    """

    max_evals: Count
    nfev: Count
    searched: Count  # the evaluations without those of a polish, and of a fit's first table
    nit: Count
    last_phase: Count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Signature:
    """Which solver made a state. Only the same one can go on from it."""

    solver: str
    size: int  # of its population
    version: int  # of its parts, as checkpoints store them


class State(NamedTuple):
    """All that a run needs to go on. The loop reads all but ``parts``."""

    clock: Clock
    seed: Words
    best: Scored  # a point of the box, with its violation in the user's units
    history: Array
    ranking: Ranking | None  # with constraints
    parts: dict[str, Any]  # the solver's own, each of which can begin anew without the others
    x0: Points  # in the user's units
    signature: Signature  # this and the rest serve to refuse going on with another problem
    space: Space
    sign: Scalar
    stamp: Words  # digests of the functions' code and of their data

    def with_parts(self, **parts: Any) -> "State":
        return self._replace(parts=self.parts | parts)


def named(tree: Any, prefix: str = "") -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def listed(part: Any) -> tuple[list[Any], list[Any]]:
    """List the arrays of a part of a state: those of every run, and those that ``tol`` adds."""
    leaves = named(part)
    usual = [leaf for name, leaf in leaves.items() if not _is_for_tol(name)]
    return usual, [leaf for name, leaf in leaves.items() if _is_for_tol(name)]


def _is_for_tol(name: str) -> bool:
    return ".agreement" in name


def fits(old: list[Any], new: list[Any]) -> bool:
    return [(a.shape, a.dtype) for a in old] == [(a.shape, a.dtype) for a in new]


def refilled(fresh: Any, usual: list[Any], for_tol: list[Any]) -> Any:
    """Put arrays from ``listed`` into a fresh part, or return None if they do not fit.

    What ``tol`` adds may be missing on either side, so that it can be turned on or off.
    """
    fresh_usual, fresh_for_tol = listed(fresh)
    if not fits(usual, fresh_usual):
        return None
    sources = iter(usual), iter(for_tol if fits(for_tol, fresh_for_tol) else fresh_for_tol)
    leaves = [next(sources[_is_for_tol(name)]) for name in named(fresh)]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def taken_up(old: State, fresh: State) -> State:
    """Go on from ``old``. A solver's part of another form begins anew, from the best point."""
    core = (jax.tree.leaves((s.best, s.history, s.ranking)) for s in (old, fresh))
    if old.signature != fresh.signature or not fits(*core):
        raise ValueError(
            "`state` comes from a run with another `method`, `history`, constraints or "
            "precision. Pass the same ones as in the first run."
        )
    kept = {
        name: refilled(part, *listed(old.parts.get(name))) for name, part in fresh.parts.items()
    }
    parts = fresh.parts | {name: part for name, part in kept.items() if part is not None}
    return old._replace(parts=parts, stamp=fresh.stamp)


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
