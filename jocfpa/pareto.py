"""``ocfpa_pareto``: the best compromises between several objectives."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions
from jocfpa.loop.stopping import Stopping
from jocfpa.prepare import precision_of, prepare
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
    equality_tol: ArrayLike | None = None,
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
        x0: Points to start from, such as the ``x`` of an earlier front. Other points of the box
            fill its rows of NaN.

    Returns:
        A ``Front``, with ``x``, ``fun``, ``valid``, ``nfev``, ``status`` and ``success``.
    """
    variables = Variables(lower, upper, x0, integer, log_scale)
    functions = Functions(fun, args, constraints, equalities, equality_tol, batch_size)
    functions = functions._replace(returns="objectives")
    solver = pareto_solver(points, maximize)
    precision = precision_of(variables, functions)
    with precision.entered():
        task, key = prepare(variables, functions, solver, Stopping(max_evals), key)
        return precision.returned(without_derivatives(solve, "A Pareto front")(task, key))
