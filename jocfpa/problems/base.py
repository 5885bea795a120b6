"""The record that describes a test problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize, with its box and its lowest known value.

    >>> from jocfpa import problems
    >>> problem = problems.get("sphere", dim=2)
    >>> float(problem.fun(problem.solution)) == problem.optimum
    True

    Attributes:
        fun: ``fun(x)``, or ``fun(x, key)`` if ``stochastic``.
        lower: The lower bounds.
        upper: The upper bounds.
        optimum: The lowest known value, or NaN where none is recorded.
        solution: A point with that value, where one is known exactly.
        stochastic: As for ``ocfpa_solve``.
        constraints: As for ``ocfpa_solve``.
        integer: As for ``ocfpa_solve``.
        repair: If it is given, ``fun`` evaluates the feasible design ``repair(x)`` in place of
            ``x``. Apply it to ``result.x`` to get that design.
    """

    fun: Callable[..., Array]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    optimum: float
    solution: NDArray[np.float64] | None = None
    stochastic: bool = False
    constraints: Callable[[Array], Array] | None = None
    integer: NDArray[np.bool_] | None = None
    repair: Callable[[Array], Array] | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that ``ocfpa_solve`` needs for this problem."""
        return {name: getattr(self, name) for name in ("stochastic", "constraints", "integer")}
