"""A method's batches, given in slices, the last of which are dropped if they are not needed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.numerics.control import cond_update
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Batch, Scored
from jocfpa.problem.problem import Problem
from jocfpa.shapes import Count
from jocfpa.solvers.method import Algorithm, Phase, View


class SlicedState(NamedTuple):
    whole: Any  # the method's own
    batch: Batch  # its current one, in which the rows that are still to come rank last
    told: Count  # rows of it
    batches: Count  # its own, before this one


class Sliced(Algorithm):
    def __init__(self, whole: Algorithm, problem: Problem, width: int) -> None:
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

    def unscored(self, points: Array) -> Batch:
        problem = self.problem
        constraints = (
            jnp.full((self.size, problem.constraint_count), jnp.inf, problem.dtype)
            if problem.constraint_count
            else None
        )
        return Batch(points, problem.unscored((self.size,)), constraints)

    def own_view(self, state: SlicedState, view: View) -> View:
        """Show the method the clock of its own batches."""
        searched = view.clock.searched - state.told.astype(view.clock.searched.dtype)
        clock = view.clock._replace(nit=state.batches.astype(searched.dtype), searched=searched)
        return view._replace(clock=clock, draws=Draws(view.draws.seed, clock.nit))

    def ask(self, state: SlicedState, view: View, phase: int) -> tuple[Array, SlicedState]:
        def anew(state: SlicedState) -> SlicedState:
            points, whole = self.whole.ask(state.whole, self.own_view(state, view), phase)
            return state._replace(whole=whole, batch=self.unscored(points))

        state = cond_update(state.told == 0, anew, state)
        return lax.dynamic_slice_in_dim(state.batch.point, state.told, self.width), state

    def tell(self, state: SlicedState, view: View, phase: int, batch: Batch) -> SlicedState:
        view = self.own_view(state, view)
        batch = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, state.told, 0),
            state.batch,
            batch,
        )

        def closed(state: SlicedState) -> SlicedState:
            whole = self.whole.tell(state.whole, view, phase, state.batch)
            return SlicedState(whole, state.batch, jnp.int32(0), state.batches + 1)

        state = state._replace(batch=batch, told=state.told + self.width)
        return cond_update(state.told >= self.whole.rows_needed(state.whole, batch), closed, state)

    def population(self, state: SlicedState) -> Array:
        return self.whole.population(state.whole)

    def converged(self, state: SlicedState, view: View) -> Array:
        return self.whole.converged(state.whole, view)

    def recommendation(self, state: SlicedState) -> Scored | None:
        return self.whole.recommendation(state.whole)
