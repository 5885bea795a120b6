"""``Solver``: how a problem is solved. It is all that the loop knows of any algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.checks import Checks
from jocfpa.inputs.objective import Answers
from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.scoring import first_ranking, score_of
from jocfpa.loop.state import Clock, Signature, State
from jocfpa.loop.stopping import Stopping
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import (
    Batch,
    Scored,
    best_index,
    best_of,
    better,
    choose,
    feasible_value,
    take,
    the_better,
)
from jocfpa.result import Result
from jocfpa.shapes import Count, Flag, Points, Words
from jocfpa.status import Status

EVALS_PER_VARIABLE = 10_000
FINISHED = -1  # in place of the index of a step


class Solver(ABC):
    """A solver's options. Each subclass is a pytree."""

    @property
    @abstractmethod
    def signature(self) -> Signature: ...

    @property
    def least_budget(self) -> int:
        return 1

    @property
    def has_local_search(self) -> bool:
        """Whether it makes local searches, which need no finite bounds."""
        return True

    @property
    def takes_derivatives(self) -> bool:
        return False

    @property
    def follows_equalities(self) -> bool:
        return self.has_local_search

    @property
    def in_step(self) -> bool:
        """Whether all runs with one budget take the same steps, unless they stop early."""
        return False

    @property
    def stops_by_itself(self) -> bool:
        """Whether a run may end before its budget does, even without ``target`` and ``tol``."""
        return False

    def default_stopping(self, dim: int) -> Stopping:
        return Stopping(max(EVALS_PER_VARIABLE * dim, self.least_budget))

    def traced(self, problem: FlatProblem, axes: frozenset[Any], checks: Checks) -> Self:
        """Trace the user's code in it. In ``shard_map``, the runs differ along ``axes``."""
        return self

    def checked(self, problem: FlatProblem, stopping: Stopping, checks: Checks) -> Self:
        """Refuse options that do not suit the problem, and flatten those shaped like ``x``."""
        return self

    def settings(self, problem: FlatProblem, keeps_results: bool) -> dict[str, Any]:
        """List the options that a run must share with its checkpoint.

        A file that ``keeps_results`` of finished runs also depends on how those are described.
        """
        raise NotImplementedError

    @abstractmethod
    def bind(self, problem: FlatProblem, stopping: Stopping) -> "Steps":
        """Set the solver up. Call it outside of loops: it computes what they keep constant."""


class Steps(ABC):
    """A solver that is set up for one problem: pure functions of a run's state."""

    steps: list[Callable[[State], State]]  # each is compiled once
    widest: int  # the most points that one step evaluates
    copies: int = 1  # of the objective's arrays that each point needs, with its derivatives

    def __init__(self, problem: FlatProblem, stopping: Stopping) -> None:
        self.problem, self.stopping, self.box = problem, stopping, problem.box

    @abstractmethod
    def first_parts(self, state: State) -> dict[str, Any]:
        """Return the solver's parts of the state before any evaluation."""

    @abstractmethod
    def due(self, state: State) -> Count:
        """Return which of the steps comes next, or ``FINISHED``."""

    @abstractmethod
    def result(self, state: State, unfinished: Flag) -> Any:
        """Describe a state in the user's terms."""

    def from_best_point(self, state: State) -> State:
        """Complete a resumed state in which one of the solver's parts has had to begin anew."""
        return state

    def first_points(self, seed: Words, count: int) -> Points:
        """Return the user's starting points, and then random ones."""
        points = self.box.at(Draws(seed, jnp.int32(-1)).uniform(0, (count, self.box.dim)))
        if x0 := len(self.problem.x0[:count]):
            given = self.box.clip(self.problem.space.encode(self.problem.x0[:x0]))
            points = points.at[:x0].set(given)
        return points

    def start(self, seed: Words, signature: Signature) -> State:
        """Return the state before any evaluation."""
        problem, zero = self.problem, jnp.zeros_like(self.stopping.max_evals)
        nothing = Scored(self.first_points(seed, 1)[0], problem.unscored())
        state = State(
            clock=Clock(
                self.stopping.max_evals, nfev=zero, searched=zero, nit=zero, last_phase=jnp.int32(0)
            ),
            seed=seed,
            best=nothing,
            history=problem.unscored((self.stopping.history,)).value,
            ranking=first_ranking(problem, nothing) if problem.constraint_count else None,
            parts={},
            x0=problem.x0,
            signature=signature,
            space=problem.space,
            sign=problem.sign,
            digest=jnp.zeros(2, jnp.uint32),
        )
        return state._replace(parts=self.first_parts(state))

    def reached_target(self, state: State) -> Flag:
        if self.stopping.target is None:
            return jnp.zeros((), bool)
        value = feasible_value(state.best.score)
        target = (self.problem.sign * self.stopping.target).astype(value.dtype)
        return (value <= target) & (value < jnp.inf)

    def unbounded(self, state: State) -> Flag:
        return feasible_value(state.best.score) == -jnp.inf

    def key_words(self, seed: Words, serial: Count) -> Words | None:
        """Return the key of a run's ``serial``-th evaluation, if the objective takes one."""
        if not self.problem.noisy:
            return None
        key = jax.random.wrap_key_data(~seed, impl="threefry2x32")
        return jax.random.key_data(jax.random.fold_in(key, serial.astype(jnp.uint32)))

    def evaluate(self, state: State, points: Points) -> Answers:
        objective = self.problem.objective
        serials = state.clock.nfev + lax.iota(state.clock.nfev.dtype, len(points))

        def one(row: tuple[Array, Array]) -> Answers:
            return objective.answers(row[0], self.key_words(state.seed, row[1]))

        return objective.each(one, (self.problem.space.decode(points), serials))

    def record(
        self, state: State, points: Points, answers: Answers, count: int | Array
    ) -> tuple[State, Batch]:
        """Count evaluations and keep the best. Return them as a method is to see them."""
        score, constraints = score_of(self.problem, points, answers)
        index, ranking = best_index(score), state.ranking
        leader = take(Scored(points, score), index)
        clock = state.clock._replace(nfev=state.clock.nfev + count)
        best = the_better(leader, state.best)
        if ranking is not None and constraints is not None:
            ranking = ranking.calibrated(constraints)
            score = ranking.score(score.value, constraints)
            improved = better(leader.score, state.best.score)
            ranking = ranking._replace(
                leader=the_better(best_of(Scored(points, score)), ranking.leader),
                constraints=choose(improved, take(constraints, index), ranking.constraints),
            )
            late = clock.nfev >= clock.max_evals - clock.max_evals // 4
            failed = late & (feasible_value(best.score) == jnp.inf)
            ranking = ranking.turn_to_least_violation(failed, best)
        state = state._replace(clock=clock, best=best, ranking=ranking)
        return state, Batch(points, score, constraints)

    def summary(self, state: State, endings: dict[Status, Flag], population: Points) -> Result:
        """Describe a state. ``endings`` say which of the solver's own reasons to stop hold."""
        problem, best = self.problem, state.best
        space, value = problem.space, best.score.value
        violation = jnp.zeros_like(value) if best.score.violation is None else best.score.violation
        escapes = space.escapes(best.point) & (feasible_value(best.score) < jnp.inf)
        verdicts = {
            Status.INVALID_INPUT: ~problem.valid,
            Status.UNBOUNDED: self.unbounded(state) | escapes,
            Status.TARGET_REACHED: self.reached_target(state),
            **endings,
            Status.NO_FINITE_VALUE: value == jnp.inf,
            Status.INFEASIBLE: violation > 0,
        }
        sign = problem.sign.astype(value.dtype)
        shape = state.signature.size, len(best.point)
        return Result(
            x=space.layout.unflatten(jnp.where(problem.valid, space.decode(best.point), jnp.nan)),
            fun=jnp.where(problem.valid, sign * value, jnp.nan),
            nfev=state.clock.nfev,
            nit=state.clock.nit,
            status=first_that_holds(verdicts, Status.BUDGET_USED),
            success=problem.valid & jnp.isfinite(feasible_value(best.score)) & ~escapes,
            violation=violation,
            population=space.layout.unflatten(jnp.broadcast_to(space.decode(population), shape)),
            history=sign * state.history,
            state=state,
        )
