"""The compiled calls of ``AskTell``. A *run* is a task and its state, packed into a few arrays.

Told values come as a table with a row for each point. It holds the point's value, its inequalities
and its equalities.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.drivers.packing import Packed, packed
from jocfpa.inputs.objective import Answers
from jocfpa.loop.history import closed, noted, opened
from jocfpa.loop.loop import due
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import cond_update, while_loop
from jocfpa.result import Result
from jocfpa.solvers.adaptive.slices import Sliced, SlicedState
from jocfpa.solvers.search import Search

NOT_ASKED = -2  # in place of a phase: a loaded batch that the method would not ask for now


def _search(run: Packed) -> tuple[Search, Task, State]:
    task, state = run.unpacked()
    return task.bind(), task, state


@jax.jit
def start(task: Task, key: Array, earlier: State | None) -> Packed:
    return packed((task, task.begin(key, earlier)))


@partial(jax.jit, static_argnames="phase")
def ask(run: Packed, phase: int) -> tuple[Array, Array, Packed]:
    search, task, state = _search(run)
    points, state = search.ask(state, phase)
    return points, task.problem.space.decode(points), packed((task, state))


@partial(jax.jit, static_argnames=("inequalities", "phase"))
def tell(
    run: Packed, points: Array, told: Array, inequalities: int, phase: int
) -> tuple[Packed, Array]:
    search, task, state = _search(run)
    state = _told(search, state, points, told, inequalities, phase)
    return packed((task, state)), due(search, state)


def _told(
    search: Search, before: State, points: Array, told: Array, inequalities: int, phase: int
) -> State:
    parts = jnp.split(told[:, 1:], [inequalities], axis=1)
    answers = Answers(told[:, 0], *(part if part.size else None for part in parts))
    if phase == NOT_ASKED:
        state = search.tell_unasked(before, points, answers)
    else:
        state = search.tell(before, phase, points, answers)
    if search.stopping.history:
        state = state._replace(history=closed(noted(opened(before), state)))
    return state


def sliced_rows(run: Packed) -> int:
    """Return the size of the method's own batches if it gives them in slices, and otherwise 0."""
    method = jax.eval_shape(Packed.unpacked, run)[1].parts["method"]
    return len(method.batch.point) if isinstance(method, SlicedState) else 0


@partial(jax.jit, static_argnames="inequalities")
def tell_and_ask_slices(
    run: Packed, told: Array, span: Array, inequalities: int
) -> tuple[Packed, Array, Array]:
    """Tell the slices in ``range(*span)``, and ask for the next after each. At −1, only ask.

    Return the slices that may come next, as points of the box and in the user's units. Also return
    the phase that is due, and how many of those slices are certain to come.
    """
    search, task, state = _search(run)
    sliced = search.algorithm
    assert isinstance(sliced, Sliced)
    told = told.reshape(-1, sliced.width, told.shape[1])

    def step(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        index, state, _ = carry

        def tell_slice(state: State) -> State:
            points = sliced.asked(state.parts["method"])
            return _told(search, state, points, told[index], inequalities, 0)

        state = cond_update(index >= 0, tell_slice, state)
        phase = due(search, state)
        # The result must not show a batch that is never asked for.
        state = cond_update(phase != FINISHED, lambda state: search.ask(state, 0)[1], state)
        return index + 1, state, phase

    first = span[0], state, jnp.int32(0)
    _, state, phase = while_loop(lambda carry: carry[0] < span[1], step, first)
    method, clock = state.parts["method"], state.clock
    evals_left = jnp.where(due(search, state) == FINISHED, 0, clock.max_evals - clock.nfev)
    certain = sliced.certain_rows(method).astype(evals_left.dtype)
    rows = jnp.minimum(certain, evals_left).astype(jnp.int32)
    points = jnp.roll(method.batch.point, -method.told, axis=0).reshape(*told.shape[:2], -1)
    points = points.at[0].set(sliced.asked(method))
    slices = jnp.stack([points, task.problem.space.decode(points)], axis=1)
    return packed((task, state)), slices, jnp.stack([phase, jnp.maximum(rows // sliced.width, 1)])


@jax.jit
def next_phase(run: Packed) -> Array:
    search, _, state = _search(run)
    return due(search, state)


@jax.jit
def summarize(run: Packed, unfinished: Array) -> Result:
    search, _, state = _search(run)
    return search.result(state, unfinished)
