"""Pollination with learned step sizes, in a field of flowers that thins out (after L-SHADE)."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.methods.base import View
from jocfpa.operators import success_history
from jocfpa.operators.box import Box
from jocfpa.operators.catfish import exhausted
from jocfpa.operators.draws import Draws
from jocfpa.operators.fusion import computed_once
from jocfpa.operators.ranking import (
    Score,
    Scored,
    best_index,
    better,
    choose,
    put,
    take,
    unscored,
    worst_index,
)

Stream = enum.IntEnum("Stream", "SLOT STEP RATE RIVALS FIRST SECOND OLD CROSS SURE", start=200)

RIVALS = 8  # a flower moves toward the best of this many, which needs no sort
ARCHIVE_SHARE = 0.6
EVALS_PER_FLOWER = 600


class Field(NamedTuple):
    flowers: Scored  # (capacity, D). The first ones are alive; the unscored are not yet sown.
    archive: Array  # (capacity, D): each flower's predecessor
    memory: Array


class FieldSearch:
    """Pollinates ``batch`` flowers a step, in turn, so the field's size changes no shape."""

    def __init__(self, batch: int, box: Box) -> None:
        self.batch, self.box = batch, box
        self.capacity = max(batch, min(18 * box.dim, 400))

    def start(self, points: Array, like: Score) -> Field:
        points = jnp.resize(points, (self.capacity, self.box.dim))
        flowers = Scored(points, unscored(like, (self.capacity,)))
        return Field(flowers, points, success_history.blank_memory())

    def cleared(self, field: Field, clear: Array) -> Field:
        """The catfish, as a restart: where ``clear`` holds, every flower will be sown afresh."""
        scores = choose(clear, unscored(field.flowers.score), field.flowers.score)
        memory = choose(clear, success_history.blank_memory(), field.memory)
        return Field(Scored(field.flowers.point, scores), field.archive, memory)

    def size(self, allotted: Array, left: Array) -> Array:
        """Shrink linearly to one batch, while the evaluations ``left`` run out."""
        first = jnp.clip(allotted / EVALS_PER_FLOWER, self.batch, self.capacity)
        share = jnp.clip(left / jnp.maximum(allotted, 1), 0, 1)
        return jnp.round(self.batch + (first - self.batch) * share).astype(jnp.int32)

    def propose(
        self, field: Field, view: View, allotted: Array, left: Array
    ) -> tuple[Array, Callable[[Scored], Field]]:
        draws, clock, n = view.draws, view.clock, self.batch
        size = self.size(allotted, left)
        turn = (clock.searched % size.astype(clock.searched.dtype)).astype(jnp.int32)
        own = (turn + lax.iota(jnp.int32, n)) % size
        parents = take(field.flowers, own)
        unsown = parents.score.value == jnp.inf
        remembered = take(field.memory, draws.below(Stream.SLOT, (n,), success_history.SLOTS))
        noise = draws.uniform(Stream.STEP, (n,)), draws.normal(Stream.RATE, (n,))
        tried = success_history.vary(remembered, *noise)

        def trials() -> Array:
            x, dim = parents.point, self.box.dim
            moved = self.moved(field, own, size, tried[:, :1].astype(x.dtype), draws)
            chance = draws.uniform(Stream.CROSS, x.shape)
            sure = lax.iota(jnp.int32, dim)[None] == draws.below(Stream.SURE, (n, 1), dim)
            crossed = jnp.where((chance < tried[:, 1:]) | sure, moved, x)
            return choose(clock.nit == 0, x, choose(unsown, self.box.at(chance), crossed))

        def absorb(batch: Scored) -> Field:
            won = better(batch.score, parents.score) & ~unsown
            heirs = choose(better(parents.score, batch.score), parents, batch)
            ancestors = choose(won, parents.point, take(field.archive, own))
            archive = put(field.archive, own, choose(unsown, batch.point, ancestors))
            weights = success_history.gains(parents.score, batch.score, won)
            pace = n / size.astype(jnp.float32)
            memory = success_history.remember(field.memory, clock.nit, tried, weights, pace)
            flowers = put(field.flowers, own, heirs)
            flowers = self.thinned(flowers, size, self.size(allotted, left - n) < size)
            dry = exhausted(heirs, view.best.score, self.box)
            return self.cleared(Field(flowers, archive, memory), dry)

        return computed_once(trials), absorb

    def moved(self, field: Field, own: Array, size: Array, step: Array, draws: Draws) -> Array:
        """Pollinate globally and locally in one move: x + F·(x_elite − x) + F·(x_j − x_k)."""
        points, scores = field.flowers
        rivals = draws.below(Stream.RIVALS, (self.batch, RIVALS), size)
        elite = jax.vmap(lambda group: take(group, best_index(take(scores, group))))(rivals)
        j = draws.other_below(Stream.FIRST, own, size)
        k = draws.other_below(Stream.SECOND, j, size)
        archived = draws.uniform(Stream.OLD, (self.batch,)) < ARCHIVE_SHARE
        x, x_k = take(points, own), choose(archived, take(field.archive, k), take(points, k))
        moved = x + step * ((take(points, elite) - x) + (take(points, j) - x_k))
        inside = self.box.clip(moved)
        return jnp.where(moved == inside, moved, (x + inside) / 2)  # else halfway to the wall

    def thinned(self, flowers: Scored, size: Array, shrinks: Array) -> Scored:
        """If the last living flower is about to go, let it take the worst one's place."""
        alive = lax.iota(jnp.int32, self.capacity) < size
        place = jnp.where(shrinks, worst_index(flowers.score, alive), size - 1)
        return put(flowers, place, take(flowers, size - 1))
