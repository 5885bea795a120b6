"""Whether rounding in float32 has spoilt an answer.

A fitted model's rounding is estimated as r = ε Σ |x| ‖∂f/∂x‖. With the scatter s, it moves χ² by
about r / s. So once r exceeds s, the descent may end a standard error or more from the minimum.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jocfpa.inputs.objective import Objective
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluator
from jocfpa.numerics.linear import finite, nonzero
from jocfpa.result import Result
from jocfpa.shapes import Flag, Mask, Scalar, Vector
from jocfpa.status import Status
from jocfpa.unstable import factors_of

Outcome = TypeVar("Outcome", bound=Result)

EPS, TINY = float(np.finfo(np.float32).eps), float(np.finfo(np.float32).tiny)
# Data without noise have no errors to compare with. Their fit is sound if each parameter keeps this
# share of its size, for which a hundredth of its box stands in near 0.
DIGITS, NEAR_ZERO = 1e-4, 1e-2
MERGED = 100 * EPS  # an array whose range is this share of its size has few distinct values left
OFFSET = 1e-3  # with this share, a model's columns may be parallel for rounding alone
LARGE = 1e4  # smaller numbers that are all alike, such as the steps of a grid, are meant to be
EXTREME = 1e15  # a product of such numbers, or of their inverses, soon leaves float32's range


class Numbers(NamedTuple):
    """What the float32 numbers in a function look like."""

    lost: Flag  # the values of an array have merged, or a factor has underflowed
    coarse: Flag  # an array has a large offset, and so has been rounded much
    suspect: Flag  # they may be why a parameter seems to have no effect of its own


def numbers_in(objective: Objective) -> Numbers | None:
    """Return None for a function in float64 that reads no float32 array."""
    program, operands = objective.program, objective.operands
    given = [operands.leaves[place] for place in sorted(program.arguments_read("fun"))]
    arrays = [jnp.asarray(leaf) for leaf in given + operands.captured["fun"]]
    arrays = [array for array in arrays if array.dtype == np.float32 and array.size]
    is_narrow = objective.dtype == np.float32
    if not arrays and not is_narrow:
        return None
    factors = [abs(n) for step in program.steps for n in factors_of(step) if n and is_narrow]
    coarse = jnp.zeros((), bool)
    lost = coarse | any(size < TINY for size in factors)
    suspect = coarse | any(size < 1 / EXTREME or EXTREME < size < np.inf for size in factors)
    for array in map(jnp.ravel, arrays):
        known = jnp.isfinite(array)
        low, high = array.min(where=known, initial=np.inf), array.max(where=known, initial=-np.inf)
        size = finite(jnp.maximum(-low, high))
        span = jnp.where((size > LARGE) & (array.size > 1), (high - low) / size, 1)
        is_rounded = (size > 1 / EPS) | (finite(array) % 1 != 0).any()
        lost |= is_rounded & (span > 0) & (span < MERGED) & (array[1:] == array[:-1]).any()
        coarse |= is_rounded & (span > 0) & (span < OFFSET)
        suspect |= (span < OFFSET) | (size > EXTREME) | ((size > 0) & (size < 1 / EXTREME))
    return Numbers(lost, coarse, suspect & is_narrow)


def has_lost_numbers(problem: FlatProblem) -> Flag | None:
    numbers = None if problem.functions is None else numbers_in(problem.objective)
    return None if numbers is None else numbers.lost


def is_spoilt(
    evaluator: Evaluator,
    numbers: Numbers | None,
    point: Vector,
    lengths: Vector,
    variances: Vector,
    scatter: Scalar,
    is_exact: Flag,
    undetermined: Mask,
) -> Flag | None:
    """``variances`` are in units of the columns' ``lengths``, for noise of size 1.

    The fit ``is_exact`` if its residuals are no larger than their rounding.
    """
    jacobians, count = evaluator.jacobians, evaluator.objective.measurements
    rounding = EPS * jacobians.terms(point, lengths)
    if point.dtype == np.float64:  # only the data are rounded, which may be all of the scatter
        if numbers is None:
            return None
        return numbers.lost | (numbers.coarse & (rounding > scatter * count**0.5))
    moves = rounding * jnp.sqrt(variances / count) / nonzero(lengths)
    sizes = jnp.maximum(jacobians.space.magnitude(point) / jacobians.width, NEAR_ZERO)
    lacks_digits = ((moves > DIGITS * sizes.astype(moves.dtype)) & ~undetermined).any()
    spoilt = jnp.where(is_exact, lacks_digits, rounding > scatter)
    if numbers is None:
        return spoilt
    return spoilt | numbers.lost | (numbers.suspect & undetermined.any())


def with_verdict(result: Outcome, verdict: Status, holds: Flag | None) -> Outcome:
    """Take a result's success away where a verdict holds."""
    if holds is None:
        return result
    holds &= result.success
    status = jnp.where(holds & (result.status != Status.PAUSED), jnp.int32(verdict), result.status)
    return dataclasses.replace(result, status=status, success=result.success & ~holds)
