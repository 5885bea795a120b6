"""The steps of a run, shared by the compiled loop and ``AskTell``: start, propose, absorb."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa import methods
from jocfpa.methods.base import Clock, View
from jocfpa.objective import Goal
from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import (
    Score,
    Scored,
    best_of,
    better,
    choose,
    feasible_value,
    unscored,
)
from jocfpa.space import Space

FINISHED = -1  # in place of a phase


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What to search and how, apart from the objective."""

    space: Space
    method: methods.Method
    goal: Goal
    valid: Array  # whether the traced input passed its checks
    history: int = dataclasses.field(metadata={"static": True})


class State(NamedTuple):
    """All that a run needs to go on. Checkpoints store its leaves under their field names."""

    clock: Clock
    seed: Array  # (2,) uint32
    best: Scored  # a point of the box
    history: Array
    method: Any
    space: Space  # kept with the sign, to refuse going on with another problem
    sign: Array


class Search:
    """A plan's steps. Build it outside of loops: it computes what they keep constant."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.box = plan.space.box()
        self.algorithm = methods.bind(plan.method, self.box)

    def start(self, key: Array, x0: Array | None, max_evals: Array, like: Score) -> State:
        """Return the state before any evaluation. ``like`` gives the scores' types."""
        plan, seed = self.plan, seed_of(key)
        draws = Draws(seed, jnp.int32(-1))
        points = self.box.at(draws.uniform(0, (plan.method.pop_size, self.box.dim)))
        if x0 is not None:
            points = points.at[: len(x0)].set(self.box.clip(plan.space.encode(x0)))
        zero = jnp.zeros_like(max_evals)
        return State(
            clock=Clock(max_evals, zero, zero, zero, jnp.int32(0)),
            seed=seed,
            best=Scored(points[0], unscored(like)),
            history=unscored(like, (plan.history,)).value,
            method=self.algorithm.start(points, like, draws),
            space=plan.space,
            sign=plan.goal.sign,
        )

    def view(self, state: State, budget: Array) -> View:
        return View(state.clock, budget, state.best, Draws(state.seed, state.clock.nit))

    def next_phase(self, state: State, budget: Array) -> Array:
        """Return the phase that is due, or ``FINISHED`` if the method's budget cannot hold it."""
        clock = state.clock
        phase = self.algorithm.next_phase(self.view(state, budget))
        sizes = np.array([phase.size for phase in self.algorithm.phases], clock.nfev.dtype)
        room = jnp.minimum(budget - clock.searched, clock.max_evals - clock.nfev)
        return jnp.where(jnp.asarray(sizes)[phase] <= room, phase, FINISHED)

    def reached_target(self, state: State) -> Array | bool:
        goal = self.plan.goal
        if goal.target is None:
            return False
        value = feasible_value(state.best.score)
        return (value <= (goal.sign * goal.target).astype(value.dtype)) & (value < jnp.inf)

    def propose(
        self, state: State, budget: Array, index: int
    ) -> tuple[Array, Callable[[Scored], State]]:
        """Return a phase's points, and the function that takes them back with their scores."""
        phase = self.algorithm.phases[index]
        points, absorb_batch = phase.propose(state.method, self.view(state, budget))

        def absorb(batch: Scored) -> State:
            leader = best_of(batch)
            after = record(state, leader, phase.size)
            clock = after.clock._replace(
                searched=state.clock.searched + phase.size,
                nit=state.clock.nit + int(phase.is_generation),
                last_phase=jnp.int32(index),
            )
            improved = better(leader.score, state.best.score)
            return after._replace(clock=clock, method=absorb_batch(batch, improved))

        return points, absorb


def record(state: State, leader: Scored, count: int) -> State:
    """Count evaluations, of which ``leader`` was the best."""
    best = choose(better(leader.score, state.best.score), leader, state.best)
    clock = state.clock._replace(nfev=state.clock.nfev + count)
    history = state.history
    if len(history):
        ahead = history_marks(clock.max_evals, len(history)) >= clock.nfev
        history = jnp.where(ahead | (state.clock.nfev == 0), feasible_value(best.score), history)
    return state._replace(clock=clock, best=best, history=history)


def with_budget(state: State, max_evals: Array) -> State:
    """Give a run a new budget, moving its history to the new marks."""
    history = state.history
    if len(history):
        old, new = (history_marks(n, len(history)) for n in (state.clock.max_evals, max_evals))
        moved = history[jnp.maximum(jnp.searchsorted(old, new, side="right") - 1, 0)]
        history = jnp.where(new >= state.clock.nfev, feasible_value(state.best.score), moved)
    return state._replace(clock=state.clock._replace(max_evals=max_evals), history=history)


def history_marks(max_evals: Array, count: int) -> Array:
    """Return ``count`` evenly spaced numbers of evaluations, the last of which is the budget."""
    k = np.arange(1, count + 1, dtype=max_evals.dtype)
    whole, rest = max_evals // count, max_evals % count  # apart, so that nothing overflows
    return whole * k + rest * k // count


def seed_of(key: Array) -> Array:
    """Reduce an int, a legacy key or a typed key of any kind to two words."""
    if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key, impl="threefry2x32")
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    seed = jnp.zeros(2, jnp.uint32)
    for start in range(0, len(key), 2):
        seed = seed * np.uint32(747796405) + jnp.resize(key[start : start + 2], (2,))
    return seed
