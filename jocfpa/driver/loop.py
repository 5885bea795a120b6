"""The compiled loop: run a search on a JAX objective until it ends or pauses."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.driver import history
from jocfpa.driver.identity import stamp_of
from jocfpa.driver.search import FINISHED, Search, Traits
from jocfpa.driver.state import State, taken_up
from jocfpa.driver.summary import Verdicts, summarize
from jocfpa.fitting.engine import Fitting
from jocfpa.inputs.objective import Answers, Objective
from jocfpa.inputs.request import Plan, Request
from jocfpa.operators.control import any_lane, repeat, when
from jocfpa.polish.engine import Polish
from jocfpa.result import Result
from jocfpa.unstable import vary, varying_axes


class Carry(NamedTuple):
    state: State
    phase: Array  # which step comes next


class Loop:
    """A search together with the objective that scores its points."""

    def __init__(self, plan: Plan, objective: Objective, given: int) -> None:
        options = objective.options
        polished = options.fit or options.polish is not False
        traits = Traits(objective.dtype, objective.sides, options.stochastic, polished, options.fit)
        self.search, self.objective = Search(plan, traits, given), objective
        phases = range(len(self.search.algorithm.phases))
        self.steps: list[Callable[[State], State]] = [partial(self.step, i) for i in phases]
        self.polish: Polish | None = None
        if polished and self.search.algorithm.takes_polish:
            self.polish = (Fitting if options.fit else Polish)(self.search, objective, self.words)
            self.steps.append(self.polish.step)

    def begin(self, request: Request) -> State:
        """Start a run, or take up the one in the request."""
        state = self.search.start(request)._replace(stamp=stamp_of(self.objective))
        if self.polish:
            state = state._replace(polish=self.polish.init())
        if request.state is None:
            return state
        state = taken_up(request.state, state)._replace(stamp=state.stamp)
        return history.with_budget(state, request.max_evals)

    def budget(self, state: State) -> Array:
        """Return the method's part of the budget."""
        clock = state.clock
        return clock.max_evals - (self.polish.allowance(clock) if self.polish else 0)

    def converged(self, state: State) -> Array:
        if isinstance(self.polish, Fitting):
            return self.polish.converged(state)
        return self.search.converged(state)

    def due(self, state: State) -> Array:
        """Return which of the steps comes next, or ``FINISHED``."""
        search, polish = self.search, self.polish
        phase = search.next_phase(state, self.budget(state))
        if polish:
            phase = jnp.where(
                polish.due(state.clock, phase == FINISHED), len(self.steps) - 1, phase
            )
        last: Array | int = FINISHED
        if isinstance(polish, Fitting):
            last = jnp.where(polish.owes_jacobian(state), len(self.steps) - 1, FINISHED)
            phase = jnp.where(polish.futile(state), FINISHED, phase)
        phase = jnp.where(search.reached_target(state) | self.converged(state), last, phase)
        # Asked of all lanes at once, which keeps them in step.
        return jnp.where(search.plan.valid & any_lane(~search.unbounded(state)), phase, FINISHED)

    def words(self, seed: Array, serial: Array) -> Array | None:
        """Return the key of a run's ``serial``-th evaluation, if the objective takes one."""
        if not self.objective.options.stochastic:
            return None
        key = jax.random.wrap_key_data(~seed, impl="threefry2x32")
        return jax.random.key_data(jax.random.fold_in(key, serial.astype(jnp.uint32)))

    def step(self, phase: int, state: State) -> State:
        """Ask, evaluate, tell."""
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

    def advance(self, state: State, pause_at: Array) -> Result:
        """Run until the end, or until ``pause_at`` evaluations are spent.

        Each step repeats in an inner loop for as long as it is due. A ``lax.cond`` in their
        place would evaluate every phase's batch at every step once the choice is vmapped.
        """

        def with_phase(state: State) -> Carry:
            paused = state.clock.nfev >= jnp.maximum(pause_at, 1)
            return Carry(state, jnp.where(paused, FINISHED, self.due(state)))

        def stint(index: int, both: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
            def step(carry: Carry) -> Carry:
                return with_phase(self.steps[index](carry.state))

            def with_history(both: tuple[Carry, Array]) -> tuple[Carry, Array]:
                carry = when(both[0].phase == index, step, both[0])
                return carry, history.noted(both[1], carry.state)

            carry, marks = both
            if marks is None:
                return repeat(lambda carry: carry.phase == index, step, carry), None
            # Masking finished lanes copies the whole carry, so the history stays outside it.
            return repeat(lambda b: any_lane(b[0].phase == index), with_history, (carry, marks))

        def cycle(both: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
            for index in range(len(self.steps)):
                both = stint(index, both)
            return both

        state = vary(
            state, varying_axes(state, self.objective.operands, self.search.plan, pause_at)
        )
        marks = history.opened(state) if len(state.history) else None
        both = with_phase(state._replace(history=state.history[:0])), marks
        if len(self.steps) == 1:
            both = cycle(both)
        else:
            both = repeat(lambda both: any_lane(both[0].phase != FINISHED), cycle, both)
        (state, _), marks = both
        if marks is not None:
            state = state._replace(history=history.closed(marks))
        verdicts = Verdicts(self.due(state) != FINISHED, self.converged(state))
        result = summarize(self.search, state, verdicts)
        return self.polish.with_errors(result) if isinstance(self.polish, Fitting) else result
