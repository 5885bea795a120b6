"""The polish: stretches of descent with JAX's derivatives, between the search's batches.

Stretches have set lengths, so that vmapped seeds stay in step. A descent that is stuck gives way
to one from another point, and any descent to one from a better point that the search has found.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.descents.base import GIVE_UP
from jocfpa.descents.optax_descent import OptaxDescent
from jocfpa.driver.search import Search
from jocfpa.driver.state import State
from jocfpa.inputs.objective import Objective
from jocfpa.methods.adaptive.local import descent_for
from jocfpa.methods.base import Clock
from jocfpa.operators.agreement import Agreement
from jocfpa.operators.catfish import HOPELESS
from jocfpa.operators.ranking import Score, better, choose, feasible_value
from jocfpa.polish.probes import Prober, Reading
from jocfpa.polish.starts import Start, next_start

SHARE = 5  # one evaluation in this many is the polish's, beside the paper's method


class PolishState(NamedTuple):
    descent: Any
    steps: Array  # of this descent; −1 once it is stuck
    independent: Array  # whether it began away from the best point
    known: Score  # the run's best, as of the last step
    at_best: Reading | None = None  # for a fit's errors
    agreement: Agreement | None = None  # for its `tol`


class Polish:
    PATIENCE = 1 / 5  # with a descent that lags behind the best, relative to a population's

    def __init__(
        self, search: Search, objective: Objective, words: Callable[[Array, Array], Array | None]
    ) -> None:
        self.search, self.objective, self.words = search, objective, words
        self.setup, self.prober = search.setup, Prober(search, objective)
        self.cost, self.descent = self.prober.cost, self.chosen_descent()
        self.leads = search.plan.method.descends  # it stands in for the method's local search
        self.restarts = search.fit or self.setup.sides > 0  # many starts pay on these

    def chosen_descent(self) -> Any:
        optimizer, setup = self.objective.options.polish, self.setup
        return descent_for(setup) if isinstance(optimizer, bool) else OptaxDescent(optimizer, setup)

    def init(self) -> PolishState:
        origin, no = jnp.zeros_like(self.setup.box.lower[0]), jnp.zeros((), bool)
        return PolishState(
            self.descent.start(origin, origin), jnp.int32(-1), no, self.setup.unscored()
        )

    def allowance(self, clock: Clock) -> Array:
        """Return the part of the budget that the method must leave."""
        spare = clock.max_evals - self.search.plan.method.least_budget
        if self.leads:  # what is spent, and one last look at the best point
            return clock.nfev - clock.searched + jnp.minimum(self.cost, spare)
        return jnp.minimum(clock.max_evals // SHARE, spare)

    def due(self, clock: Clock, search_is_over: Array) -> Array:
        spent, dim = clock.nfev - clock.searched, self.setup.box.dim
        if self.leads:
            length: Any = self.cost * (100 + 20 * dim)
            rate = 4 * self.cost if self.search.fit else 1
            earned = spent // rate < (
                clock.searched if self.restarts else clock.searched // (SHARE - 1)
            )
        else:
            length = jnp.clip(self.allowance(clock), 1, 500 + 50 * dim)
            earned = spent + length <= clock.searched // (SHARE - 1)
            earned &= spent + 2 * length <= self.allowance(clock)  # leave one for the end
        fits = clock.nfev + self.cost <= clock.max_evals
        return fits & (search_is_over | earned | (spent % length != 0))

    def step(self, state: State) -> State:
        """Evaluate one point with its derivatives."""
        old: PolishState = state.polish
        overtaken = better(state.best.score, old.known)
        anew = overtaken | (old.steps < 0)
        point, scale, independent = self.start(state, overtaken)
        descent = choose(anew, self.descent.start(point, scale), old.descent)
        independent = jnp.where(anew, independent, old.independent)

        words = self.words(state.seed, state.clock.nfev)
        reading = self.prober.read(descent.trial, getattr(descent, "scale", scale), words)
        answers = jax.tree.map(lambda leaf: leaf[None], reading.answers)
        state, _ = self.search.record(state, descent.trial[None], answers, self.cost)
        descent = self.descend(descent, reading)

        steps, best = jnp.where(anew, 1, old.steps + 1), feasible_value(state.best.score)
        hopeless = self.PATIENCE * descent.pace < HOPELESS * (descent.value - best)
        # A long descent goes on only while it holds the best point. Where many starts pay, even
        # that one gives way in the end, since it may creep for ever.
        long = 100 + 20 * self.setup.box.dim
        tired = (steps > long) & (~(descent.value <= best) | (self.restarts & (steps > 2 * long)))
        steps = jnp.where((descent.failures >= GIVE_UP) | hopeless | tired, -1, steps)
        new = PolishState(descent, steps, independent, state.best.score, old.at_best, old.agreement)
        return state._replace(polish=self.reviewed(new, state, reading))

    def start(self, state: State, overtaken: Array) -> Start:
        return next_start(self.search, state, overtaken, self.restarts)

    def descend(self, descent: Any, reading: Reading) -> Any:
        return self.descent.step(descent, reading.probe)

    def reviewed(self, new: PolishState, state: State, reading: Reading) -> PolishState:
        """Let a fit take its notes."""
        return new
