"""The plainest solver: ask a method for points, evaluate them, and tell it their scores."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.objective import Answers
from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.solver import FINISHED, Steps
from jocfpa.loop.state import State
from jocfpa.loop.stopping import Stopping
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import feasible_value
from jocfpa.result import Result
from jocfpa.shapes import Count, Flag, Points, Scalar
from jocfpa.solvers.method import Algorithm, Method, View
from jocfpa.solvers.tolerance import Tolerance, tolerance_of
from jocfpa.stats.rounding import has_lost_numbers, with_verdict
from jocfpa.status import Status


class Search(Steps):
    """Its parts are the "method"'s state and, with ``tol``, the "first" random points' best value.

    ``AskTell`` calls ``ask`` and ``tell`` itself.
    """

    def __init__(
        self, problem: FlatProblem, stopping: Stopping, method: Method, algorithm: Algorithm
    ) -> None:
        super().__init__(problem, stopping)
        self.algorithm, self.least_budget, self.name = algorithm, method.least_budget, method.name
        self.steps = [partial(self.batch, phase) for phase in range(len(algorithm.phases))]
        self.widest = max(phase.size for phase in algorithm.phases)

    def first_parts(self, state: State) -> dict[str, Any]:
        method = self.algorithm.init(self.first_points(state.seed, self.least_budget))
        if self.stopping.tol is None:
            return {"method": method}
        return {"method": self.algorithm.with_tol(method), "first": state.best.score.value}

    def budget(self, state: State) -> Count:
        """Return the method's part of the budget."""
        return state.clock.max_evals

    def view(self, state: State) -> View:
        ranking = state.ranking
        return View(
            clock=state.clock,
            budget=self.budget(state),
            best=state.best if ranking is None else ranking.leader,
            draws=Draws(state.seed, state.clock.nit),
            tolerance=self.tolerance(state),
            seeks_least_violation=None if ranking is None else ranking.seeks_least_violation,
        )

    def tolerance(self, state: State) -> Tolerance | None:
        if (tol := self.stopping.tol) is None:
            return None
        return tolerance_of(tol, state.parts["first"], state.best.score.value, self.box.width)

    def next_step(self, state: State) -> Count:
        """Return the phase that is due, or ``FINISHED`` if the method's budget cannot hold it."""
        clock, phases, view = state.clock, self.algorithm.phases, self.view(state)
        phase = self.algorithm.next_phase(view)
        size = jnp.full_like(clock.nfev, phases[0].size)
        for index in range(1, len(phases)):
            size = jnp.where(phase == index, phases[index].size, size)
        evals_left = jnp.minimum(view.budget - clock.searched, clock.max_evals - clock.nfev)
        return jnp.where(size <= evals_left, phase, FINISHED)

    def reached_target(self, state: State) -> Flag:
        return super().reached_target(state) & self.algorithm.has_estimate(state.parts["method"])

    def converged(self, state: State) -> Flag:
        if self.stopping.tol is None:
            return jnp.zeros((), bool)
        settled = self.algorithm.converged(state.parts["method"], self.view(state))
        best = feasible_value(state.best.score)
        has_gained = best != state.parts["first"]  # or the run may have seen nothing but a plateau
        return settled & (self.stopping.tol > 0) & (best < jnp.inf) & has_gained

    def due(self, state: State) -> Count:
        over = self.reached_target(state) | self.converged(state)
        return jnp.where(over, FINISHED, self.next_step(state))

    def batch(self, phase: int, state: State) -> State:
        points, state = self.ask(state, phase)
        return self.tell(state, phase, points, self.evaluate(state, points))

    def ask(self, state: State, phase: int) -> tuple[Points, State]:
        points, method = self.algorithm.ask(state.parts["method"], self.view(state), phase)
        return points, state.with_parts(method=method)

    def tell(self, state: State, phase: int, points: Points, answers: Answers) -> State:
        view = self.view(state)
        state, batch = self.record(state, points, answers, len(points))
        method = self.algorithm.tell(state.parts["method"], view, phase, batch)
        if self.stopping.tol is not None:
            state = state.with_parts(first=self.first_value(state, batch.score.value))
        clock = state.clock._replace(
            searched=state.clock.searched + len(points),
            nit=state.clock.nit + int(self.algorithm.phases[phase].is_generation),
            last_phase=jnp.int32(phase),
        )
        best = self.algorithm.recommendation(method) or state.best
        return state._replace(clock=clock, best=best).with_parts(method=method)

    def tell_unasked(self, state: State, points: Points, answers: Answers) -> State:
        """Count a batch that the method has not asked for, and keep its best."""
        state, _ = self.record(state, points, answers, len(points))
        clock = state.clock._replace(searched=state.clock.nfev, nit=state.clock.nit + 1)
        return state._replace(clock=clock)

    def first_value(self, state: State, values: Array) -> Scalar:
        """Return the best value among the run's first random points, given a batch's values."""
        first, searched, given = state.parts["first"], state.clock.searched, self.problem.given
        if (opening := self.algorithm.opening) <= len(values):
            return jnp.where(first == jnp.inf, values[min(given, len(values) - 1) :].min(), first)
        rows = searched + jnp.arange(len(values), dtype=searched.dtype)
        drawn = jnp.where(rows >= min(given, opening - 1), values, jnp.inf)
        counts = (first == jnp.inf) | (searched < opening)
        return jnp.where(counts, jnp.minimum(first, drawn.min()), first)

    def result(self, state: State, unfinished: Flag) -> Result:
        endings = {Status.CONVERGED: self.converged(state), Status.PAUSED: unfinished}
        return self.described(state, endings)

    def described(self, state: State, endings: dict[Status, Flag]) -> Result:
        result = self.summary(state, endings, self.algorithm.population(state.parts["method"]))
        result = with_verdict(result, Status.ROUNDED, has_lost_numbers(self.problem))
        return dataclasses.replace(result, method=self.name)
