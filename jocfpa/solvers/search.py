"""The steps of a run, shared by the compiled loop and ``AskTell``: start, ask, tell, stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.loop.scoring import first_guide, score_of
from jocfpa.loop.state import Kind, State, seed_of
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import finite
from jocfpa.numerics.ranking import (
    Scored,
    best_index,
    best_of,
    better,
    choose,
    feasible_value,
    take,
    the_better,
)
from jocfpa.problem.objective import Answers
from jocfpa.problem.problem import Plan, Request
from jocfpa.problem.setup import Setup
from jocfpa.solvers.method import Batch, Clock, View

FINISHED = -1  # in place of a phase


class Traits(NamedTuple):
    """What a search must know of its objective."""

    dtype: Any
    sides: int
    noisy: bool
    polished: bool = False
    fit: bool = False


class Search:
    """A plan's steps. Build it outside of loops: it computes what they keep constant."""

    def __init__(self, plan: Plan, traits: Traits, given: int) -> None:
        self.plan, self.fit, self.box = plan, traits.fit, plan.space.box()
        stops = plan.goal.tol is not None
        opened = plan.space.opening is not None and (plan.space.opening.unit > 0).any()
        self.setup = Setup(self.box, plan.space.grid(), given, *traits[:4], stops, opened)
        self.algorithm = plan.method.bind(self.setup)

    def start(self, request: Request) -> State:
        """Return the state before any evaluation."""
        plan, setup, seed, x0 = self.plan, self.setup, seed_of(request.key), request.x0
        draws = Draws(seed, jnp.int32(-1))
        points = self.box.at(draws.uniform(0, (plan.method.least_budget, self.box.dim)))
        if len(x0):
            points = points.at[: len(x0)].set(self.box.clip(plan.space.encode(x0)))
        zero, nothing = jnp.zeros_like(request.max_evals), Scored(points[0], setup.unscored())
        return State(
            clock=Clock(request.max_evals, zero, zero, zero, jnp.int32(0)),
            seed=seed,
            best=nothing,
            history=setup.unscored((plan.history,)).value,
            method=self.algorithm.init(points),
            polish=None,
            fit=None,
            guide=first_guide(setup, nothing) if setup.sides else None,
            first=nothing.score.value if setup.stops else None,
            x0=x0,
            kind=Kind(type(plan.method).__name__, plan.method.pop_size, self.fit),
            space=plan.space,
            sign=plan.goal.sign,
            stamp=jnp.zeros(2, jnp.uint32),
        )

    def view(self, state: State, budget: Array) -> View:
        guide, draws = state.guide, Draws(state.seed, state.clock.nit)
        best, resigned = (state.best, None) if guide is None else (guide.leader, guide.resigned)
        return View(state.clock, budget, best, draws, self.margin(state), resigned)

    def margin(self, state: State) -> Array | None:
        """Turn ``tol`` into a difference of values: a share of the gain over random points."""
        if self.plan.goal.tol is None or state.first is None:
            return None
        best = state.best.score.value
        tol, eps = self.plan.goal.tol.astype(best.dtype), float(jnp.finfo(self.box.lower.dtype).eps)
        return finite(jnp.maximum(tol * jnp.abs(state.first - best), 32 * eps * jnp.abs(best)))

    def next_phase(self, state: State, budget: Array) -> Array:
        """Return the phase that is due, or ``FINISHED`` if the method's budget cannot hold it."""
        clock, phases = state.clock, self.algorithm.phases
        phase = self.algorithm.next_phase(self.view(state, budget))
        size = jnp.full_like(clock.nfev, phases[0].size)
        for index in range(1, len(phases)):
            size = jnp.where(phase == index, phases[index].size, size)
        room = jnp.minimum(budget - clock.searched, clock.max_evals - clock.nfev)
        return jnp.where(size <= room, phase, FINISHED)

    def reached_target(self, state: State) -> Array:
        goal = self.plan.goal
        if goal.target is None:
            return jnp.zeros((), bool)
        value = feasible_value(state.best.score)
        return (value <= (goal.sign * goal.target).astype(value.dtype)) & (value < jnp.inf)

    def unbounded(self, state: State) -> Array:
        return feasible_value(state.best.score) == -jnp.inf

    def converged(self, state: State) -> Array:
        if self.plan.goal.tol is None:
            return jnp.zeros((), bool)
        settled = self.algorithm.converged(state.method, self.view(state, state.clock.max_evals))
        return settled & (self.plan.goal.tol > 0) & (feasible_value(state.best.score) < jnp.inf)

    def ask(self, state: State, budget: Array, phase: int) -> tuple[Array, State]:
        points, method = self.algorithm.ask(state.method, self.view(state, budget), phase)
        return points, state._replace(method=method)

    def tell(
        self, state: State, budget: Array, phase: int, points: Array, answers: Answers
    ) -> State:
        view = self.view(state, budget)
        state, batch = self.record(state, points, answers, len(points))
        method = self.algorithm.tell(state.method, view, phase, batch)
        clock = state.clock._replace(
            searched=state.clock.searched + len(points),
            nit=state.clock.nit + int(self.algorithm.phases[phase].is_generation),
            last_phase=jnp.int32(phase),
        )
        first = state.first
        if first is not None and (opening := self.algorithm.opening) > len(points):
            rows = view.clock.searched + jnp.arange(len(points), dtype=clock.searched.dtype)
            drawn = jnp.where(
                rows >= min(self.setup.given, opening - 1), batch.score.value, jnp.inf
            )
            counts = (first == jnp.inf) | (view.clock.searched < opening)
            first = jnp.where(counts, jnp.minimum(first, drawn.min()), first)
        elif first is not None:
            drawn = batch.score.value[min(self.setup.given, len(points) - 1) :]
            first = jnp.where(first == jnp.inf, drawn.min(), first)
        best = self.algorithm.recommendation(method) or state.best
        return state._replace(clock=clock, best=best, method=method, first=first)

    def record(
        self, state: State, points: Array, answers: Answers, count: int | Array
    ) -> tuple[State, Batch]:
        """Count evaluations and keep the best. Return them as a method is to see them."""
        score, sides = score_of(self.plan.goal, answers)
        index, guide = best_index(score), state.guide
        leader = take(Scored(points, score), index)
        clock = state.clock._replace(nfev=state.clock.nfev + count)
        best = the_better(leader, state.best)
        if guide is not None and sides is not None:
            guide = guide.calibrated(sides)
            score = guide.score(score.value, sides)
            guide = guide._replace(
                leader=the_better(best_of(Scored(points, score)), guide.leader),
                sides=choose(
                    better(leader.score, state.best.score), take(sides, index), guide.sides
                ),
            )
            late = clock.nfev >= clock.max_evals - clock.max_evals // 4
            guide = guide.resign(late & (feasible_value(best.score) == jnp.inf), best)
        return state._replace(clock=clock, best=best, guide=guide), Batch(points, score, sides)
