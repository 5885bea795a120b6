"""A method's batches, given in slices, for an objective whose every call is costly.

The last slices of a batch are dropped if the method does not need them. Without noise, a slice
whose points have all been evaluated is answered from memory.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.control import cond_update, while_loop
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Batch, Scored, choose, put_slice, take
from jocfpa.shapes import Count, Flag, Points
from jocfpa.solvers.method import Algorithm, Phase, View

MEMORY, MEMORY_ENTRIES = 1024, 2**16  # the most points that are remembered, and numbers in them
MOST_SKIPS = 3000  # slices in a row, after which a known one is asked for after all
FRUITLESS = 3  # such asks in a row show that the box is used up, and end the skipping


class Seen(NamedTuple):
    batch: Batch  # the latest points, rounded as the objective gets them; NaN at first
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
        return super().init(points)._replace(seen=Seen(blank, zero, zero))

    def rounded(self, points: Points) -> Points:
        return points if self.problem.grid is None else self.problem.space.decode(points)

    def recalled(self, seen: Seen, points: Points) -> tuple[Batch, Flag]:
        """Look points up, and tell whether all of them are known."""
        same = _matches(self.rounded(points), seen.batch.point)
        return take(seen.batch, same.argmax(axis=1))._replace(point=points), same.any(axis=1).all()

    def certain_rows(self, state: SlicedState) -> Count:
        """They end at the first point that is known, or that comes earlier in the batch."""
        assert state.seen is not None
        points, rows = self.rounded(state.batch.point), lax.iota(jnp.int32, self.size)
        known = _matches(points, state.seen.batch.point).any(axis=1)
        known |= (_matches(points, points) & (rows[None] < rows[:, None])).any(axis=1)
        first_known = jnp.where(known & (rows >= state.told), rows, self.size).min()
        return jnp.minimum(super().certain_rows(state), first_known - state.told)

    def ask(self, state: SlicedState, view: View, phase: int) -> tuple[Points, SlicedState]:
        seen = state.seen
        assert seen is not None
        most = jnp.where(seen.fruitless < FRUITLESS, jnp.int32(MOST_SKIPS), 0)

        def skip(carry: tuple[SlicedState, Count, Flag]) -> tuple[SlicedState, Count, Flag]:
            state, skips, _ = carry
            state = self.opened(self.closed(state, view), view)
            rows, known = self.recalled(seen, self.next_slice(state))
            known &= skips < most
            filled = self.filled(state, rows)
            batch, told = choose(known, (filled.batch, filled.told), (state.batch, state.told))
            return state._replace(batch=batch, told=told), skips + 1, known

        first = state._replace(seen=None), jnp.int32(0), jnp.ones((), bool)
        state = while_loop(lambda carry: carry[2], skip, first)[0]._replace(seen=seen)
        return self.next_slice(state), state

    def tell(self, state: SlicedState, view: View, phase: int, batch: Batch) -> SlicedState:
        seen = state.seen
        assert seen is not None
        _, known = self.recalled(seen, batch.point)
        rows = batch._replace(point=self.rounded(batch.point))
        memory = put_slice(seen.batch, seen.written, rows)
        advanced = (seen.written + self.width) % len(seen.batch.point)
        written = jnp.where(known, seen.written, advanced)
        fruitless = jnp.where(known, seen.fruitless + 1, 0)
        return self.filled(state, batch)._replace(seen=Seen(memory, written, fruitless))
