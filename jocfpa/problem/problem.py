"""Turning the user's arguments into checked, typed objects."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import (
    Checks,
    array_module,
    evaluation_count,
    flag,
    real_scalar,
    whole_number,
    x64_is_on,
)
from jocfpa.problem.bounds import make_space, starting_points
from jocfpa.problem.labels import aligned
from jocfpa.problem.layout import PyTree
from jocfpa.problem.space import Space
from jocfpa.solvers import named as methods

EVALS_PER_VARIABLE = 10_000
EQUALITY_TOL = 1e-4
MAX_HISTORY = 40_000  # its square must fit an int32


class Goal(NamedTuple):
    """What counts as good, and as good enough."""

    sign: Array  # −1 to maximize
    target: Array | None
    equality_tol: Array
    tol: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What to search and how, apart from the objective."""

    space: Space
    method: methods.Method
    goal: Goal
    valid: Array  # whether the traced input passed its checks
    history: int = dataclasses.field(metadata={"static": True})


class Request(NamedTuple):
    """A plan, and where to start it."""

    plan: Plan
    key: Array
    x0: Any  # (n, D), where n may be 0
    max_evals: Array
    state: Any  # of an earlier run, or None


def make_request(
    lower: PyTree,
    upper: PyTree,
    key: Any,
    *,
    method: str | methods.Method = "ocfpa",
    max_evals: Any = None,
    x0: PyTree = None,
    maximize: bool = False,
    target: Any = None,
    tol: Any = None,
    history: int = 0,
    equality_tol: Any = EQUALITY_TOL,
    integer: PyTree = None,
    log_scale: PyTree = None,
    state: Any = None,
    lanes: int | None = None,
) -> Request:
    """Check the arguments. ``lanes`` is the length of ``state``'s leading axis, if it has one."""
    checks = Checks()
    shaped = aligned(lower=lower, upper=upper, x0=x0, integer=integer, log_scale=log_scale)
    lower, upper, x0, integer, log_scale = shaped.values()
    method = methods.resolve(method)
    if state is not None and not all(hasattr(state, n) for n in ("clock", "seed", "space", "sign")):
        raise TypeError(f"`state` must be the `.state` of a result, not a {type(state).__name__}.")
    space = make_space(lower, upper, (integer, log_scale), x0, state, method.descends, checks)
    method.check(space.layout.dim, checks)
    goal = _goal(maximize, target, equality_tol, tol, checks)
    x0 = starting_points(x0, space, method.pop_size, checks)
    if whole_number("history", history, 0) > MAX_HISTORY:
        raise ValueError(f"`history` must be at most {MAX_HISTORY}, not {history}.")
    if state is not None:
        _check_same_problem(state, lanes, space, goal, checks)
    if max_evals is None:
        default = max(EVALS_PER_VARIABLE * space.layout.dim, method.least_budget)
        max_evals = default if state is None else _latest(state.clock.max_evals)
    budget = evaluation_count("max_evals", max_evals)
    checks.require(
        budget >= method.least_budget,
        f"`max_evals` = {max_evals} is less than one population of {method.least_budget}. "
        "Raise it, or lower the method's `pop_size` or `min_batch`.",
    )
    if state is not None:
        checks.require(
            budget >= _latest(state.clock.nfev),
            f"`max_evals` = {max_evals} is less than `state` has spent. It counts the whole run.",
        )
    # One type for all settings, so that `switch_prob=1` compiles nothing that 0.8 has not.
    method = jax.tree.map(lambda value: _as(np.float32, value), method)
    plan = Plan(space, method, goal, _as(bool, checks.passed), history)
    return Request(plan, checked_key(key), x0, budget, state)


def checked_key(key: Any) -> Any:
    if isinstance(key, int) and not isinstance(key, bool):
        # The words of `jax.random.key(key)`, with all 64 bits kept even where JAX drops half.
        high = key >> 32 if key >= 0 or x64_is_on() else 0
        return np.array([high % 2**32, key % 2**32], np.uint32)
    if isinstance(key, jax.Array | np.ndarray | np.integer):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () and (typed or jnp.issubdtype(key.dtype, jnp.integer)):
            return key
        if key.shape in ((2,), (4,)) and not typed and key.dtype == np.uint32:
            return key
    raise TypeError(
        f"`key` must be one JAX key or an int, not {key!r}. "
        "For several, use `jax.vmap` or `ocfpa_run(..., seeds=n)`."
    )


def _goal(maximize: bool, target: Any, equality_tol: Any, tol: Any, checks: Checks) -> Goal:
    dtype = jnp.result_type(float)
    tolerance = real_scalar("equality_tol", equality_tol)
    checks.require(tolerance >= 0, f"`equality_tol` must be 0 or more, not {tolerance}.")
    if target is not None:
        target = _as(dtype, real_scalar("target", target))
        checks.require(target == target, "`target` is NaN. Give a number, or None.")
    if tol is not None:
        tol = _as(dtype, real_scalar("tol", tol))
        checks.require((tol >= 0) & (tol < np.inf), f"`tol` must be 0 or more, or None, not {tol}.")
    sign = -1 if flag("maximize", maximize) else 1
    return Goal(_as(dtype, sign), target, _as(dtype, tolerance), tol)


def _check_same_problem(
    state: Any, lanes: int | None, space: Space, goal: Goal, checks: Checks
) -> None:
    if state.seed.shape[:-1] != (() if lanes is None else (lanes,)):
        raise ValueError(
            f"`state` holds runs of shape {state.seed.shape[:-1]}. "
            "Go on with them under the same `vmap`, or with the same `seeds`."
        )
    message = "`state` comes from other bounds, masks or `maximize`. Pass the first run's."
    then, now = (state.space, state.sign), (space, goal.sign)
    checks.require(len({jax.tree.structure(then), jax.tree.structure(now)}) == 1, message)
    for old, new in zip(jax.tree.leaves(then), jax.tree.leaves(now), strict=True):
        xp = array_module(old, new)
        old, new = xp.asarray(old), xp.broadcast_to(new, old.shape)
        checks.require(old.dtype == new.dtype and old == new, message)


def _latest(counter: Any) -> Any:
    return array_module(counter).asarray(counter).max()


def _as(dtype: Any, value: Any) -> Any:
    return array_module(value).asarray(value).astype(dtype)
