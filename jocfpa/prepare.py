"""From a call's arguments to its ``Task``."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jocfpa.checkpoint.resuming import Source, check_functions, check_solver, check_variables
from jocfpa.checks import Checks, as_type, checked_key
from jocfpa.inputs.black_box import own_exceptions
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.equalities import needs_tolerances, share_for, tolerances_of
from jocfpa.inputs.integers import WRAPS, is_too_large, may_wrap, refuse_too_large, stays_in_range
from jocfpa.inputs.objective import Functions, make_objective
from jocfpa.inputs.precision import Precision, precision_for
from jocfpa.inputs.problem import make_problem
from jocfpa.inputs.program import jitted
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import State
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.unstable import varying_axes

FROM_ITS_ANSWER = "To start from its answer, pass `x0=result.x` instead."
GIVEN_STATE = Source("`state`", FROM_ITS_ANSWER, is_state=True)


def precision_of(
    variables: Variables, functions: Functions, state: Any = None, saved_x64: bool | None = None
) -> Precision:
    """Choose the precision. A run that goes on keeps that of its ``state``, or of its file."""
    if saved_x64 is None and isinstance(state, State):
        saved_x64 = state.clock.nfev.dtype == np.int64
    if saved_x64 is None:
        return precision_for(functions.wants_float64() and not variables.chooses_float32())
    return precision_for(bool(saved_x64))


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
    if state is not None and state.space is not None:
        variables = variables._replace(layout=state.space.layout, dtype=state.space.lower.dtype)
    problem = make_problem(variables, functions, state, solver.has_local_search, checks)
    if state is not None:
        check_variables(state, seeds, problem, checks)
    as_given, solver = solver, solver.traced(problem, frozenset(), checks)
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
        for place, leaf in enumerate(objective.operands.leaves):
            if is_too_large(leaf) and place in objective.program.arguments_read():
                refuse_too_large("args", leaf)
        if may_wrap(objective):
            checks.require(jitted(stays_in_range, (), objective.program)(objective), WRAPS)
        problem = problem.with_objective(objective)
        if needs_tolerances(problem):
            with own_exceptions():
                sizing = jitted(tolerances_of, (), objective.program)
                found = jax.block_until_ready(sizing(problem, share_for(solver.follows_equalities)))
            problem = dataclasses.replace(problem, equality_tol=found)
    if axes := varying_axes(problem, solver, stopping, key, state):  # known only after the traces
        solver = as_given.traced(problem, axes, checks)
    task = Task(problem, solver.checked(problem, stopping, checks), stopping)
    if state is not None:
        check_solver(state, task)
        check_functions(state, problem, GIVEN_STATE, checks)
        blank = np.zeros(state.x0.shape[-2:], problem.x0.dtype)  # the state has its own `x0`
        task = task.with_problem(x0=blank)
    return task.with_problem(valid=as_type(bool, checks.passed)), key
