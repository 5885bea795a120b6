"""``ocfpa_fit``: global least squares, with standard errors."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jocfpa.checks import array_module, evaluation_count, flag, is_traced
from jocfpa.drivers.datasets import Batch, Call, runs_over_data
from jocfpa.drivers.joint import check_shared, fit_jointly
from jocfpa.drivers.quick_fit import is_quick, quick_fit
from jocfpa.drivers.runs import Runs
from jocfpa.inputs.black_box import own_exceptions
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions
from jocfpa.inputs.precision import allowing_nan
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.prepare import precision_of, prepare
from jocfpa.result import Fit
from jocfpa.shapes import PyTree
from jocfpa.solve import as_given, solve
from jocfpa.solvers.fit.solver import fit_solver
from jocfpa.status import Status


def ocfpa_fit(
    residuals: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    loss: str = "linear",
    f_scale: ArrayLike | None = None,
    intervals: float | None = None,
    absolute_sigma: bool = False,
    starts: int | None = None,
    linear: PyTree = None,
    datasets: Any = None,
    core_dims: int | str | Sequence[str] | None = None,
    shared: PyTree = None,
    args: Any = (),
    x0: PyTree = None,
    max_evals: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    history: int = 0,
    batch_size: int | None = None,
    log_scale: PyTree = None,
    integer: PyTree = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    equality_tol: ArrayLike | None = None,
    pause_at: ArrayLike | None = None,
    state: Any = None,
) -> Fit:
    """Find the parameters in a box with the least sum of squared residuals, and their errors.

    It ranks random points from all over the box. It then makes descents, which are runs of
    Levenberg–Marquardt, from the best of those points. It stops when a new minimum has become
    unlikely. It shares its other arguments with ``ocfpa_solve``, and is also already jitted.
    Outside ``jit`` and ``vmap`` it computes in float64, unless the bounds or ``x0`` are float32.

    >>> import numpy as np
    >>> t, y = np.array([0.0, 1, 2, 3]), np.array([1.1, 2.9, 5.1, 6.9])
    >>> fit = ocfpa_fit(lambda p: p[0] + p[1] * t - y, [-9, -9], [9, 9], key=0)
    >>> print(f"{fit.x[1]:.2f} ± {fit.stderr[1]:.2f}")
    1.96 ± 0.06

    Args:
        residuals: ``residuals(x, *args)``, written in JAX, returning an array or a pytree of them.
            A complex one counts as two real ones. It should return NaN or infinity where the model
            fails, and not raise an error. With Diffrax, pass ``throw=False``, and return NaN unless
            the solution's ``result`` is successful.
        loss: "linear" for least squares; "soft_l1", "huber", "cauchy" or "arctan", as in SciPy's
            ``least_squares``, against outliers; "poisson", if the function returns the pair
            (expected counts, observed counts); or "likelihood", if it returns −log L or its terms.
        f_scale: The size of residual at which a robust loss begins to give way. Such a loss needs
            it, unless ``absolute_sigma`` says that it is 1.
        intervals: A level, such as 0.95, at which to find profile intervals.
        absolute_sigma: The residuals are already divided by their true standard deviations. If
            False, the errors are scaled to match their scatter, as in SciPy's ``curve_fit``.
        starts: Make exactly this many descents, from the points of ``x0`` first, and end as
            ``Status.LOCAL_MINIMUM``. With 1 and an ``x0``, it does the job of ``curve_fit``.
        linear: Booleans shaped like ``x``: the residuals are affine in these parameters, taken
            together. It only helps to choose starts. By default they are looked for in the
            traced function. None are found in a ``black_box``, in a loop, or in a model of more
            than 64 parameters.
        datasets: Make a fit for each data set, as ``residuals(x, entry, *args)``. The result gains
            a leading axis. ``ocfpa_run`` does the same on all cores, a chunk at a time.
        core_dims: The dimensions that make up one data set, as in ``ocfpa_run``.
        shared: Booleans shaped like ``x``: these parameters have one value for all ``datasets``.
        tol: Sums of squares within this relative difference count as equal.
            The default is 1e-8. Without ``shared``, 0 spends the whole budget.

    Returns:
        A ``Fit``. Its ``fun`` is the sum of squares, twice SciPy's cost under a robust loss, the
        Poisson deviance, or −log L.
    """
    variables = Variables(lower, upper, x0, integer, log_scale)
    functions = Functions(residuals, args, constraints, equalities, equality_tol, batch_size)
    functions = of_residuals(functions, loss, f_scale, absolute_sigma)
    solver = fit_solver(starts, linear, absolute_sigma, intervals, shared)
    stopping = Stopping(max_evals, target, tol, history)
    if shared is not None:
        check_shared(variables, functions, stopping, datasets)
    if datasets is not None and (state is not None or pause_at is not None):
        raise ValueError(
            "`datasets` takes no `state` or `pause_at`. Use `ocfpa_run` with a `checkpoint`."
        )
    if datasets is None and core_dims is not None:
        raise ValueError("`core_dims` needs `datasets`.")
    precision = precision_of(variables, functions, state)
    with precision.entered(), allowing_nan():
        if datasets is None:
            task, key = prepare(variables, functions, solver, stopping, key, state)
            return as_given(precision.returned(check_counts(_fit_one(task, key, state, pause_at))))
        call = Call(variables, functions, solver, stopping, key)
        runs = runs_over_data(call, Batch(datasets, core_dims, is_joint=shared is not None))
        fits = _fit_each(runs) if shared is None else check_counts(fit_jointly(runs))
        if len(runs.shape) > 1:
            fits = jax.tree.map(lambda leaf: leaf.reshape(runs.shape + leaf.shape[1:]), fits)
        return precision.returned(dataclasses.replace(fits, labels=runs.labels))


def _fit_one(task: Task, key: Array, state: Any, pause_at: ArrayLike | None) -> Fit:
    if is_quick(task):
        pause = evaluation_count(
            "pause_at", task.stopping.max_evals if pause_at is None else pause_at
        )
        with own_exceptions():
            state = quick_fit(task, key, state, pause)
        if isinstance(state, Fit):
            return state
    return solve(task, key, state, pause_at)


def _fit_each(runs: Runs) -> Fit:
    def fit_part(numbers: np.ndarray) -> Fit:
        task, _, own = runs.all_at_once(numbers)
        return jax.vmap(lambda own: solve(own.task(task), own.key))(own)

    if len(parts := runs.parts(np.arange(runs.count))) == 1:
        return fit_part(parts[0])
    fits = [dataclasses.replace(fit_part(numbers), state=None) for numbers in parts]
    order = np.argsort(np.concatenate(parts))
    return jax.tree.map(lambda *leaves: array_module(leaves).concatenate(leaves)[order], *fits)


def of_residuals(functions: Functions, loss: str, f_scale: Any, absolute_sigma: Any) -> Functions:
    """With ``absolute_sigma``, an ordinary residual is known to be of size 1."""
    f_scale = 1.0 if f_scale is None and flag("absolute_sigma", absolute_sigma) else f_scale
    return functions._replace(returns="residuals", loss=loss, f_scale=f_scale)


def check_counts(fit: Any) -> Any:
    """Refuse a Poisson fit that has met a negative count, unless it is traced."""
    is_poisson = isinstance(fit, Fit) and fit.loss == "poisson" and not is_traced(fit)
    if is_poisson and np.any(fit.status == Status.INVALID_INPUT):
        raise ValueError(
            'With loss="poisson", the observed counts must not be negative. `residuals` returns '
            "them second, after the expected ones. Put any background in the model."
        )
    return fit
