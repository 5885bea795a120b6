"""``Stopping``: until when a run goes on."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import Checks, array_module, as_type, evaluation_count, real_scalar, whole_number
from jocfpa.loop.state import State
from jocfpa.shapes import Count, Scalar

EVALS_PER_VARIABLE = 10_000
MAX_HISTORY = 40_000  # its square must fit an int32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stopping:
    max_evals: Count
    target: Scalar | None
    tol: Scalar | None
    history: int = dataclasses.field(metadata={"static": True})  # marks along the budget


def make_stopping(
    checks: Checks,
    *,
    max_evals: Any,
    target: Any,
    tol: Any,
    history: int,
    default: int,
    state: State | None,
) -> Stopping:
    """Check the options. The budget is that of ``state`` if it is not given, or ``default``."""
    dtype = jnp.result_type(float)
    if target is not None:
        target = as_type(dtype, real_scalar("target", target))
        checks.require(target == target, "`target` is NaN. Give a number, or None.")
    if tol is not None:
        tol = as_type(dtype, real_scalar("tol", tol))
        checks.require((tol >= 0) & (tol < np.inf), f"`tol` must be 0 or more, or None, not {tol}.")
    if whole_number("history", history, 0) > MAX_HISTORY:
        raise ValueError(f"`history` must be at most {MAX_HISTORY}, not {history}.")
    if max_evals is None:
        max_evals = default if state is None else _largest(state.clock.max_evals)
    budget = evaluation_count("max_evals", max_evals)
    if state is not None:
        checks.require(
            budget >= _largest(state.clock.nfev),
            f"`max_evals` = {max_evals} is less than `state` has spent. It counts the whole run.",
        )
    return Stopping(budget, target, tol, history)


def _largest(counter: Any) -> Any:
    return array_module(counter).asarray(counter).max()
