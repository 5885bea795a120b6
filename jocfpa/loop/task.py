"""``Task``: the three objects that carry a call, made from its arguments."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jocfpa.checks import Checks, as_type, checked_key
from jocfpa.inputs.objective import make_objective
from jocfpa.inputs.problem import EQUALITY_TOL, Problem, make_problem
from jocfpa.inputs.program import jitted
from jocfpa.loop import history
from jocfpa.loop.resume import check_functions, check_variables, stamp_of
from jocfpa.loop.solver import Solver, Steps
from jocfpa.loop.state import State, seed_of, taken_up
from jocfpa.loop.stopping import EVALS_PER_VARIABLE, Stopping, make_stopping
from jocfpa.shapes import PyTree


class Task(NamedTuple):
    """What is solved, how, and until when."""

    problem: Problem
    solver: Solver
    stopping: Stopping

    def bind(self) -> Steps:
        return self.solver.bind(self.problem, self.stopping)

    def with_problem(self, **changes: Any) -> "Task":
        return self._replace(problem=dataclasses.replace(self.problem, **changes))

    @property
    def ends_together(self) -> bool:
        """Whether every run spends its whole budget."""
        stopping = self.stopping
        return stopping.target is None and stopping.tol is None and not self.solver.stops_by_itself

    def begin(self, key: Array, earlier: State | None = None) -> State:
        """Start a run, or take up an earlier one."""
        state = self.bind().start(seed_of(key), self.solver.signature)
        if self.problem.functions is not None:
            state = state._replace(stamp=stamp_of(self.problem.objective))
        if earlier is None:
            return state
        return history.with_budget(taken_up(earlier, state), self.stopping.max_evals)

    def jitted(self, function: Callable[..., Any], *static: str) -> Any:
        """Return ``function`` jitted. Its compiled code is kept for as long as this problem's."""
        owner = self.problem.objective.program, jax.tree.structure(self.solver)
        return jitted(function, static, owner)

    def compiled(self, function: Callable[..., Any], *static: str) -> Callable[..., Any]:
        """Return ``function`` jitted, with this task as its first argument."""
        return partial(self.jitted(function, *static), self)


def prepare(
    functions: dict[str, Any] | None,
    lower: PyTree,
    upper: PyTree,
    key: Any,
    solver: Solver,
    *,
    x0: PyTree = None,
    integer: PyTree = None,
    log_scale: PyTree = None,
    maximize: bool = False,
    equality_tol: Any = EQUALITY_TOL,
    stochastic: bool = False,
    max_evals: Any = None,
    target: Any = None,
    tol: Any = None,
    history: int = 0,
    state: Any = None,
    seeds: int | None = None,
) -> tuple[Task, Array]:
    """Check a call's arguments, hand each to its owner, and return the task and the key.

    ``functions`` holds the arguments of ``make_objective``, or is None for ``AskTell``. ``seeds``
    is the length of the leading axis of ``state``, if it has one.
    """
    if state is not None and not isinstance(state, State):
        raise TypeError(f"`state` must be the `.state` of a result, not a {type(state).__name__}.")
    checks, key = Checks(), checked_key(key)
    problem = make_problem(
        lower,
        upper,
        checks,
        x0=x0,
        integer=integer,
        log_scale=log_scale,
        maximize=maximize,
        equality_tol=equality_tol,
        stochastic=stochastic,
        takes_infinite_bounds=solver.descends,
        state=state,
    )
    if state is not None:
        check_variables(state, seeds, problem, checks)
    default = max(EVALS_PER_VARIABLE * problem.space.layout.dim, solver.least_budget)
    stopping = make_stopping(
        checks,
        max_evals=max_evals,
        target=target,
        tol=tol,
        history=history,
        default=default,
        state=state,
    )
    if functions is not None:
        objective = make_objective(
            space=problem.space,
            x0=problem.x0,
            checks=checks,
            stochastic=problem.noisy,
            takes_derivatives=solver.takes_derivatives,
            descends=solver.descends,
            context=(problem, solver, stopping, key, state),
            **functions,
        )
        problem = problem.with_objective(objective)
    solver = solver.checked(problem, stopping, checks)
    if state is not None:
        if state.signature == solver.signature:  # or taking it up gives the better message
            check_functions(state, problem, checks)
        blank: Any = np.zeros(state.x0.shape[-2:], problem.x0.dtype)  # the state has its own
        problem = dataclasses.replace(problem, x0=blank)
    return Task(problem, solver, stopping).with_problem(valid=as_type(bool, checks.passed)), key
