"""The compiled loop: run a search on a JAX objective until it ends or pauses."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.objective import Objective
from jocfpa.operators.ranking import Score, Scored
from jocfpa.request import Request
from jocfpa.result import Result, summarize
from jocfpa.search import FINISHED, Plan, Search, State, with_budget


class Loop:
    """A search together with the objective that scores its points."""

    def __init__(self, plan: Plan, objective: Objective) -> None:
        self.search, self.objective = Search(plan), objective
        self.score = partial(objective.score, plan.space, plan.goal)
        self.polish = None
        phases = range(len(self.search.algorithm.phases))
        self.steps: list[Callable[[State], State]] = [partial(self.step, i) for i in phases]
        if objective.polish is not False:
            from jocfpa.gradients.polish import Polish  # Optax is slow to import

            self.polish = polish = Polish(self.search, objective.polish, self.score)
            self.steps.append(
                lambda state: polish.stretch(state, self.searching(state) == FINISHED)
            )

    def begin(self, request: Request) -> State:
        """Start a run, or take up the one in the request."""
        like = jax.eval_shape(
            self.score, request.plan.space.lower, jnp.zeros(2, jnp.uint32), request.max_evals
        )
        start = partial(self.search.start, request.key, request.x0, request.max_evals, like)
        if request.state is None:
            return start()
        if _shapes(request.state) != _shapes(jax.eval_shape(start)):
            raise ValueError(
                "`state` comes from a run with another `method`, `history`, constraints or "
                "precision. Pass the same ones as in the first run."
            )
        return with_budget(request.state, request.max_evals)

    def budget(self, state: State) -> Array:
        """Return the method's part of the budget."""
        clock = state.clock
        return clock.max_evals - (self.polish.allowance(clock) if self.polish else 0)

    def searching(self, state: State) -> Array:
        return self.search.next_phase(state, self.budget(state))

    def due(self, state: State) -> Array:
        """Return which of the steps comes next, or ``FINISHED``."""
        phase = self.searching(state)
        if self.polish:
            polishing = self.polish.due(state.clock, phase == FINISHED)
            phase = jnp.where(polishing, len(self.steps) - 1, phase)
        over = ~self.search.plan.valid | self.search.reached_target(state)
        return jnp.where(over, FINISHED, phase)

    def step(self, index: int, state: State) -> State:
        """Evaluate one batch."""
        points, absorb = self.search.propose(state, self.budget(state), index)
        serials = state.clock.nfev + lax.iota(state.clock.nfev.dtype, len(points))

        def score(point: Array, serial: Array) -> Score:
            return lax.stop_gradient(self.score(point, state.seed, serial))

        return absorb(Scored(points, self.objective.over_batch(score, points, serials)))

    def advance(self, state: State, pause_at: Array) -> Result:
        """Run until the end, or until ``pause_at`` evaluations are spent.

        Each phase repeats in an inner loop for as long as it is due. A ``lax.cond`` in their
        place would evaluate every phase's batch at every step once the choice is vmapped.
        """

        def with_phase(state: State) -> tuple[State, Array]:
            paused = state.clock.nfev >= jnp.maximum(pause_at, 1)
            return state, jnp.where(paused, FINISHED, self.due(state))

        def repeat(index: int, carry: tuple[State, Array]) -> tuple[State, Array]:
            return lax.while_loop(
                lambda carry: carry[1] == index,
                lambda carry: with_phase(self.steps[index](carry[0])),
                carry,
            )

        def cycle(carry: tuple[State, Array]) -> tuple[State, Array]:
            for index in range(len(self.steps)):
                carry = repeat(index, carry)
            return carry

        state, _ = lax.while_loop(lambda carry: carry[1] != FINISHED, cycle, with_phase(state))
        return summarize(self.search, state, self.due(state) != FINISHED)


def _shapes(state: State) -> object:
    leaves, treedef = jax.tree.flatten(state)
    return treedef, [(leaf.shape, leaf.dtype) for leaf in leaves]
