"""What the loop asks of a run, and the plainest one: a method's batches and nothing else."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.loop.state import State
from jocfpa.loop.summary import Verdicts, summarize
from jocfpa.problem.objective import Answers, Objective
from jocfpa.problem.problem import Plan, Request
from jocfpa.result import Result
from jocfpa.solvers.search import FINISHED, Search, Traits


class Engine(Protocol):
    """A run as pure functions of its state. Build it outside of loops."""

    search: Search
    objective: Objective
    steps: list[Callable[[State], State]]  # each is compiled once
    widest: int  # the most points that one step evaluates

    def start(self, request: Request) -> State:
        """Return the state before any evaluation."""

    def due(self, state: State) -> Array:
        """Return which of the steps comes next, or ``FINISHED``."""

    def result(self, state: State, unfinished: Array) -> Result:
        """Describe a state in the user's terms."""


class Searching:
    """Ask, evaluate, tell."""

    def __init__(
        self, plan: Plan, objective: Objective, given: int, polished: bool = False
    ) -> None:
        options = objective.options
        traits = Traits(objective.dtype, objective.sides, options.stochastic, polished, options.fit)
        self.search, self.objective = Search(plan, traits, given), objective
        phases = self.search.algorithm.phases
        self.steps: list[Callable[[State], State]] = [
            partial(self.batch, phase) for phase in range(len(phases))
        ]
        self.widest = max((phase.size for phase in phases), default=1)

    def start(self, request: Request) -> State:
        return self.search.start(request)

    def budget(self, state: State) -> Array:
        """Return the method's part of the budget."""
        return state.clock.max_evals

    def next_step(self, state: State) -> Array:
        return self.search.next_phase(state, self.budget(state))

    def due(self, state: State) -> Array:
        over = self.search.reached_target(state) | self.search.converged(state)
        return jnp.where(over, FINISHED, self.next_step(state))

    def result(self, state: State, unfinished: Array) -> Result:
        return summarize(self.search, state, Verdicts(unfinished, self.search.converged(state)))

    def words(self, seed: Array, serial: Array) -> Array | None:
        """Return the key of a run's ``serial``-th evaluation, if the objective takes one."""
        if not self.objective.options.stochastic:
            return None
        key = jax.random.wrap_key_data(~seed, impl="threefry2x32")
        return jax.random.key_data(jax.random.fold_in(key, serial.astype(jnp.uint32)))

    def batch(self, phase: int, state: State) -> State:
        budget, size = self.budget(state), self.objective.options.batch_size
        points, state = self.search.ask(state, budget, phase)
        serials = state.clock.nfev + lax.iota(state.clock.nfev.dtype, len(points))

        def evaluate(row: tuple[Array, Array]) -> Answers:
            return self.objective.answers(row[0], self.words(state.seed, row[1]))

        rows = self.search.plan.space.decode(points), serials
        answers = (
            jax.vmap(evaluate)(rows) if size is None else lax.map(evaluate, rows, batch_size=size)
        )
        return self.search.tell(state, budget, phase, points, answers)
