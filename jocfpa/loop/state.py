"""The state of a run, and how an earlier one is continued."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.checks import without_key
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
    searched: Count  # the evaluations without those of a polish, and of a fit's sample of starts
    nit: Count
    last_phase: Count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Signature:
    """Which solver made a state. Only the same one can go on from it."""

    solver: str
    size: int  # of its population
    version: int  # of its parts, as checkpoints store them
    polish: bool | str = False  # it may change from one call to the next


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
    digest: Words  # digests of the functions' code and of their data
    space: Space | None = None  # a checkpoint has these two among its settings instead
    sign: Scalar | None = None

    def with_parts(self, **parts: Any) -> "State":
        return self._replace(parts=self.parts | parts)


class ForTol:
    """The base class of what ``tol`` adds to a part. A resumed run may turn that on or off."""


class PartArrays(NamedTuple):
    """A part of a state as plain lists, which is how a checkpoint holds it."""

    usual: list[Any]
    for_tol: list[Any]


def _is_for_tol(node: Any) -> bool:
    return isinstance(node, ForTol)


def arrays_of(part: Any) -> PartArrays:
    if isinstance(part, PartArrays):
        return part
    nodes = jax.tree.leaves(part, _is_for_tol)
    usual = [node for node in nodes if not _is_for_tol(node)]
    return PartArrays(usual, jax.tree.leaves(list(filter(_is_for_tol, nodes))))


def same_types(old: list[Any], new: list[Any]) -> bool:
    return [(a.shape, a.dtype) for a in old] == [(a.shape, a.dtype) for a in new]


def refilled(fresh: Any, old: Any) -> tuple[Any, bool]:
    """Put an old part's arrays into a fresh one if they have its types. Tell whether they had."""
    olds, news = arrays_of(old), arrays_of(fresh)
    usual, for_tol = (iter(a if same_types(a, b) else b) for a, b in zip(olds, news, strict=True))

    def fill(node: Any) -> Any:
        return jax.tree.map(lambda _: next(for_tol), node) if _is_for_tol(node) else next(usual)

    return jax.tree.map(fill, fresh, is_leaf=_is_for_tol), same_types(olds.usual, news.usual)


def seed_of(key: Array) -> Array:
    """Reduce an int, a legacy key or a typed key of any kind to two words."""
    if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key, impl="threefry2x32")
    key = without_key(key)
    seed = key[:2]
    for start in range(2, len(key), 2):
        seed = seed * jnp.uint32(747796405) + jnp.resize(key[start : start + 2], (2,))
    return seed
