"""``ocfpa_pareto``: the best compromises between several objectives."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from jocfpa.inputs.problem import EQUALITY_TOL
from jocfpa.loop.task import prepare
from jocfpa.result import Front
from jocfpa.shapes import PyTree
from jocfpa.solve import solve
from jocfpa.solvers.pareto.solver import pareto_solver
from jocfpa.stats.implicit import without_derivatives


def ocfpa_pareto(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    points: int = 100,
    maximize: bool | Sequence[bool] = False,
    args: Any = (),
    max_evals: ArrayLike | None = None,
    x0: PyTree = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    equality_tol: ArrayLike = EQUALITY_TOL,
    integer: PyTree = None,
    log_scale: PyTree = None,
    batch_size: int | None = None,
) -> Front:
    """Find the Pareto front: the points at which no objective can gain unless another loses.

    Like ``ocfpa_solve``, whose other arguments it shares, it is pure and already jitted.

    >>> front = ocfpa_pareto(lambda x: (x**2, (x - 2) ** 2), -5, 5, key=0, points=5)
    >>> [round(float(x)) for x in front.x[::2]]
    [0, 1, 2]

    Args:
        fun: ``fun(x, *args)``, returning two to five objectives as a tuple or an array. A point
            at which one of them is not finite is left out.
        points: The most points that the front holds, up to 1,000. A generation evaluates as many,
            but at least 24.
        maximize: One boolean for all the objectives, or one for each.

    Returns:
        A ``Front``, with ``x``, ``fun``, ``valid``, ``nfev``, ``status`` and ``success``.
    """
    functions = {
        "fun": fun,
        "args": args,
        "constraints": constraints,
        "equalities": equalities,
        "batch_size": batch_size,
        "returns": "objectives",
    }
    task, key = prepare(
        functions,
        lower,
        upper,
        key,
        pareto_solver(points, maximize),
        x0=x0,
        integer=integer,
        log_scale=log_scale,
        equality_tol=equality_tol,
        max_evals=max_evals,
    )
    return without_derivatives(solve, "A Pareto front")(task, key)
