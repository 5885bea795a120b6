"""``ocfpa_solve``: a whole run as one compiled, pure function."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jocfpa.checks import evaluation_count, is_traced
from jocfpa.constants import unwrapped
from jocfpa.inputs.black_box import own_exceptions
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions, Objective
from jocfpa.inputs.traced import Traced
from jocfpa.loop.lanes import advance
from jocfpa.loop.state import State
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.prepare import precision_of, prepare
from jocfpa.result import Result
from jocfpa.shapes import PyTree
from jocfpa.solvers.method_solver import method_solver
from jocfpa.stats.implicit import with_derivatives
from jocfpa.unstable import is_sharding_error, is_tracing, vary, varying_axes


def ocfpa_solve(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    args: Any = (),
    method: Any = None,
    max_evals: ArrayLike | None = None,
    x0: PyTree = None,
    maximize: bool = False,
    target: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    stochastic: bool = False,
    history: int = 0,
    batch_size: int | None = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    equality_tol: ArrayLike | None = None,
    integer: PyTree = None,
    log_scale: PyTree = None,
    polish: Any = None,
    pause_at: ArrayLike | None = None,
    state: Any = None,
) -> Result:
    """Find the lowest value of ``fun`` in a box.

    The function is pure and already jitted, and works inside ``jit``, ``vmap``, ``shard_map``
    and ``grad``.

    >>> result = ocfpa_solve(lambda x: ((x - 1) ** 2).sum(), [-5, -5], [5, 5], key=0)
    >>> bool(result.fun < 1e-6)
    True

    Args:
        fun: ``fun(x, *args)``, written in JAX, returning one number.
        lower: Lower bounds: an array, a list of numbers or a pytree. ``x`` has their structure.
        upper: Upper bounds. Either may be a scalar. If both are, ``x`` has the shape and structure
            of ``x0``. With ``x0``, the adaptive method takes infinite bounds.
        key: The seed of the random numbers: a JAX key or an int.
        args: More arguments for ``fun`` and the constraints. Anything but a tuple is one argument.
        method: The algorithm. By default OCFPA searches and the polish finishes. A method that you
            name runs alone. "ocfpa" is the paper's, and "fpa", "ofpa" and "cfpa" leave out parts of
            it. "adaptive" is stronger. ``OCFPA(...)`` and ``AdaptiveOCFPA(...)`` take settings.
            Any algorithm of evosax is a method too, and so is any object with its ``init``,
            ``ask`` and ``tell``. A pair ``(algorithm, params)`` sets its parameters.
        max_evals: The most evaluations that the whole run may make. The default is 10,000 for each
            variable, or the budget of ``state`` if you pass one.
        x0: A point to include in the first population, or up to ``pop_size`` of them along a
            leading axis. Leaves that are no numbers, such as functions, reach ``fun`` as they are.
        maximize: Look for the highest value instead.
        target: Stop once a feasible point is this good.
        tol: Stop once more search is unlikely to help. It is a relative tolerance. Its unit is what
            the run has gained since its first random points.
        stochastic: The objective is noisy, and is called as ``fun(x, key, *args)`` with a fresh key
            each time. The result's ``fun`` is then a mean of fresh draws at its ``x``.
        history: Record the best value at this many evenly spaced points of the budget, up to
            40,000.
        batch_size: Evaluate at most this many points at once.
        constraints: ``constraints(x, *args)``, feasible where all entries are at most 0.
        equalities: ``equalities(x, *args)``, feasible where all entries are near 0.
        equality_tol: An equality holds if it is within this distance of 0, in your own units. By
            default that distance follows the size of each equality.
        integer: Booleans shaped like ``x``: which variables take whole values only.
        log_scale: Booleans shaped like ``x``: which variables are searched by their logarithm.
        polish: Spend part of the budget on local searches. True gives at least a fifth of it to
            BFGS, or to SQP under constraints. You may pass an Optax optimizer instead. The default
            is a shorter polish if you name no ``method``, and none if you do.
        pause_at: Return once the run has spent this many evaluations in all.
        state: The ``state`` of an earlier result, to go on from. ``key`` and ``x0`` then have no
            effect.
    """
    variables = Variables(lower, upper, x0, integer, log_scale)
    functions = Functions(fun, args, constraints, equalities, equality_tol, batch_size)
    functions = functions._replace(maximize=maximize, stochastic=stochastic)
    stopping = Stopping(max_evals, target, tol, history)
    solver = method_solver(method, polish, state)
    precision = precision_of(variables, functions, state)
    with precision.entered():
        task, key = prepare(variables, functions, solver, stopping, key, state)
        return as_given(precision.returned(solve(task, key, state, pause_at)))


def as_given(result: Any) -> Any:
    """Unwrap the leaves of ``x`` that are no numbers. JAX could not map over a batch with them."""
    if not isinstance(result, Result) or is_tracing() or np.ndim(result.nfev):
        return result
    return dataclasses.replace(result, x=unwrapped(result.x))


def solve(
    task: Task, key: Array, state: State | None = None, pause_at: ArrayLike | None = None
) -> Any:
    """Run a task in one compiled call, and explain what JAX may raise in it."""
    pause = task.stopping.max_evals if pause_at is None else evaluation_count("pause_at", pause_at)
    calls_back = task.problem.objective.program.calls_back()
    try:
        with own_exceptions() if calls_back else nullcontext():
            result = task.compiled(_solve)(key, state, pause)
            return jax.block_until_ready(result) if calls_back and not is_traced(result) else result
    except Exception as error:
        if not is_sharding_error(error):
            raise
        raise TypeError(
            "The runs of a `vmap` cannot be sharded over the explicit axes of a mesh. Wrap the "
            "`vmap` in `jax.shard_map`, or use `ocfpa_run` with `seeds` or `datasets`."
        ) from error


def _solve(task: Task, key: Array, state: State | None, pause_at: Array) -> Any:
    axes = varying_axes(task, key, state, pause_at)
    task, key, state = vary((task, key, state), axes, but=(Objective, Traced))
    # No derivative goes through the loop: the solution's follow from its being an optimum.
    fixed, state = lax.stop_gradient((task, state))
    result = advance(fixed, fixed.begin(key, state), pause_at)
    return with_derivatives(result, task.problem) if isinstance(result, Result) else result
