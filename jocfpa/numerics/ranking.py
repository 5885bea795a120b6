"""The order of evaluated points: less violation first, then the lower value."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.numerics.control import while_loop

Tree = TypeVar("Tree")

# Up to these many points, comparing all pairs is faster than a sort, and than a quickselect.
PAIRWISE_LIMIT, QUICKSELECT_ABOVE = 128, 64


class Score(NamedTuple):
    """What evaluation gave, for one point or a batch. It never holds NaN."""

    value: Array  # to be minimized
    violation: Array | None  # None where the problem has no constraints


class Scored(NamedTuple):
    """One point or a batch, with its score."""

    point: Array
    score: Score


class Batch(NamedTuple):
    """Evaluated points, with their constraint values."""

    point: Array  # (n, D)
    score: Score
    constraints: Array | None  # (n, m): feasible where all are at most 0

    @property
    def scored(self) -> Scored:
        return Scored(self.point, self.score)


def feasible_value(score: Score) -> Array:
    """Return the value, or infinity where the point is infeasible."""
    if score.violation is None:
        return score.value
    return jnp.where(score.violation == 0, score.value, jnp.inf)


def better(a: Score, b: Score) -> Array:
    """Tell where ``a`` is strictly better than ``b``."""
    if a.violation is None or b.violation is None:
        return a.value < b.value
    return (a.violation < b.violation) | ((a.violation == b.violation) & (a.value < b.value))


def best_index(scores: Score) -> Array:
    """Return the position of the first best score."""
    values = scores.value
    if scores.violation is not None:
        values = jnp.where(scores.violation == scores.violation.min(), values, jnp.inf)
    return lax.argmin(values, 0, jnp.int32)


def worst_index(scores: Score, among: Array) -> Array:
    """Return the position of the worst score where the mask ``among`` holds."""
    return best_index(jax.tree.map(lambda leaf: jnp.where(among, -leaf, jnp.inf), scores))


def best_of(batch: Scored) -> Scored:
    return take(batch, best_index(batch.score))


def best_first(scores: Score) -> Array:
    """Return the positions in order of merit."""
    return jnp.lexsort(jax.tree.leaves(scores)).astype(jnp.int32)


def ranks(scores: Score) -> Array:
    """Return each score's place, from 0 for the best. Ties go to the earlier one."""
    size = len(scores.value)
    position = lax.iota(jnp.int32, size)
    if size > PAIRWISE_LIMIT:
        return position.at[best_first(scores)].set(position, unique_indices=True)
    other = jax.tree.map(lambda leaf: leaf[:, None], scores)
    own = jax.tree.map(lambda leaf: leaf[None, :], scores)
    earlier = position[:, None] < position[None, :]
    ahead = jnp.where(earlier, ~better(own, other), better(other, own))
    return ahead.sum(axis=0, dtype=jnp.int32)


def worst(scores: Score, count: Array) -> Array:
    """Mark the ``count`` scores that rank last.

    A large batch gets a quickselect: about 2 ln n passes over it, and none if the count is 0.
    """
    size = len(scores.value)
    if size <= QUICKSELECT_ABOVE:
        return ranks(scores) >= size - count
    position = lax.iota(jnp.int32, size)
    # Pivots come in a shuffled order, since tied scores are in order of rank already.
    turns = np.random.default_rng(0).permutation(size).astype(np.int32)

    def narrow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        undecided, marked = carry
        index = lax.argmin(jnp.where(undecided, turns, size), 0, jnp.int32)
        pivot = take(scores, index)
        tail = jnp.where(position >= index, ~better(scores, pivot), better(pivot, scores))
        fits = tail.sum(dtype=jnp.int32) <= count
        return undecided & (tail != fits) & (position != index), jnp.where(fits, tail, marked)

    start = jnp.full(size, count > 0), jnp.zeros(size, bool)
    return while_loop(lambda carry: carry[0].any(), narrow, start)[1]


def take(tree: Tree, index: Array) -> Tree:
    """Index the leading axis of every leaf. The index must be in range."""
    rows = index.astype(jnp.uint32)  # unsigned, so that no kernel wraps negative ones
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), tree)


def put(tree: Tree, index: Array, rows: Tree) -> Tree:
    """Overwrite rows of every leaf. The indices must be in range, and distinct."""
    where = index.astype(jnp.uint32)

    def write(leaf: Array, new: Array) -> Array:
        return leaf.at[where].set(new, mode="promise_in_bounds", unique_indices=True)

    return jax.tree.map(write, tree, rows)


def put_slice(tree: Tree, start: Array, rows: Tree) -> Tree:
    """Overwrite the rows of every leaf from ``start`` on."""
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), tree, rows)


def the_better(a: Scored, b: Scored) -> Scored:
    """Return ``a`` if it is strictly better, and otherwise ``b``."""
    return choose(better(a.score, b.score), a, b)


def choose(mask: Array, a: Tree, b: Tree) -> Tree:
    """Take ``a`` where the mask holds and ``b`` elsewhere, along the leading axes of each leaf."""

    def pick(first: Array, second: Array) -> Array:
        wide = mask.reshape(mask.shape + (1,) * (second.ndim - mask.ndim))
        return jnp.where(wide, jnp.broadcast_to(first, second.shape), second)

    return jax.tree.map(pick, a, b)
