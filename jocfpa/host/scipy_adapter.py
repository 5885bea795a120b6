"""``scipy_method``: the adaptive method as a custom method of ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jocfpa.host.ask_tell import AskTell
from jocfpa.request import EQUALITY_TOL
from jocfpa.result import Result, Status

Floats = NDArray[np.float64]

# `minimize` passes these on to every method. This one uses no derivatives and no tolerance.
IGNORED = {"jac", "hess", "hessp", "tol"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    target: float | None = None,
    integer: Any = None,
    log_scale: Any = None,
    equality_tol: float = EQUALITY_TOL,
    disp: bool = False,
    **others: Any,
) -> Any:
    """Minimize a NumPy function globally, in float64: ``minimize(..., method=scipy_method)``.

    ``bounds`` are required. The arguments from ``maxfev`` on go in ``minimize``'s ``options``.

    Args:
        maxfev: The budget: by default 10,000 evaluations per variable.
        maxiter: Stop after this many batches.
        seed: The same seed gives the same result.
        disp: Print the result.
        target, integer, log_scale, equality_tol: As for ``ocfpa_solve``.
    """
    from scipy.optimize import OptimizeWarning

    if unknown := [name for name in others if name not in IGNORED and others[name] is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    lower, upper = _box(bounds, np.size(x0))
    several = isinstance(constraints, list | tuple)
    ranges = [_range(c) for c in (constraints if several else [constraints]) if c is not None]
    with jax.enable_x64(True):
        opt = AskTell(
            lower,
            upper,
            seed,
            method="adaptive",
            max_evals=maxfev,
            x0=np.clip(x0, lower, upper),
            target=target,
            equality_tol=equality_tol,
            integer=integer,
            log_scale=log_scale,
        )
        batches, halt = 0, None
        while not opt.done and halt is None:
            points = opt.ask()
            values = [np.ravel(fun(x.copy(), *args)) for x in points]
            sides = zip(*(_sides(ranges, x) for x in points), strict=True) if ranges else ()
            opt.tell(values, *sides)
            batches += 1
            if batches == maxiter and not opt.done:
                halt = {"status": Status.PAUSED.value, "message": "`maxiter` is reached."}
            if callback is not None and _stops(callback, opt):
                halt = {"status": 99, "message": "`callback` raised `StopIteration`."}
                halt["success"] = False
        result = _converted(opt.result)
    result.update(halt or {})
    if disp:
        print(result)
    return result


def _box(bounds: Any, dim: int) -> tuple[Floats, Floats]:
    if bounds is None:
        raise ValueError("A global search needs a box. Pass finite `bounds` to `minimize`.")
    if hasattr(bounds, "lb"):
        lower, upper = bounds.lb, bounds.ub
    else:
        lower = [-np.inf if low is None else low for low, _ in bounds]
        upper = [np.inf if high is None else high for _, high in bounds]
    if np.size(lower) not in (1, dim):
        raise ValueError(f"`bounds` has {np.size(lower)} entries, but `x0` has {dim}.")
    return np.full(dim, lower, float), np.full(dim, upper, float)


class _Range(NamedTuple):
    """The constraint ``low <= fun(x) <= high``."""

    fun: Callable[[Floats], Any]
    low: Any
    high: Any


def _range(constraint: Any) -> _Range:
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    if isinstance(constraint, NonlinearConstraint):
        return _Range(constraint.fun, constraint.lb, constraint.ub)
    if isinstance(constraint, LinearConstraint):
        return _Range(lambda x: constraint.A @ x, constraint.lb, constraint.ub)
    if isinstance(constraint, Bounds):
        return _Range(lambda x: x, constraint.lb, constraint.ub)
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(
            "`constraints` must hold SciPy's constraint objects, or dicts with a 'fun' and the "
            f"'type' 'eq' or 'ineq', not {constraint!r}."
        )
    high = 0 if kind == "eq" else np.inf
    return _Range(lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, high)


def _sides(ranges: list[_Range], x: Floats) -> tuple[Floats, Floats]:
    """Return a point's constraints and equalities, in the form that ``tell`` takes."""
    parts = [np.broadcast_arrays(np.ravel(r.fun(x.copy())), r.low, r.high) for r in ranges]
    value, low, high = np.concatenate(parts, axis=1, dtype=float)
    equal = low == high
    floored, capped = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    excess = np.concatenate([low[floored] - value[floored], value[capped] - high[capped]])
    return excess, value[equal] - low[equal]


def _stops(callback: Callable[..., Any], opt: AskTell) -> bool:
    """Call either of SciPy's two kinds of callback."""
    so_far = _converted(opt.result)
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a builtin without a signature
        wants_result = False
    try:
        callback(intermediate_result=so_far) if wants_result else callback(so_far.x)
    except StopIteration:
        return True
    return False


def _converted(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    status = Status(int(result.status))
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        success=bool(result.success),
        status=status.value,
        message=status.message,
        nfev=int(result.nfev),
        nit=int(result.nit),
        constr_violation=float(result.violation),
    )
