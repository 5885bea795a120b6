"""``ocfpa_fit``: global least squares, with standard errors."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jocfpa.loop.task import prepare
from jocfpa.problem.layout import PyTree
from jocfpa.problem.problem import EQUALITY_TOL
from jocfpa.result import Fit
from jocfpa.solve import solve

FIT_TOL = 1e-8


def ocfpa_fit(
    residuals: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    intervals: float | None = None,
    absolute_sigma: bool = False,
    args: Any = (),
    x0: PyTree = None,
    max_evals: ArrayLike | None = None,
    tol: ArrayLike | None = FIT_TOL,
    target: ArrayLike | None = None,
    history: int = 0,
    batch_size: int | None = None,
    log_scale: PyTree = None,
    integer: PyTree = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    equality_tol: ArrayLike = EQUALITY_TOL,
    pause_at: ArrayLike | None = None,
    state: Any = None,
) -> Fit:
    """Find the parameters in a box with the least sum of squared residuals, and their errors.

    It makes Levenberg–Marquardt descents from many starts, until enough of them agree. Like
    ``ocfpa_solve``, whose other arguments it shares, it is pure and already jitted.

    >>> import numpy as np
    >>> t, y = np.array([0.0, 1, 2, 3]), np.array([1.1, 2.9, 5.1, 6.9])
    >>> fit = ocfpa_fit(lambda p: p[0] + p[1] * t - y, [-9, -9], [9, 9], key=0)
    >>> print(f"{fit.x[1]:.2f} ± {fit.stderr[1]:.2f}")
    1.96 ± 0.06

    Args:
        residuals: ``residuals(x, *args)``, written in JAX, returning an array or a pytree of them.
            A complex one counts as two real ones.
        loss: "linear" for least squares; "soft_l1", "huber", "cauchy" or "arctan", as in SciPy's
            ``least_squares``, against outliers; or "likelihood", if the function returns −log L or
            its terms.
        f_scale: The size of residual at which a robust loss begins to give way.
        intervals: A level, such as 0.95, at which to find profile intervals.
        absolute_sigma: The residuals are already divided by their true standard deviations. If
            False, the errors are scaled to match their scatter, as in SciPy's ``curve_fit``.
        tol: Stop once enough descents agree on the sum of squares to this relative difference.
            None uses the whole budget.

    Returns:
        A ``Result`` whose ``fun`` is the sum of squares, twice SciPy's cost under a robust loss,
        or −log L. It has more fields. ``stderr`` is shaped like ``x``. ``covariance`` and
        ``correlation`` are (D, D), in the order of ``ravel_pytree(x)``. ``intervals`` has the ends
        ``lower`` and ``upper``, shaped like ``x``, and the ``nfev`` that they took besides.
    """
    request, objective = prepare(
        residuals,
        lower,
        upper,
        key,
        fit=True,
        method="adaptive",
        loss=loss,
        f_scale=f_scale,
        intervals=intervals,
        absolute_sigma=absolute_sigma,
        args=args,
        x0=x0,
        max_evals=max_evals,
        tol=tol,
        target=target,
        history=history,
        batch_size=batch_size,
        log_scale=log_scale,
        integer=integer,
        constraints=constraints,
        equalities=equalities,
        equality_tol=equality_tol,
        state=state,
    )
    return solve(request, objective, pause_at)
