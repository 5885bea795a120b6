"""The polish: stretches of descent with JAX's derivatives, between the search's batches.

Stretches have set lengths, so that vmapped seeds stay in step. A descent that is stuck gives way
to one from another point, and any descent to one from a better point that the search has found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.local.base import GIVE_UP
from jocfpa.local.gradients import Prober
from jocfpa.local.optax_solver import OptaxDescent
from jocfpa.loop.solver import Searching
from jocfpa.loop.state import State
from jocfpa.numerics.ranking import Score, better, choose, feasible_value
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan, Request
from jocfpa.solvers.adaptive.local import descent_for
from jocfpa.solvers.method import Clock
from jocfpa.solvers.multistart import next_start
from jocfpa.solvers.ocfpa.catfish import HOPELESS
from jocfpa.solvers.search import FINISHED

# These were tuned on BBOB and CEC 2006.
PATIENCE = 1 / 5  # with a descent that lags behind the best, relative to a population's
SHARE = 5  # one evaluation in this many is the polish's, beside the paper's method


class PolishState(NamedTuple):
    descent: Any
    steps: Array  # of this descent; −1 once it is stuck
    known: Score  # the run's best, as of the last step


class Polished(Searching):
    def __init__(self, plan: Plan, objective: Objective, given: int) -> None:
        super().__init__(plan, objective, given, polished=True)
        self.setup, self.prober = self.search.setup, Prober(self.search, objective)
        optimizer, setup = objective.options.polish, self.setup
        self.descent = descent_for(setup) if optimizer is True else OptaxDescent(optimizer, setup)
        self.leads = plan.method.descends  # it stands in for the method's local search
        self.restarts = setup.sides > 0  # many starts pay under constraints
        self.long = 100 + 20 * setup.box.dim  # steps, in which BFGS has usually converged
        self.steps.append(self.descend)

    def start(self, request: Request) -> State:
        origin = jnp.zeros_like(self.setup.box.lower[0])
        descent = self.descent.start(origin, origin)
        polish = PolishState(descent, jnp.int32(-1), self.setup.unscored())
        return super().start(request)._replace(polish=polish)

    def allowance(self, clock: Clock) -> Array:
        """Return the part of the budget that the method must leave."""
        spare = clock.max_evals - self.search.plan.method.least_budget
        if self.leads:  # what is spent, and one last look at the best point
            return clock.nfev - clock.searched + jnp.minimum(1, spare)
        return jnp.minimum(clock.max_evals // SHARE, spare)

    def budget(self, state: State) -> Array:
        return state.clock.max_evals - self.allowance(state.clock)

    def next_step(self, state: State) -> Array:
        clock, phase = state.clock, super().next_step(state)
        spent, share = clock.nfev - clock.searched, clock.searched // (SHARE - 1)
        if self.leads:
            length: Any = self.long
            earned = spent < (clock.searched if self.restarts else share)
        else:
            length = jnp.clip(self.allowance(clock), 1, 500 + 50 * self.setup.box.dim)
            earned = spent + length <= share
            earned &= spent + 2 * length <= self.allowance(clock)  # leave one for the end
        descends = (phase == FINISHED) | earned | (spent % length != 0)
        return jnp.where(descends & (clock.nfev < clock.max_evals), len(self.steps) - 1, phase)

    def descend(self, state: State) -> State:
        """Evaluate one point with its derivatives."""
        old: PolishState = state.polish
        overtaken = better(state.best.score, old.known)
        anew = overtaken | (old.steps < 0)
        point, scale = next_start(self.search, state, overtaken, self.restarts)
        descent = choose(anew, self.descent.start(point, scale), old.descent)

        answers, probe = self.prober.read(descent.trial, self.words(state.seed, state.clock.nfev))
        answers = jax.tree.map(lambda leaf: leaf[None], answers)
        state, _ = self.search.record(state, descent.trial[None], answers, 1)
        descent = self.descent.step(descent, probe)

        steps, best = jnp.where(anew, 1, old.steps + 1), feasible_value(state.best.score)
        hopeless = PATIENCE * descent.pace < HOPELESS * (descent.value - best)
        # A long descent goes on only while it holds the best point. Where many starts pay, even
        # that one gives way in the end, since it may creep for ever.
        overdue = ~(descent.value <= best) | (self.restarts & (steps > 2 * self.long))
        ended = (descent.failures >= GIVE_UP) | hopeless | ((steps > self.long) & overdue)
        polish = PolishState(descent, jnp.where(ended, -1, steps), state.best.score)
        return state._replace(polish=polish)
