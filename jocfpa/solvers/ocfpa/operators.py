"""The user's own operators and schedules, which take the place of the paper's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.traced import Traced, call_with_key, checked_array, traced
from jocfpa.shapes import Count, Points, Vector, Words


class Flowers(NamedTuple):
    """What an operator of your own is given.

    The points are the flat vectors that the search uses. A pytree's leaves are joined, a variable
    with ``log_scale`` is its logarithm, and an integer is not yet rounded.

    Attributes:
        x: The population, of shape (pop_size, D).
        fun: Its values, of shape (pop_size,). Lower is always better, so ``maximize`` turns their
            sign. A flower that is infeasible, or whose value was NaN, has infinity.
        best: The best point so far, of shape (D,).
        lower: The lower bounds, of shape (D,).
        upper: The upper bounds, of shape (D,).
        generation: The generation's number. The random start is 0, so the first moves are in 1.
    """

    x: Points
    fun: Array
    best: Vector
    lower: Vector
    upper: Vector
    generation: Count


def traced_operator(
    name: str, operator: Callable[..., Any], size: int, problem: FlatProblem, axes: frozenset[Any]
) -> Traced:
    """Trace a move or a repair. The result takes the words of a key in place of the key."""
    point = np.zeros(problem.space.layout.dim, problem.space.lower.dtype)
    x, values = np.zeros((size, len(point)), point.dtype), np.zeros(size, jnp.result_type(float))
    flowers = Flowers._make([x, values, point, point, point, np.int32(0)])
    examples = np.zeros(2, np.uint32), flowers, *[x] * (name == "repair")

    def call(words: Words, flowers: Flowers, *trials: Points) -> Points:
        moved = call_with_key(operator, words, flowers, *trials)
        moved = checked_array(name, moved, x.shape, "a point for every flower").astype(x.dtype)
        return jnp.where(jnp.isnan(moved), flowers.x, moved)

    return traced(name, call, axes, *examples)


def traced_schedule(
    name: str, schedule: Callable[..., Any], least: float, most: float, axes: frozenset[Any]
) -> Traced:
    def call(generation: Count) -> Array:
        value = checked_array(name, schedule(generation), (), "one number")
        return jnp.minimum(jnp.fmax(value.astype(jnp.float32), least), most)  # NaN gives the least

    return traced(name, call, axes, np.int32(0))
