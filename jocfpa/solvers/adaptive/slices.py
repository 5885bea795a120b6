"""A method's batches, given in slices, for an objective whose every call is costly.

The last slices of a batch are dropped if the method does not need them. Without noise, points that
have been evaluated are answered from memory. If only some of a slice's are, new points near the
best one are asked for in their place, so that every batch has the same size.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.control import cond_update, while_loop
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Batch, Scored, choose, put_slice, take
from jocfpa.shapes import Count, Flag, Points
from jocfpa.solvers.method import Algorithm, Phase, View
from jocfpa.solvers.multistart import hop

Stream = enum.IntEnum("Stream", "SUBSTITUTES", start=700)

MEMORY, MEMORY_ENTRIES = 1024, 2**16  # the most points that are remembered, and numbers in them
MOST_SKIPS = 3000  # slices in a row, after which a known one is asked for after all
FRUITLESS = 3  # such asks in a row show that the box is used up, and end the skipping
CANDIDATES = 8  # hops, and as many random points, that are drawn for each point of a slice
MOST_CANDIDATES = 256  # all pairs are compared, so a wide slice gets only one of each for a point


class Seen(NamedTuple):
    batch: Batch  # the latest points, rounded as the objective gets them; NaN at first
    asked: Points  # the slice that is out, with its substitutes
    written: Count
    fruitless: Count


class SlicedState(NamedTuple):
    whole: Any  # the method's own
    batch: Batch  # its current one, in which the rows that are still to come rank last
    told: Count  # rows of it
    batches: Count  # its own, before this one
    seen: Seen | None = None


class Sliced(Algorithm):
    def __init__(self, whole: Algorithm, problem: FlatProblem, width: int) -> None:
        self.whole, self.problem, self.width = whole, problem, width
        self.phases, self.size = [Phase(width)], whole.phases[0].size

    @property
    def opening(self) -> int:
        return self.size

    def init(self, points: Array) -> SlicedState:
        zero = jnp.int32(0)
        points = jnp.resize(points, (max(self.size, len(points)), points.shape[1]))
        return SlicedState(self.whole.init(points), self.unscored(points[: self.size]), zero, zero)

    def with_tol(self, state: SlicedState) -> SlicedState:
        return state._replace(whole=self.whole.with_tol(state.whole))

    def has_estimate(self, state: SlicedState) -> Flag:
        return self.whole.has_estimate(state.whole)

    def unscored(self, points: Points) -> Batch:
        problem, size = self.problem, len(points)
        constraints = jnp.full((size, problem.constraint_count), jnp.inf, problem.dtype)
        return Batch(points, problem.unscored((size,)), constraints if constraints.size else None)

    def own_view(self, state: SlicedState, view: View) -> View:
        """Show the method the clock of its own batches."""
        searched = view.clock.searched - state.told.astype(view.clock.searched.dtype)
        clock = view.clock._replace(nit=state.batches.astype(searched.dtype), searched=searched)
        return view._replace(clock=clock, draws=Draws(view.draws.seed, clock.nit))

    def ask(self, state: SlicedState, view: View, phase: int) -> tuple[Points, SlicedState]:
        state = self.opened(state, view)
        return self.next_slice(state), state

    def tell(self, state: SlicedState, view: View, phase: int, batch: Batch) -> SlicedState:
        clock = view.clock._replace(searched=view.clock.searched + self.width)
        return self.closed(self.filled(state, batch), view._replace(clock=clock))

    def next_slice(self, state: SlicedState) -> Points:
        return lax.dynamic_slice_in_dim(state.batch.point, state.told, self.width)

    def asked(self, state: SlicedState) -> Points:
        """Return what ``ask`` has returned."""
        return self.next_slice(state) if state.seen is None else state.seen.asked

    def certain_rows(self, state: SlicedState) -> Count:
        """Count the rows from ``next_slice`` on that are asked for, whatever their values are.

        Only the first row of a batch can make the method drop the others.
        """
        needed = self.whole.rows_needed(state.whole, state.batch)
        return jnp.where(state.told > 0, needed - state.told, 0).astype(jnp.int32)

    def opened(self, state: SlicedState, view: View) -> SlicedState:
        """Ask the method for its next batch, if the last is done."""

        def anew(state: SlicedState) -> SlicedState:
            points, whole = self.whole.ask(state.whole, self.own_view(state, view), 0)
            return state._replace(whole=whole, batch=self.unscored(points))

        return cond_update(state.told == 0, anew, state)

    def filled(self, state: SlicedState, rows: Batch) -> SlicedState:
        batch = put_slice(state.batch, state.told, rows)
        return state._replace(batch=batch, told=state.told + self.width)

    def closed(self, state: SlicedState, view: View) -> SlicedState:
        """Tell the method its batch, if it has all the rows that it needs."""

        def told(state: SlicedState) -> SlicedState:
            whole = self.whole.tell(state.whole, self.own_view(state, view), 0, state.batch)
            return state._replace(whole=whole, told=jnp.int32(0), batches=state.batches + 1)

        is_whole = state.told >= self.whole.rows_needed(state.whole, state.batch)
        return cond_update((state.told > 0) & is_whole, told, state)

    def population(self, state: SlicedState) -> Array:
        return self.whole.population(state.whole)

    def converged(self, state: SlicedState, view: View) -> Array:
        return self.whole.converged(state.whole, view)

    def recommendation(self, state: SlicedState) -> Scored | None:
        return self.whole.recommendation(state.whole)


def _matches(points: Points, others: Points) -> Array:
    """Return a table of which points equal which others."""
    return (points[:, None] == others[None]).all(axis=2)


class Remembering(Sliced):
    """The method is told a batch only at the next ``ask``, so that its code is compiled once."""

    def init(self, points: Points) -> SlicedState:
        dim, zero = points.shape[1], jnp.int32(0)
        slices = max(2, min(MEMORY, MEMORY_ENTRIES // dim) // self.width)
        blank = self.unscored(jnp.full((slices * self.width, dim), jnp.nan, points.dtype))
        return (
            super().init(points)._replace(seen=Seen(blank, blank.point[: self.width], zero, zero))
        )

    def rounded(self, points: Points) -> Points:
        return points if self.problem.grid is None else self.problem.space.decode(points)

    def recalled(self, memory: Batch, points: Points) -> tuple[Batch, Flag]:
        """Look points up, and tell whether all of them are known."""
        same = _matches(self.rounded(points), memory.point)
        return take(memory, same.argmax(axis=1))._replace(point=points), same.any(axis=1).all()

    def repeats(self, seen: Seen, points: Points) -> Array:
        """Mark the points that are known, or that come earlier among these."""
        points, rows = self.rounded(points), lax.iota(jnp.int32, len(points))
        is_earlier = _matches(points, points) & (rows[None] < rows[:, None])
        return _matches(points, seen.batch.point).any(axis=1) | is_earlier.any(axis=1)

    def without_repeats(self, seen: Seen, points: Points, view: View) -> Points:
        """Replace the points that repeat by new ones: hops from the best, or else random points."""
        box = self.problem.box
        count = min(CANDIDATES * self.width, max(MOST_CANDIDATES, self.width))
        uniform = view.draws.uniform(Stream.SUBSTITUTES, (count, 2 * box.dim + 2))
        where, chances, rest = jnp.split(uniform, [box.dim, 2 * box.dim], axis=1)
        hops = jax.vmap(hop, (None, 0, 0, 0, 0))(view.best.point, box.at(where), chances, *rest.T)
        anywhere = box.at(chances)  # for when all is known near the best point
        pool = jnp.concatenate([points, box.clip(hops), anywhere])
        repeats, spoiled = jnp.split(self.repeats(seen, pool), [self.width])
        nth_repeat = jnp.maximum(jnp.cumsum(repeats, dtype=jnp.int32) - 1, 0)
        substitutes = self.width + take(jnp.argsort(spoiled), nth_repeat)
        return choose(repeats, take(pool, substitutes), points)

    def certain_rows(self, state: SlicedState) -> Count:
        """They end at the first point that repeats."""
        assert state.seen is not None
        known, rows = self.repeats(state.seen, state.batch.point), lax.iota(jnp.int32, self.size)
        first_known = jnp.where(known & (rows >= state.told), rows, self.size).min()
        return jnp.minimum(super().certain_rows(state), first_known - state.told)

    def ask(self, state: SlicedState, view: View, phase: int) -> tuple[Points, SlicedState]:
        seen = state.seen
        assert seen is not None
        most = jnp.where(seen.fruitless < FRUITLESS, jnp.int32(MOST_SKIPS), 0)

        def skip(carry: tuple[SlicedState, Count, Flag]) -> tuple[SlicedState, Count, Flag]:
            state, skips, _ = carry
            state = self.opened(self.closed(state, view), view)
            rows, known = self.recalled(seen.batch, self.next_slice(state))
            known &= skips < most
            filled = self.filled(state, rows)
            batch, told = choose(known, (filled.batch, filled.told), (state.batch, state.told))
            return state._replace(batch=batch, told=told), skips + 1, known

        first = state._replace(seen=None), jnp.int32(0), jnp.ones((), bool)
        state = while_loop(lambda carry: carry[2], skip, first)[0]
        points = self.next_slice(state)
        if self.width > 1:
            points = self.without_repeats(seen, points, view)
        return points, state._replace(seen=seen._replace(asked=points))

    def tell(self, state: SlicedState, view: View, phase: int, batch: Batch) -> SlicedState:
        seen = state.seen
        assert seen is not None
        _, known = self.recalled(seen.batch, batch.point)
        rows = batch._replace(point=self.rounded(batch.point))
        memory = put_slice(seen.batch, seen.written, rows)
        if self.width > 1:  # the method gets the values of its own points
            both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), rows, seen.batch)
            batch, _ = self.recalled(both, self.next_slice(state))
        advanced = (seen.written + self.width) % len(seen.batch.point)
        written = jnp.where(known, seen.written, advanced)
        fruitless = jnp.where(known, seen.fruitless + 1, 0)
        return self.filled(state, batch)._replace(seen=Seen(memory, seen.asked, written, fruitless))
