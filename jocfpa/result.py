"""What a run returns."""

import dataclasses
import enum
import re
from typing import Any

import jax
import numpy as np
from jax import Array

from jocfpa.unstable import Tracer

PyTree = Any


class Status(enum.IntEnum):
    """Why a run ended. ``Result.status`` holds these as integers.

    >>> Status(1).name, Status(1).message
    ('TARGET_REACHED', 'The target is reached.')
    """

    BUDGET_USED = 0
    TARGET_REACHED = 1
    PAUSED = 2
    NO_FINITE_VALUE = 3
    INFEASIBLE = 4
    INVALID_INPUT = 5
    STOPPED = 6
    TIME_LIMIT = 7
    INTERRUPTED = 8
    CONVERGED = 9
    UNBOUNDED = 10

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.BUDGET_USED: "The budget is used up.",
    Status.TARGET_REACHED: "The target is reached.",
    Status.PAUSED: "Paused. Pass `state=result.state` to go on.",
    Status.NO_FINITE_VALUE: (
        "No value was finite. Look for NaN in the data, check `fun`, narrow the box or give `x0`."
    ),
    Status.INFEASIBLE: "No point was feasible. Check the constraints, or raise `max_evals`.",
    Status.INVALID_INPUT: "A traced argument is invalid. Call without jit or vmap to see which.",
    Status.STOPPED: "The callback stopped the run.",
    Status.TIME_LIMIT: "`max_seconds` ran out.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C.",
    Status.CONVERGED: "More search is unlikely to gain more than `tol`.",
    Status.UNBOUNDED: "The objective is unbounded: infinitely good at `x`. Narrow the box.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run: a pytree, whose leaves gain a leading axis under ``vmap``.

    >>> from jocfpa import ocfpa_solve
    >>> result = ocfpa_solve(lambda x: ((x - 1) ** 2).sum(), [-5, -5], [5, 5], key=0)
    >>> result.x.shape, Status(int(result.status)).name
    ((2,), 'BUDGET_USED')

    Attributes:
        x: The best point, in the structure of the bounds.
        fun: Its value. Under noise, the adaptive method gives a mean of fresh draws.
        nfev: The number of evaluations.
        nit: The number of generations, the first included. For the adaptive method, of batches.
        status: A ``Status``, as an integer.
        success: Whether ``x`` is feasible and has a finite value.
        violation: By how much ``x`` misses the constraints, summed over them.
        population: ``pop_size`` points along a leading axis: the flowers, or the adaptive
            method's latest batch, repeated to that length.
        history: The best feasible value at evenly spaced points of the budget. It is
            infinite until a point is feasible, and constant after the run has stopped.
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
        return "\n".join([type(self).__name__, *lines])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A ``Result`` with the uncertainty of the fitted parameters. It prints as a table.

    Attributes:
        covariance: (D, D), in the user's units, in the order of ``ravel_pytree(x)``.
        stderr: The roots of its diagonal, shaped like ``x``.
    """

    covariance: Array
    stderr: PyTree

    def __repr__(self) -> str:
        if not _is_readable(self.fun) or np.ndim(self.fun):
            errors = repr(jax.tree.map(_Shown, self.stderr)).replace("\n", "\n" + " " * 13)
            return f"{super().__repr__()}\n{'stderr':>11}: {errors}"
        layout = self.state.space.layout
        names = [re.sub(r"^\['([^']*)'\]|^\.", r"\1", layout.entry(i)) for i in range(layout.dim)]
        names = [name if name[:1] not in "[" else f"x{name}" for name in names]
        columns = (layout.flatten("x", part, float) for part in (self.x, self.stderr))
        width = max(9, *map(len, names))
        rows = [f"{n:{width}} {x:15.8g} {e:11.4g}" for n, x, e in zip(names, *columns, strict=True)]
        head = f"{'parameter':{width}} {'value':>15} {'stderr':>11}"
        foot = f"Sum of squares {float(self.fun):.8g} after {int(self.nfev):,} evaluations."
        return "\n".join([head, *rows, foot, _describe(self.status)])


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
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and not isinstance(leaf, Tracer)


def _describe(status: Any) -> str:
    if not _is_readable(status) or not np.isin(status, list(Status)).all():
        return repr(status)
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    times = [f" × {count}" if np.ndim(status) else "" for count in counts]
    found = map(Status, codes.tolist())
    return "\n".join(f"{s.name}{n}: {s.message}" for s, n in zip(found, times, strict=True))
