"""The compiled loop: take an engine's steps until its run ends or pauses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.loop import history
from jocfpa.loop.resume import stamp_of
from jocfpa.loop.solver import Engine
from jocfpa.loop.state import State, taken_up
from jocfpa.numerics.control import any_lane, repeat, when
from jocfpa.problem.problem import Request
from jocfpa.solvers.search import FINISHED
from jocfpa.unstable import vary, varying_axes


class Carry(NamedTuple):
    state: State
    phase: Array  # which step comes next


def begin(engine: Engine, request: Request) -> State:
    """Start a run, or take up the one in the request."""
    state = engine.start(request)._replace(stamp=stamp_of(engine.objective))
    if request.state is None:
        return state
    state = taken_up(request.state, state)._replace(stamp=state.stamp)
    return history.with_budget(state, request.max_evals)


def due(engine: Engine, state: State) -> Array:
    # Asked of all lanes at once, which keeps them in step.
    bounded = any_lane(~engine.search.unbounded(state))
    return jnp.where(engine.search.plan.valid & bounded, engine.due(state), FINISHED)


def advance(engine: Engine, state: State, pause_at: Array) -> tuple[State, Array]:
    """Run until the end, or until ``pause_at`` evaluations. Also tell whether there is more to do.

    Each step repeats in an inner loop for as long as it is due. A ``lax.cond`` in their place
    would evaluate every phase's batch at every step once the choice is vmapped.
    """

    def wants(carry: Carry, index: int | None = None) -> Array:
        wanted = carry.phase != FINISHED if index is None else carry.phase == index
        return wanted & (carry.state.clock.nfev < jnp.maximum(pause_at, 1))

    def repeated(index: int, both: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
        def step(carry: Carry) -> Carry:
            state = engine.steps[index](carry.state)
            return Carry(state, due(engine, state))

        def with_history(both: tuple[Carry, Array]) -> tuple[Carry, Array]:
            carry = when(wants(both[0], index), step, both[0])
            return carry, history.noted(both[1], carry.state)

        carry, marks = both
        if marks is None:
            return repeat(lambda carry: wants(carry, index), step, carry), None
        # Masking finished lanes copies the whole carry, so the history stays outside it.
        return repeat(lambda both: any_lane(wants(both[0], index)), with_history, (carry, marks))

    def cycle(both: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
        for index in range(len(engine.steps)):
            both = repeated(index, both)
        return both

    state = vary(state, varying_axes(state, engine.objective, engine.search.plan, pause_at))
    marks = history.opened(state) if len(state.history) else None
    both = Carry(state._replace(history=state.history[:0]), due(engine, state)), marks
    if len(engine.steps) == 1:
        both = cycle(both)
    else:
        both = repeat(lambda both: any_lane(wants(both[0])), cycle, both)
    (state, phase), marks = both
    if marks is not None:
        state = state._replace(history=history.closed(marks))
    return state, phase != FINISHED
