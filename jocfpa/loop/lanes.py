"""What ``vmap`` does to the loop. docs/many-runs.md gives the rule for users.

Left to itself, ``vmap`` makes each run pay for every branch that any run is in, and wait for the
slowest. So the loop has a batching rule of its own, which picks a number of lanes:

- One. The runs go in turn, each as a loop that XLA compiles to one CPU kernel.
- A pool. Its lanes advance together for a short time, and those that have ended are refilled.
- All. This is the plain ``vmap``, for runs that end together, or that call the host together.

A paused run goes on exactly as an unbroken one does, so the choice changes no run's steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.loop import loop
from jocfpa.loop.solver import Engine
from jocfpa.loop.state import State
from jocfpa.numerics.control import repeat
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan
from jocfpa.problem.program import Program
from jocfpa.unstable import custom_vmap, has_automatic_axes, sequential_vmap, vary, varying_axes

REFILLS = 4  # a pool holds one run in this many, so that its last, emptying round matters little
CPU_POOL = (16, 256)  # the least and the most lanes: enough to fill a matrix product's tiles
ACCELERATOR_POOL = (4096, 2**20)  # a guess at what fills one, not a measurement
STEPS_BETWEEN_REFILLS = 16  # enough to pay for moving the states in and out
# These were tuned on two cores, with test functions, curve fits and ODEs.
LARGE_ARRAY = 8192  # numbers, from which XLA spreads a kernel over the cores
COSTLY, COSTLY_BESIDE_SEARCHES = 400, 2500  # an evaluation's work that outweighs a wide loop's own
WORTH_SPREADING = 2**16  # the work of all lanes' batches

Build = Callable[[Plan, Objective, int], Engine]
Outcome = tuple[State, Array]  # and whether the run is unfinished


class Job(NamedTuple):
    plan: Plan
    objective: Objective
    state: State
    pause_at: Array


def advance(build: Build, job: Job) -> Outcome:
    """``loop.advance``, with the batching rule."""

    @jax.jit  # traced once, though the rule calls it again
    def alone(job: Job) -> Outcome:
        engine = build(job.plan, job.objective, len(job.state.x0))
        return loop.advance(engine, job.state, job.pause_at)

    run = custom_vmap(alone)

    @run.def_vmap
    def _(size: int, batched: list[Job], job: Job) -> tuple[Outcome, Any]:
        runs = Runs(job, batched[0], size)
        widest = runs.widest(build)
        width = lane_count(job, widest, size)
        if width == 1:
            outcome = lax.map(lambda own: run(runs.job(own)), runs.own)
        elif width < size:
            outcome = runs.pooled(alone, width, STEPS_BETWEEN_REFILLS * widest)
        else:
            outcome = jax.vmap(lambda own: alone(runs.job(own)))(runs.own)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return run(job)


def in_turn_if_faster(function: Callable[..., Any], objective: Objective) -> Callable[..., Any]:
    """Give other loops over the objective one lane or all. They must close over no traced value."""

    def chosen(*inputs: Any) -> Any:
        alone = goes_in_turn(objective.program) and not has_automatic_axes(inputs)
        return (sequential_vmap(function) if alone else function)(*inputs)

    return chosen


def goes_in_turn(program: Program) -> bool:
    """Tell whether runs gain nothing from advancing together, but for the use of more cores."""
    if program.calls_back():
        return not program.batches_calls()
    return jax.default_backend() == "cpu" and not program.gains_from_batching()


def _gains_from_cores(plan: Plan, program: Program, widest: int, size: int) -> bool:
    """Runs in turn share one core, unless their arrays are large. Tell whether that is a loss."""
    dim, work = plan.space.layout.dim, program.work()
    if program.largest_array() >= LARGE_ARRAY:
        return False
    enough = size * widest * work >= WORTH_SPREADING
    if plan.method.descends:  # a lane then pays for the others' searches, and their matrices
        return enough and work >= COSTLY_BESIDE_SEARCHES + dim**2
    return (enough and work >= COSTLY) or widest * dim >= LARGE_ARRAY


def lane_count(job: Job, widest: int, size: int) -> int:
    """Choose how many of ``size`` runs advance together."""
    plan, program, on_cpu = job.plan, job.objective.program, jax.default_backend() == "cpu"
    if program.batches_calls() or has_automatic_axes(job):
        return size
    end_together = plan.goal.target is None and plan.goal.tol is None
    spreads = end_together and _gains_from_cores(plan, program, widest, size)
    if program.calls_back() or (goes_in_turn(program) and not spreads):
        return 1
    least, most = CPU_POOL if on_cpu else ACCELERATOR_POOL
    return size if end_together else min(max(least, size // REFILLS), most, size)


class Runs:
    """A batch of jobs: the leaves that are each run's ``own``, and those that all share."""

    def __init__(self, job: Job, batched: Job, size: int) -> None:
        self.leaves, self.treedef = jax.tree.flatten(job)
        self.own = {i: self.leaves[i] for i, b in enumerate(jax.tree.leaves(batched)) if b}
        self.size = size

    def job(self, own: dict[int, Array]) -> Job:
        leaves = (own.get(i, leaf) for i, leaf in enumerate(self.leaves))
        return jax.tree.unflatten(self.treedef, leaves)

    def widest(self, build: Build) -> int:
        def batch(own: dict[int, Array]) -> Array:
            plan, objective, state, _ = self.job(own)
            return jnp.zeros(build(plan, objective, len(state.x0)).widest)

        return jax.eval_shape(jax.vmap(batch), self.own).shape[1]

    def pooled(self, alone: Callable[[Job], Outcome], width: int, stride: int) -> Outcome:
        """Advance the first ``width`` waiting runs by ``stride`` evaluations, until none waits."""

        def lane(own: dict[int, Array], state: State) -> tuple[Outcome, Array]:
            job = self.job(own)
            stop = state.clock.nfev + jnp.minimum(job.pause_at - state.clock.nfev, stride)
            state, unfinished = alone(job._replace(state=state, pause_at=stop))
            unfinished &= state.best.score.value > -jnp.inf
            return (state, unfinished), unfinished & (state.clock.nfev < job.pause_at)

        def turn(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
            (states, _), waiting = carry
            (chosen,) = jnp.nonzero(waiting, size=width, fill_value=self.size)
            rows = jnp.where(chosen < self.size, chosen, chosen[0])
            new = jax.vmap(lane)(*jax.tree.map(lambda leaf: leaf[rows], (self.own, states)))
            return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), carry, new)

        states = jax.vmap(lambda own: self.job(own).state)(self.own)
        everyone = vary(jnp.ones(self.size, bool), varying_axes(self.leaves))
        return repeat(lambda carry: carry[1].any(), turn, ((states, everyone), everyone))[0]
