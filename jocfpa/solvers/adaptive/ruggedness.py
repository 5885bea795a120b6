"""Whether a problem of many variables is too rugged for gradients.

There, one gradient by differences costs hundreds of evaluations, and a descent all of a usual
budget. So the opening batch puts its random points on a line through the start, and looks at how
well a low polynomial fits their values. The numbers were tuned on two control tasks, which leave
5% to 60% unexplained, beside regressions and smooth test functions, which leave below 1%.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.box import Box
from jocfpa.numerics.linear import dot, nonzero, norm
from jocfpa.shapes import Flag, Points, Scalar, Vector

DEGREE, LEAST_POINTS = 4, 8
UNEXPLAINED = 0.02  # of the values' scatter, above which the line is rugged
REACH = 6  # of the line, in steps
STEP = 1.3  # over the root mean square of the start
LONGEST_STEP, STEP_FROM_ZERO = 0.2, 0.1  # of the box
OPEN_STEP_FROM_ZERO = 1e-3  # of a box that stands for infinite bounds: a third of the user's unit


def step_at(point: Vector, problem: FlatProblem) -> Scalar:
    """Return a step size at the scale of a point, as a share of the box."""
    size = norm(point / nonzero(problem.box.width)) / len(point) ** 0.5
    is_open = problem.has_infinite_bounds
    from_zero = jnp.where(is_open, OPEN_STEP_FROM_ZERO, STEP_FROM_ZERO).astype(point.dtype)
    return jnp.where(size > 0, jnp.minimum(STEP * size, LONGEST_STEP), from_zero)


def line(start: Vector, toward: Vector, count: int, problem: FlatProblem) -> Points:
    box: Box = problem.box
    distance = norm((toward - start) / nonzero(box.width)) / len(start) ** 0.5
    length = jnp.minimum(1, REACH * step_at(start, problem) / nonzero(distance))
    shares = length * np.arange(1, count + 1, dtype=start.dtype) / count
    return box.clip(start[None] + shares[:, None] * (toward - start)[None])


def is_rugged(values: Array) -> Flag:
    """Judge the values along a ``line``. One that has failed counts as rugged."""
    powers = np.vander(np.linspace(-1, 1, len(values)), DEGREE + 1)
    basis, scatter = jnp.asarray(np.linalg.qr(powers)[0], values.dtype), values - values.mean()
    return ~(norm(scatter - dot(basis, dot(scatter, basis))) < UNEXPLAINED * norm(scatter))
