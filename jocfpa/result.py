"""What a run returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.layout import PyTree
from jocfpa.operators.ranking import feasible_value
from jocfpa.search import Search, State


class Status(enum.IntEnum):
    """Why a run ended. ``Result.status`` holds these as integers."""

    BUDGET_USED = 0
    TARGET_REACHED = 1
    PAUSED = 2
    NO_FINITE_VALUE = 3
    INFEASIBLE = 4
    INVALID_INPUT = 5
    STOPPED = 6
    TIME_LIMIT = 7
    INTERRUPTED = 8

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.BUDGET_USED: "The budget is used up.",
    Status.TARGET_REACHED: "The target is reached.",
    Status.PAUSED: "Paused. Pass `state=result.state` to go on.",
    Status.NO_FINITE_VALUE: "No value was finite. Check `fun`, narrow the bounds or give `x0`.",
    Status.INFEASIBLE: "No point was feasible. Check the constraints, or raise `max_evals`.",
    Status.INVALID_INPUT: "A traced argument is invalid. Call without jit or vmap to see which.",
    Status.STOPPED: "The callback stopped the run.",
    Status.TIME_LIMIT: "`max_seconds` ran out.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run: a pytree, whose leaves gain a leading axis under ``vmap``.

    Attributes:
        x: The best point, in the structure of the bounds.
        fun: Its value.
        nfev: The number of evaluations.
        nit: The number of generations, the first included.
        status: A ``Status``, as an integer.
        success: Whether ``x`` is feasible and has a finite value.
        violation: By how much ``x`` misses the constraints, summed over them.
        population: The flowers, shaped like ``x`` with a leading axis.
        history: The best feasible value at evenly spaced points of the budget.
        state: Pass it as ``state`` to go on. What it holds is not public.
    """

    x: PyTree
    fun: Array
    nfev: Array
    nit: Array
    status: Array
    success: Array
    violation: Array
    population: PyTree
    history: Array
    state: Any

    def __repr__(self) -> str:
        names = ("x", "fun", "nfev", "nit", "success", "violation")
        shown = {name: repr(jax.tree.map(_Shown, getattr(self, name))) for name in names}
        shown["status"] = _describe(self.status)
        lines = (
            f"{name:>11}: {text}".replace("\n", "\n" + " " * 13) for name, text in shown.items()
        )
        return "\n".join(["Result", *lines])


class _Shown:
    """Prints an array briefly, inside any pytree."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    def __repr__(self) -> str:
        if not _is_readable(self.leaf):
            return repr(self.leaf)
        formats: Any = {"float_kind": "{:.8g}".format}
        array = np.asarray(self.leaf)
        return np.array2string(array, 80, threshold=12, edgeitems=2, formatter=formats)


def _is_readable(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and not isinstance(
        leaf, jax.core.Tracer
    )


def _describe(status: Any) -> str:
    if not _is_readable(status) or not np.isin(status, list(Status)).all():
        return repr(status)
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    times = [f" × {count}" if np.ndim(status) else "" for count in counts]
    found = map(Status, codes.tolist())
    return "\n".join(f"{s.name}{n}: {s.message}" for s, n in zip(found, times, strict=True))


def summarize(search: Search, state: State, unfinished: Array) -> Result:
    """Describe a state in the user's terms."""
    plan, best = search.plan, state.best
    space, value = plan.space, best.score.value
    violation = jnp.zeros_like(value) if best.score.violation is None else best.score.violation
    verdicts = {
        Status.INVALID_INPUT: ~plan.valid,
        Status.TARGET_REACHED: search.reached_target(state),
        Status.PAUSED: unfinished,
        Status.NO_FINITE_VALUE: value == jnp.inf,
        Status.INFEASIBLE: violation > 0,
    }
    status = jnp.int32(Status.BUDGET_USED)
    for code, applies in reversed(verdicts.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    sign = plan.goal.sign.astype(value.dtype)
    return Result(
        x=space.layout.unflatten(space.decode(best.point[None])[0]),
        fun=sign * value,
        nfev=state.clock.nfev,
        nit=state.clock.nit,
        status=status,
        success=plan.valid & (feasible_value(best.score) < jnp.inf),
        violation=violation,
        population=space.layout.unflatten(space.decode(search.algorithm.population(state.method))),
        history=sign * state.history,
        state=state,
    )
