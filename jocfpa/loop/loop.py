"""The compiled loop: take a solver's steps until its run ends or pauses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.loop import history
from jocfpa.loop.solver import FINISHED, Steps
from jocfpa.loop.state import State
from jocfpa.numerics.control import any_lane, cond_update, limited_loop
from jocfpa.unstable import vary, varying_axes


class Carry(NamedTuple):
    state: State
    phase: Array  # which step comes next


def due(solver: Steps, state: State) -> Array:
    # Asked of all lanes at once, which keeps them in step.
    bounded = any_lane(~solver.unbounded(state))
    return jnp.where(solver.problem.valid & bounded, solver.due(state), FINISHED)


def is_before(state: State, pause_at: Array) -> Array:
    """Even with a pause at 0, a run takes its first step."""
    return (state.clock.nfev < pause_at) | (state.clock.searched == 0)


def advance(
    solver: Steps, state: State, pause_at: Array, most: int | None = None
) -> tuple[State, Array]:
    """Run until the end, or until ``pause_at`` evaluations. Also tell whether there is more to do.

    Each step repeats in an inner loop for as long as it is due. A ``lax.cond`` in their place
    would evaluate every phase's batch at every step once the choice is vmapped. With ``most``, the
    inner loops and the outer one each make only so many passes.
    """

    def wants(carry: Carry, index: int | None = None) -> Array:
        wanted = carry.phase != FINISHED if index is None else carry.phase == index
        return wanted & is_before(carry.state, pause_at)

    def repeated(index: int, both: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
        def step(carry: Carry) -> Carry:
            state = solver.steps[index](carry.state)
            return Carry(state, due(solver, state))

        def with_history(both: tuple[Carry, Array]) -> tuple[Carry, Array]:
            carry = cond_update(wants(both[0], index), step, both[0])
            return carry, history.noted(both[1], carry.state)

        carry, marks = both
        if marks is None:
            return limited_loop(lambda carry: wants(carry, index), step, carry, most), None
        # Masking finished lanes copies the whole carry, so the history stays outside it.
        return limited_loop(
            lambda both: any_lane(wants(both[0], index)), with_history, (carry, marks), most
        )

    def cycle(both: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
        for index in range(len(solver.steps)):
            both = repeated(index, both)
        return both

    state = vary(state, varying_axes(state, solver.problem, solver.stopping, pause_at))
    marks = history.opened(state) if len(state.history) else None
    both = Carry(state._replace(history=state.history[:0]), due(solver, state)), marks
    if len(solver.steps) == 1 and most is None:
        both = cycle(both)
    else:
        both = limited_loop(lambda both: any_lane(wants(both[0])), cycle, both, most)
    (state, phase), marks = both
    if marks is not None:
        state = state._replace(history=history.closed(marks))
    return state, phase != FINISHED
