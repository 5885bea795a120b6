"""The protocol of a local solver."""

import enum
from typing import Any, NamedTuple, Protocol

from jax import Array

from jocfpa.shapes import Vector

MAX_FAILURES = 5  # failures in a row, after which a descent is stuck


class Stop(enum.IntEnum):
    """Why a fit's descent has stopped."""

    RUNNING = 0
    CONVERGED = 1  # no step gains anything more
    FAILED = 2  # the model fails at the start, or at every step that would gain
    ABANDONED = 3  # by the search, as too slow


def usual_steps(dim: int) -> int:
    """Count the steps in which a descent has usually converged."""
    return 100 + 20 * dim


class Linearization(NamedTuple):
    """An evaluation for BFGS, SQP or Optax: the value and the constraints, and their gradients."""

    point: Vector
    values: Array  # (1 + m,)
    gradients: Array  # (1 + m, D)


class LocalSolver(Protocol):
    """It proposes trial points, and its caller evaluates them.

    Every state has the ``trial`` to evaluate next, the last accepted ``point`` and its ``value``,
    a fading sum ``recent_gain`` of the decreases, and the number of ``failures`` in a row.
    """

    def start(self, point: Vector, scale: Vector) -> Any:
        """Begin with ``point`` as the trial. Steps are in units of ``scale``, and 0 holds still."""

    def step(self, old: Any, evaluated: Any) -> Any:
        """Accept or reject the trial, given its evaluation, and choose the next."""
