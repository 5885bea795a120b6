"""Whether rounding in float32 has spoilt an answer.

A fitted model's rounding is estimated as r = ε Σ |x| ‖∂f/∂x‖. With the scatter s, it moves χ² by
about r / s. So once r exceeds s, the descent may end a standard error or more from the minimum.
"""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jocfpa.inputs.objective import Objective
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluator
from jocfpa.numerics.linear import finite, nonzero
from jocfpa.result import Result
from jocfpa.shapes import Flag, Mask, Scalar, Vector
from jocfpa.status import Status
from jocfpa.unstable import literals_of

Outcome = TypeVar("Outcome", bound=Result)

EPS = float(np.finfo(np.float32).eps)
# Data without noise have no errors to compare with. Their fit is sound if each parameter keeps this
# share of its size, for which a hundredth of its box stands in near 0.
DIGITS, NEAR_ZERO = 1e-4, 1e-2
COARSE = 100 * EPS  # an array whose range is this share of its size has few distinct values left
OFFSET = 1e-3  # with this share, a model's columns may be parallel for rounding alone
LARGE = 1e4  # smaller numbers that are all alike, such as the steps of a grid, are meant to be
EXTREME = 1e15  # a product of such numbers, or of their inverses, soon leaves float32's range


def is_spoilt(
    evaluator: Evaluator,
    point: Vector,
    lengths: Vector,
    variances: Vector,
    scatter: Scalar,
    is_exact: Flag,
    undetermined: Mask,
) -> Flag:
    """``variances`` are in units of the columns' ``lengths``, for noise of size 1.

    The fit ``is_exact`` if its residuals are no larger than their rounding.
    """
    jacobians, objective = evaluator.jacobians, evaluator.objective
    rounding = EPS * jacobians.terms(point, lengths)
    moves = rounding * jnp.sqrt(variances / objective.measurements) / nonzero(lengths)
    sizes = jnp.maximum(jacobians.space.magnitude(point) / jacobians.width, NEAR_ZERO)
    lost = ((moves > DIGITS * sizes.astype(moves.dtype)) & ~undetermined).any()
    coarse, suspect = _judge_data(objective)
    return jnp.where(is_exact, lost, rounding > scatter) | coarse | (suspect & undetermined.any())


def _judge_data(objective: Objective) -> tuple[Flag, Flag]:
    """Tell whether float32 has merged the values of an array that the model reads, such as dates.

    Also tell whether its numbers may be why a parameter seems to have no effect of its own.
    """
    program, operands = objective.program, objective.operands
    given = [leaf for i, leaf in enumerate(operands.leaves) if program.reads_argument(i)]
    literals = [abs(number) for step in program.steps for number in literals_of(step)]
    coarse = jnp.zeros((), bool)
    suspect = coarse | any(0 < size < 1 / EXTREME or EXTREME < size < np.inf for size in literals)
    for array in map(jnp.asarray, given + operands.captured["fun"]):
        if array.dtype != np.float32 or not array.size:
            continue
        known = jnp.isfinite(array)
        low, high = (
            array.min(where=known, initial=jnp.inf),
            array.max(where=known, initial=-jnp.inf),
        )
        size = finite(jnp.maximum(-low, high))
        span = jnp.where((size > LARGE) & (array.size > 1), (high - low) / size, 1)
        coarse |= (span > 0) & (span < COARSE)
        suspect |= (span < OFFSET) | (size > EXTREME) | ((size > 0) & (size < 1 / EXTREME))
    return coarse, suspect


def has_merged_data(problem: FlatProblem) -> Flag | None:
    """Return None where nothing is computed in float32."""
    if problem.functions is None or problem.dtype != np.float32:
        return None
    return _judge_data(problem.objective)[0]


def with_verdict(result: Outcome, spoilt: Flag | None) -> Outcome:
    if spoilt is None:
        return result
    spoilt &= result.success
    status = jnp.where(
        spoilt & (result.status != Status.PAUSED), jnp.int32(Status.ROUNDED), result.status
    )
    return dataclasses.replace(result, status=status, success=result.success & ~spoilt)
