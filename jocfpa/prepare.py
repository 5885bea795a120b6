"""From a call's arguments to its ``Task``."""

from typing import Any

import numpy as np
from jax import Array

from jocfpa.checkpoint.resuming import Source, check_functions, check_solver, check_variables
from jocfpa.checks import Checks, as_type, checked_key
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions, make_objective
from jocfpa.inputs.problem import make_problem
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import State
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task

GIVEN_STATE = Source("`state`", "To start from its answer, pass `x0=result.x` instead.")


def prepare(
    variables: Variables,
    functions: Functions,
    solver: Solver,
    stopping: Stopping,
    key: Any,
    state: Any = None,
    seeds: int | None = None,
) -> tuple[Task, Array]:
    """Check and trace. ``seeds`` is the length of the leading axis of ``state``, if it has one."""
    if state is not None and not isinstance(state, State):
        raise TypeError(f"`state` must be the `.state` of a result, not a {type(state).__name__}.")
    checks, key = Checks(), checked_key(key)
    problem = make_problem(variables, functions, state, solver.has_local_search, checks)
    if state is not None:
        check_variables(state, seeds, problem, checks)
    stopping = stopping.checked(solver.default_stopping(problem.space.layout.dim), state, checks)
    if functions.returns != "told":
        objective = make_objective(
            functions,
            problem.space,
            problem.x0,
            checks,
            takes_derivatives=solver.takes_derivatives,
            has_local_search=solver.has_local_search,
            context=(problem, solver, stopping, key, state),
        )
        problem = problem.with_objective(objective)
    task = Task(problem, solver.checked(problem, stopping, checks), stopping)
    if state is not None:
        check_solver(state, task)
        if not problem.noisy:  # new data may well be a new sample of the same problem
            check_functions(state, problem, GIVEN_STATE, checks)
        blank = np.zeros(state.x0.shape[-2:], problem.x0.dtype)  # the state has its own `x0`
        task = task.with_problem(x0=blank)
    return task.with_problem(valid=as_type(bool, checks.passed)), key
