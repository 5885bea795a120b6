"""What ``vmap`` does to the loop. docs/architecture.md gives the rule for users.

Left to itself, ``vmap`` makes each run pay for every branch that any run is in, and wait for the
slowest. So the loop has a batching rule of its own. It picks the number of *lanes*, which are the
runs that advance together:

- One. The runs go in turn, each as a loop that XLA compiles to one CPU kernel.
- A pool. Its lanes advance together for a short time, and those that have ended are refilled.
- All. This is the plain ``vmap``, for runs that end together, or that call the host together.

No more lanes advance together than fit in memory, or than ``batch_size`` allows. A paused run goes
on exactly as an unbroken one does, so the choice changes no run's steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.loop import loop
from jocfpa.loop.blocks import Batched, lanes_that_fit
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import while_loop
from jocfpa.numerics.ranking import feasible_value
from jocfpa.unstable import custom_vmap, has_automatic_axes, on_cpu, vary, varying_axes

REFILLS = 4  # a pool holds one run in this many, so that its last, emptying round matters little
CPU_POOL = (16, 256)  # the least and the most lanes: enough to fill a matrix product's tiles
ACCELERATOR_POOL = (4096, 8192)  # tuned on an H100; the last, slow runs pay for all its lanes
STEPS_BETWEEN_REFILLS = 16  # enough to pay for moving the states in and out
STEPS_IN_A_ROW = 4  # of one kind on an accelerator, while the lanes that need another kind wait
# These were tuned on two cores, with test functions, curve fits and ODEs.
LARGE_ARRAY = 8192  # numbers, from which XLA spreads a kernel over the cores
COSTLY, COSTLY_BESIDE_SEARCHES = 400, 2500  # an evaluation's work that outweighs a wide loop's own
WORTH_SPREADING = 2**16  # the work of all lanes' batches

Outcome = tuple[State, Array]  # and whether the run is unfinished


class Run(NamedTuple):
    task: Task
    state: State
    pause_at: Array


class Width(NamedTuple):
    """What one run's widest step evaluates."""

    points: int
    copies: int  # of the objective's arrays, for each point


def advance(task: Task, state: State, pause_at: Array) -> Any:
    """Run on to the end or to ``pause_at`` evaluations, and return the result."""
    steps = task.bind()
    width = Width(steps.widest, steps.copies)

    @jax.jit  # traced once, though the rule calls it again
    def alone(run: Run) -> Outcome:
        return loop.advance(run.task.bind(), run.state, run.pause_at)

    with_rule = custom_vmap(alone)

    @with_rule.def_vmap
    def _(size: int, batched: list[Run], run: Run) -> tuple[Outcome, Any]:
        runs = Batched(run, batched[0])
        lanes = size if has_automatic_axes(run) else lane_count(run.task, width, size)
        if lanes == 1:
            outcome = lax.map(lambda own: with_rule(runs.one(own)), runs.own)
        elif lanes < size and not run.task.ends_together:
            outcome = _pooled(partial(_until_refill, alone, width), runs, size, lanes)
        else:
            outcome = runs.map(alone, size, lanes)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return steps.result(*with_rule(Run(task, state, pause_at)))


def lane_count(task: Task, width: Width, size: int) -> int:
    """Choose how many of ``size`` runs advance together."""
    objective = task.problem.objective
    most = min(size, lanes_that_fit(objective, *width))
    if objective.program.batches_calls():
        return most
    spreads = task.ends_together and _gains_from_width(task, width.points, size)
    if objective.program.calls_back() or (objective.program.goes_in_turn() and not spreads):
        return 1
    least, largest = CPU_POOL if on_cpu() else ACCELERATOR_POOL
    return most if task.ends_together else min(max(least, size // REFILLS), largest, most)


def _gains_from_width(task: Task, points: int, size: int) -> bool:
    """Tell whether runs together fill the vector units and the cores better than runs in turn."""
    program = task.problem.objective.program
    dim, work = task.problem.space.layout.dim, program.work()
    if program.largest_array() >= LARGE_ARRAY:
        return False
    enough = size * points * work >= WORTH_SPREADING
    if task.solver.has_local_search:  # a lane then pays for the others' searches and matrices
        return enough and work >= COSTLY_BESIDE_SEARCHES + dim**2
    return (enough and work >= COSTLY) or points * dim >= LARGE_ARRAY


def _until_refill(alone: Callable[[Run], Outcome], width: Width, run: Run) -> Outcome:
    """Take a few steps.

    A step's time on a CPU follows its evaluations, so those are limited. On an accelerator it
    follows the kernel launches, so the steps are limited.
    """
    if not on_cpu():
        return loop.advance(run.task.bind(), run.state, run.pause_at, STEPS_IN_A_ROW)
    nfev, stride = run.state.clock.nfev, STEPS_BETWEEN_REFILLS * width.points
    return alone(run._replace(pause_at=nfev + jnp.minimum(run.pause_at - nfev, stride)))


def _pooled(advanced: Callable[[Run], Outcome], runs: Batched, size: int, lanes: int) -> Outcome:
    """Advance the first ``lanes`` waiting runs a little, until none waits."""

    def lane(own: dict[int, Array], state: State) -> tuple[Outcome, Array]:
        run = runs.one(own)
        state, unfinished = advanced(run._replace(state=state))
        unfinished &= feasible_value(state.best.score) > -jnp.inf
        return (state, unfinished), unfinished & (state.clock.nfev < run.pause_at)

    def turn(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        (states, _), waiting = carry
        (chosen,) = jnp.nonzero(waiting, size=lanes, fill_value=size)
        rows = jnp.where(chosen < size, chosen, chosen[0])
        new = jax.vmap(lane)(*jax.tree.map(lambda leaf: leaf[rows], (runs.own, states)))
        return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), carry, new)

    states = jax.vmap(lambda own: runs.one(own).state)(runs.own)
    everyone = vary(jnp.ones(size, bool), varying_axes(runs.leaves))
    return while_loop(lambda carry: carry[1].any(), turn, ((states, everyone), everyone))[0]
