"""Audits beside a method that knows nothing of noise, such as the paper's.

The method runs as it is, on nine tenths of the budget, and is led by its luckiest draw. The run's
answer is that of the latest audit. One comes whenever the run has doubled, and one at its end.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from jocfpa.inputs.objective import Answers
from jocfpa.loop.scoring import score_of
from jocfpa.loop.solver import FINISHED, Steps
from jocfpa.loop.state import State
from jocfpa.loop.stopping import Stopping
from jocfpa.numerics.ranking import Scored, choose
from jocfpa.result import Result
from jocfpa.shapes import Count, Flag, Points
from jocfpa.solvers.audit import Audits, no_audits
from jocfpa.solvers.method import audit_batch
from jocfpa.solvers.search import Search
from jocfpa.status import Status

SHARE = 10  # one evaluation in this many is the audits'; the last audit has at least half of those


class AuditPart(NamedTuple):
    luckiest: Scored  # the best point, as the method sees it
    spent: Count  # by the audits
    audited_at: Count  # the evaluations of the method and any polish, before the last audit
    audits: Audits


class Audited(Steps):
    def __init__(self, search: Search, stopping: Stopping, averages: bool) -> None:
        """``search`` has no target, which a lucky draw would reach.

        With ``averages``, the mean of the population is a candidate too.
        """
        super().__init__(search.problem, stopping)
        self.search, self.averages, self.widest = search, averages, search.widest
        self.rows, self.phase = audit_batch(search.least_budget), len(search.steps)
        self.steps = [*(partial(self.own_step, step) for step in search.steps), self.audit]

    def first_parts(self, state: State) -> dict[str, Any]:
        zero = state.clock.nfev
        part = AuditPart(state.best, spent=zero, audited_at=zero, audits=no_audits(state.best))
        return self.search.first_parts(state) | {"audit": part}

    def from_best_point(self, state: State) -> State:
        return state.with_parts(audit=state.parts["audit"]._replace(luckiest=state.best))

    def allowance(self, state: State) -> Count:
        budget = state.clock.max_evals
        wanted = jnp.maximum(budget // SHARE, 2 * self.rows)
        return jnp.minimum(wanted, budget - self.search.least_budget)

    def own_state(self, state: State) -> State:
        """Return the state as the search sees it, which is without the audits."""
        part, clock = state.parts["audit"], state.clock
        budget = clock.max_evals - jnp.maximum(self.allowance(state), part.spent)
        clock = clock._replace(nfev=clock.nfev - part.spent, max_evals=budget)
        return state._replace(clock=clock, best=part.luckiest)

    def own_step(self, step: Callable[[State], State], state: State) -> State:
        """Take one of the search's steps."""
        own, part = step(self.own_state(state)), state.parts["audit"]
        clock = own.clock._replace(
            nfev=own.clock.nfev + part.spent, max_evals=state.clock.max_evals
        )
        is_audited = (part.audits.length > 0) & ~self.unbounded(own)
        best = choose(is_audited, part.audits.answer, own.best)
        return own._replace(clock=clock, best=best).with_parts(
            audit=part._replace(luckiest=own.best)
        )

    def planned(self, state: State) -> Audits:
        """Return the audits, with a new one begun if it is due."""
        part, own, clock = state.parts["audit"], self.own_state(state), state.clock
        own_evals, is_last = own.clock.nfev, self.search.due(own) == FINISHED
        # The runs before the audits add up to twice the latest, so each audit has a quarter share.
        draws = own_evals // jnp.where(is_last, SHARE, 4 * SHARE)
        length = jnp.clip(draws // (2 * self.rows), 1, 2**29).astype(jnp.int32)
        room = jnp.where(
            is_last, clock.max_evals - clock.nfev, self.allowance(state) // 2 - part.spent
        )
        batches = jnp.clip(room // self.rows, 0, 2**30).astype(jnp.int32)
        due = (own_evals > part.audited_at) & (
            is_last | (own_evals // 2 >= part.audited_at) & (batches > 1)
        )
        return choose(
            due & (part.audits.left == 0), part.audits.begun(length, batches), part.audits
        )

    def reached_target(self, state: State) -> Flag:
        return super().reached_target(state) & state.parts["audit"].audits.has_estimate

    def due(self, state: State) -> Count:
        own = self.search.due(self.own_state(state))
        due = jnp.where(self.planned(state).left > 0, self.phase, own)
        return jnp.where(self.reached_target(state), FINISHED, due)

    def candidates(self, state: State) -> Points:
        part = state.parts["audit"]
        average = luckiest = part.luckiest.point
        if self.averages:
            population = self.search.algorithm.population(state.parts["method"])
            average = self.box.clip(population.mean(axis=0))
        return part.audits.candidates(average, luckiest)

    def audit(self, state: State) -> State:
        points, state = self.ask(state, self.phase)
        # Its keys are numbered down from −1, and so differ from those of the search.
        clock = state.clock._replace(nfev=-state.parts["audit"].spent - self.rows)
        return self.tell(
            state, self.phase, points, self.evaluate(state._replace(clock=clock), points)
        )

    def ask(self, state: State, phase: int) -> tuple[Points, State]:
        if phase == self.phase:
            return self.candidates(state)[self.planned(state).turns(self.rows)], state
        points, own = self.search.ask(self.own_state(state), phase)
        return points, state._replace(parts=own.parts)

    def tell(self, state: State, phase: int, points: Points, answers: Answers) -> State:
        if phase != self.phase:
            return self.own_step(lambda own: self.search.tell(own, phase, points, answers), state)
        part, drawn = state.parts["audit"], score_of(self.problem, points, answers)[0]
        audits = self.planned(state).after(self.candidates(state), drawn, None)
        part = AuditPart(
            part.luckiest, part.spent + self.rows, state.clock.nfev - part.spent, audits
        )
        clock = state.clock._replace(nfev=state.clock.nfev + self.rows)
        best = choose(audits.left == 0, audits.answer, state.best)
        return state._replace(clock=clock, best=best).with_parts(audit=part)

    def tell_unasked(self, state: State, points: Points, answers: Answers) -> State:
        return self.own_step(lambda own: self.search.tell_unasked(own, points, answers), state)

    def result(self, state: State, unfinished: Flag) -> Result:
        endings = {
            Status.TARGET_REACHED: self.reached_target(state),
            Status.CONVERGED: self.search.converged(self.own_state(state)) & ~unfinished,
            Status.PAUSED: unfinished,
        }
        return self.search.described(state, endings)
