"""``scipy_method``: the adaptive method as a custom method of ``scipy.optimize.minimize``."""

import inspect
import sys
import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import numpy as np

from jocfpa.checks import evaluation_count, whole_number, x64_is_on
from jocfpa.drivers.ask_tell import AskTell
from jocfpa.drivers.scipy_constraints import Constraints, Floats
from jocfpa.inputs.labels import aligned
from jocfpa.inputs.workers import Workers
from jocfpa.solvers.method_solver import AdaptiveOCFPA
from jocfpa.status import Status

POINTS_PER_VARIABLE = 15  # in a batch for an unknown number of workers, as in SciPy's evolution


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    seed: Any = 0,
    workers: int | Callable[..., Any] = 1,
    vectorized: bool = False,
    min_batch: int | None = None,
    target: float | None = None,
    integer: Any = None,
    log_scale: Any = None,
    equality_tol: float | None = None,
    disp: bool = False,
    **others: Any,
) -> Any:
    """Minimize a NumPy function globally, in float64: ``minimize(..., method=scipy_method)``.

    Where ``bounds`` are missing or infinite, the search spreads out from ``x0``. The arguments
    from ``maxfev`` on go in ``minimize``'s ``options``. Any that it does not use, ``jac`` included,
    gets an ``OptimizeWarning``.

    >>> from scipy.optimize import minimize, rosen
    >>> minimize(rosen, [0, 0], method=scipy_method, bounds=[(-5, 5)] * 2, tol=1e-7).x.round(4)
    array([1., 1.])

    Args:
        tol: Stop once more search is unlikely to help, as in ``ocfpa_solve``.
        maxfev: The budget: by default 10,000 evaluations per variable.
        maxiter: Stop, without success, this many iterations after the first. An iteration is
            a batch, or as many single points, and ``callback`` is called after each.
        seed: An int or a NumPy generator. The same seed gives the same result.
        workers: A number of processes (−1 for one on each core), or a map-like callable.
        vectorized: Call ``fun`` and the constraints with all S points at once, shaped (D, S).
        min_batch: The least number of points in a batch. By default it is the number of workers, or
            15 per variable for a map-like callable. If you give none of ``min_batch``, ``workers``
            and ``vectorized``, the points come one at a time. That saves evaluations.
        target: As for ``ocfpa_solve``, and so are ``integer``, ``log_scale`` and ``equality_tol``.
        disp: Print the result.
    """
    from scipy.optimize import OptimizeWarning

    pool = Workers(workers)
    count = pool.count
    unused = [name for name, value in others.items() if value is not None]
    if vectorized and count != 1:
        vectorized, unused = False, [*unused, "vectorized (`workers` overrides it)"]
    if unused:
        warnings.warn(f"Unknown or unused solver options: {', '.join(unused)}", OptimizeWarning, 3)
    maxiter = None if maxiter is None else whole_number("maxiter", _whole(maxiter), 0)
    lower, upper, x0 = _box(bounds, x0, integer)
    rules = Constraints(constraints, vectorized)
    if min_batch is None and count != 1:
        min_batch = count or POINTS_PER_VARIABLE * len(x0)
        if maxfev is not None:
            min_batch = max(1, min(min_batch, int(evaluation_count("maxfev", maxfev))))
    alone = count == 1 and not vectorized and min_batch is None
    method = AdaptiveOCFPA(min_batch=min_batch, max_batch=1 if alone else None)
    opt = AskTell(
        lower,
        upper,
        _key(seed),
        method=method,
        max_evals=maxfev,
        x0=x0,
        target=target,
        tol=tol,
        equality_tol=equality_tol,
        integer=integer,
        log_scale=log_scale,
    )
    if equality_tol is None and rules.has_equalities:
        opt._size_equalities(lambda points: rules.at(points)[1])
    nit, nfev, asked, halt, length = -1, 0, 0, None, method.batch(len(x0), 1)
    with closing(pool):
        while not opt.done and halt is None:
            points = opt.ask()
            inequalities, equalities, allowed = rules.at(points)
            values = np.full(len(points), np.nan)
            values[allowed] = _values(fun, args, points[allowed], pool, vectorized)
            opt.tell(values, inequalities, equalities)
            asked, nfev = asked + len(points), nfev + int(allowed.sum())
            if asked < (nit + 2) * length and not opt.done:
                continue
            nit += 1
            if nit == maxiter and not opt.done:
                halt = {"status": Status.PAUSED.value, "message": "`maxiter` is reached."}
            if nit and callback is not None and _stops(callback, _converted(opt, nit, nfev)):
                halt = {"status": 99, "message": "`callback` raised `StopIteration`."}
    result = _converted(opt, nit, nfev)
    if halt:
        result.update(halt, success=False)
    if disp:
        print(result)
    return result


def _values(
    fun: Callable[..., Any], args: Any, points: Floats, pool: Workers, vectorized: bool
) -> Floats:
    if not len(points):
        return np.zeros(0)
    if vectorized:
        values = [fun(points.T.copy(), *args)]
    else:
        values = pool.map(fun, [(x.copy(), *args) for x in points], x64_is_on())
    flat = np.concatenate([np.ravel(np.asarray(value, float)) for value in values])
    if len(flat) != len(points):
        raise ValueError(
            f"`fun` must return one number for each point, but gave {len(flat)} for {len(points)}."
        )
    return flat


def _whole(number: Any) -> Any:
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _key(seed: Any) -> Any:
    if seed is None or isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes((seed or np.random.default_rng()).bytes(7))
    return seed


def _box(bounds: Any, x0: Any, integer: Any) -> tuple[Floats, Floats, Floats]:
    """Return the bounds, and the start moved inside them."""
    if bounds is None:
        bounds = [(None, None)]
    if hasattr(bounds, "lb"):
        lower, upper, x0 = aligned(lower=bounds.lb, upper=bounds.ub, x0=x0).values()
    elif hasattr(bounds, "iloc"):
        raise TypeError("`minimize` drops the labels of `x0`, so give `bounds` without labels too.")
    else:
        bounds = list(bounds)  # it may be an iterator
        lower = [-np.inf if low is None else low for low, _ in bounds]
        upper = [np.inf if high is None else high for _, high in bounds]
    dim = np.size(x0)
    if np.size(lower) not in (1, dim):
        raise ValueError(f"`bounds` has {np.size(lower)} entries, but `x0` has {dim}.")
    lower, upper = np.full(dim, lower, float), np.full(dim, upper, float)
    whole = integer if integer is not None and np.shape(integer) in ((), (dim,)) else False
    inner = np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)
    return lower, upper, np.clip(np.ravel(x0).astype(float), *inner)


def _stops(callback: Callable[..., Any], so_far: Any) -> bool:
    """Call either of SciPy's two kinds of callback."""
    try:
        wants_result = set(_signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a builtin without a signature
        wants_result = False
    try:
        callback(intermediate_result=so_far) if wants_result else callback(so_far.x)
    except StopIteration:
        return True
    return False


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    if sys.version_info >= (3, 14):  # an annotation may name what is imported only for type checks
        import annotationlib

        return inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
    return inspect.signature(function)


def _converted(opt: AskTell, nit: int, nfev: int) -> Any:
    from scipy.optimize import OptimizeResult

    result = jax.device_get(opt.result)
    status = Status(int(result.status))
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        success=bool(result.success),
        status=0 if status == Status.CONVERGED else status.value,
        message=status.message,
        nfev=nfev,
        nit=nit,
        constr_violation=float(result.violation),
    )
