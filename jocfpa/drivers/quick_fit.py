"""A single fit as a Python loop over the search's steps, so that a new model compiles little.

The steps are bound to an *outline* of the problem, which has its sizes and no model. So they are
compiled once for all models of those sizes. Only the model's own functions compile anew.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.layout import Layout
from jocfpa.inputs.program import KEPT_SOLVERS, Program
from jocfpa.inputs.tracing import Operands, trace
from jocfpa.loop import loop
from jocfpa.loop.digest import digest_of_functions
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import State, seed_of
from jocfpa.loop.task import Task
from jocfpa.result import Fit
from jocfpa.solvers.fit.model import Model, Traits
from jocfpa.solvers.fit.report import ReportedSearch
from jocfpa.solvers.fit.search import DESCEND, Exchange, FitSearch, exchanges_for
from jocfpa.solvers.fit.solver import FitSolver
from jocfpa.unstable import is_tracing

# Python takes about as long over so many steps as the whole loop takes to compile. A model that has
# had them, in one fit or in many, goes on in the compiled loop.
MOST_STEPS = 5000
PAUSED = FINISHED - 1  # in place of the index of a step
_STEPS_TAKEN: "weakref.WeakKeyDictionary[Any, int]" = weakref.WeakKeyDictionary()


def is_quick(task: Task) -> bool:
    """Tell whether a new fit begins in Python."""
    problem, solver = task.problem, _solver(task)
    has_extras = problem.constraint_count or solver.intervals or task.stopping.history
    if is_tracing() or has_extras or not problem.objective.loss.is_squared:
        return False
    return _STEPS_TAKEN.get(_jitted(task, _of_model, "answer"), 0) < MOST_STEPS


def quick_fit(task: Task, key: Array, state: State | None, pause_at: Array) -> Fit | State:
    """Return the fit, or its state if the compiled loop is to go on with it."""
    of_model = _jitted(task, _of_model, "answer")
    task, outline, pause_at = jax.device_put((task, _outline(task), pause_at))
    traits = of_model(task, (), answer=Model.traits)
    exchanges = exchanges_for(task, traits)
    tell, ask = (_jitted(outline, function, "exchange") for function in (_tell, _ask))
    if state is not None:
        state = task.compiled(Task.begin)(key, state)._replace(space=outline.problem.space)
    state, due, trial = _jitted(outline, _begin)(outline, traits, pause_at, key, state)
    steps = _STEPS_TAKEN.get(of_model, 0)
    while (index := int(due)) >= 0 and steps < MOST_STEPS:
        exchange, answer, steps = exchanges[index], [], steps + 1
        if exchange.answer is not None:
            asked = trial if exchange == DESCEND else ask(outline, traits, state, exchange=exchange)
            answer = [of_model(task, asked, answer=exchange.answer)]
        state, due, trial = tell(outline, traits, pause_at, state, answer, exchange=exchange)
    _STEPS_TAKEN[of_model] = steps
    own = {"space": task.problem.space, "digest": digest_of_functions(task.problem.objective)}
    if index >= 0:
        return state._replace(**own)
    fit = _jitted(outline, _result)(outline, traits, state, np.bool_(index == PAUSED))
    flat = fit.x, fit.stderr, fit.at_bound, fit.population, fit.minima.x
    x, stderr, at_bound, population, minima = _unflattened(task.problem.space.layout, flat)
    return dataclasses.replace(
        fit,
        x=x,
        stderr=stderr,
        at_bound=at_bound,
        population=population,
        minima=fit.minima._replace(x=minima),
        state=fit.state._replace(**own),
    )


def _jitted(task: Task, function: Callable[..., Any], *static: str) -> Any:
    """Skip the optimizer where Python's overhead would hide its gain. That compiles faster."""
    return task.jitted(function, *static, optimize=not task.problem.objective.program.is_cheap())


def _solver(task: Task) -> FitSolver:
    return cast(FitSolver, task.solver)


def _outline(task: Task) -> Task:
    """Put zeros in the model's place, and a plain vector in that of ``x``."""
    objective, space = task.problem.objective, task.problem.space
    output, dim = objective.program.output("fun"), space.layout.dim
    program, operands = _zeros(dim, space.lower.dtype, output.size, output.dtype)
    objective = dataclasses.replace(objective, program=program, operands=operands)
    space = space._replace(layout=Layout(jax.tree.structure(0), ((dim,),)))
    solver = dataclasses.replace(_solver(task), linear=None)
    return task.with_problem(functions=objective, space=space)._replace(solver=solver)


@functools.lru_cache(maxsize=KEPT_SOLVERS)
def _zeros(dim: int, of_x: Any, count: int, dtype: Any) -> tuple[Program, Operands]:
    callers: Any = {"fun": lambda *_: jnp.zeros(count, dtype)}
    return trace(None, callers, jax.ShapeDtypeStruct((dim,), of_x), frozenset(), False)


def _of_model(task: Task, asked: tuple[Any, ...], answer: Callable[..., Any]) -> Any:
    return answer(Model(task.problem, _solver(task).linear), *asked)


def _next(search: FitSearch, state: State, pause_at: Array) -> tuple[State, Array, Any]:
    """Add which step is due, and the descent's trial, since that is what most steps ask for."""
    due = loop.due(search, state)
    due = jnp.where(loop.is_before(state, pause_at) | (due == FINISHED), due, PAUSED)
    return state, due, search.ask_trial(state)


def _begin(outline: Task, traits: Traits, pause_at: Array, key: Array, state: State | None) -> Any:
    search = ReportedSearch(outline, traits)
    return _next(search, state or search.start(seed_of(key), outline.solver.signature), pause_at)


def _ask(outline: Task, traits: Traits, state: State, exchange: Exchange) -> Any:
    assert exchange.ask is not None
    return exchange.ask(ReportedSearch(outline, traits), state)


def _tell(
    outline: Task, traits: Traits, pause_at: Array, state: State, answer: Any, exchange: Exchange
) -> Any:
    search = ReportedSearch(outline, traits)
    return _next(search, exchange.tell(search, state, *answer), pause_at)


def _result(outline: Task, traits: Traits, state: State, unfinished: Array) -> Fit:
    return ReportedSearch(outline, traits).result(state, unfinished)


@functools.partial(jax.jit, static_argnums=0)
def _unflattened(layout: Layout, arrays: tuple[Array, ...]) -> list[Any]:
    return list(map(layout.unflatten, arrays))
