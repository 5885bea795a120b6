"""What all searches from many starts share: where to start, and when to give up.

A *descent* is one run of a local solver. A *hop* is a start that keeps some variables of the best
point and moves the others. The polish, the adaptive method and the fits all use these rules.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import LocalSolver
from jocfpa.local.bfgs import BFGS
from jocfpa.local.sqp import SQP
from jocfpa.numerics.box import Box
from jocfpa.numerics.linear import nonzero
from jocfpa.numerics.ranking import Score, better
from jocfpa.shapes import Flag, Mask, Scalar, Vector

MOST_SHRINKAGE = 0.003  # tuned on a chemical equilibrium of 10 species
SHORTEST_HOP = 0.09  # of the way to a random point; a third of the hops go all the way
SHAKE_SIZE = 0.11  # the most that a shake moves a variable, as a share of its width
SHAKE_SHARE = 0.7  # of the basin hops
CLEARLY = 1e3  # roundings of the value
# A search gives up once what it may still gain is this share of its lag behind the best value.
POPULATION_GIVES_UP, DESCENT_GIVES_UP = 1e-3, 5e-3


def local_solver_for(problem: FlatProblem, bold: bool = False, clips: bool = False) -> LocalSolver:
    return SQP(problem) if problem.constraint_count else BFGS(problem, bold, clips)


def toward_zero(problem: FlatProblem, point: Vector, chances: Array) -> tuple[Vector, Array]:
    """Shrink a random point toward 0, since bounds are often far larger than the answer.

    ``chances`` are uniform draws: one for the point, or one for each variable. Those below a half
    shrink nothing, and a log scale needs no shrinking. Also return the factors.
    """
    box, logs = problem.box, problem.space.log_scale
    factors = jnp.exp(math.log(MOST_SHRINKAGE) * jnp.maximum(2 * chances - 1, 0)).astype(
        point.dtype
    )
    factors = factors if logs is None else jnp.where(logs, 1, factors)
    origin = box.clip(jnp.zeros_like(point))
    return jnp.where(factors < 1, box.clip(origin + factors * (point - origin)), point), factors


def hop(best: Vector, toward: Vector, chances: Vector, share: Scalar, reach: Scalar) -> Vector:
    """Move from one to all of the variables, a little or far, toward a random point.

    The last three are uniform draws. A variable whose chance is 0 moves, and one above 1 does not.
    """
    moving = chances <= jnp.maximum(len(best) ** -share, chances.min())
    length = jnp.minimum(1, 3 * (SHORTEST_HOP / 3) ** reach).astype(best.dtype)
    return jnp.where(moving, best + length * (toward - best), best)


def basin_hop(box: Box, best: Vector, free: Mask, uniform: Array) -> tuple[Vector, Scalar]:
    """Perturb the best point for a new descent, as basin hopping does (Wales and Doye, 1997).

    ``uniform`` holds 2 D + 3 draws. Most hops shake all the ``free`` variables, and the others are
    a ``hop``. Also return the descent's scale as a share of the box. It is the hop's length,
    since a longer first step would undo what the hop has kept.
    """
    where, chances, (kind, share, reach) = jnp.split(uniform, [box.dim, 2 * box.dim])
    shaken = box.mirror(best + SHAKE_SIZE * (2 * where - 1).astype(best.dtype) * box.width)
    hopped = hop(best, box.at(where), jnp.where(free, chances, 2), share, reach)
    point = jnp.where(free, jnp.where(kind < SHAKE_SHARE, shaken, hopped), best)
    return point, jnp.sqrt((((point - best) / nonzero(box.width)) ** 2).mean())


def falls_behind(descent: Any, best: Scalar, share: float = DESCENT_GIVES_UP) -> Flag:
    """Tell whether a descent gains too slowly ever to reach the best value."""
    return descent.recent_gain < share * (descent.value - best)


def is_clearly_better(found: Score, before: Score) -> Flag:
    """Tell whether a gain is more than that of converging once more at the same minimum."""
    rounding = CLEARLY * jnp.finfo(found.value.dtype).eps * jnp.abs(found.value)
    return better(found._replace(value=found.value + rounding), before)


def exhausted(low: Scalar, spread: Scalar, best: Scalar) -> Flag:
    """Tell whether a population with values within ``spread`` of ``low`` has no more to give.

    That is so once they agree to rounding, or differ by far less than they lag behind the best.
    """
    rounding = 4 * jnp.finfo(low.dtype).eps * jnp.abs(low)
    return (spread <= jnp.maximum(rounding, POPULATION_GIVES_UP * (low - best))) & (low < jnp.inf)


def collapsed(point: Vector, extent: Vector, box: Box) -> Flag:
    """Tell whether moves of this extent from a point are lost in rounding."""
    eps = jnp.finfo(point.dtype).eps
    return (extent <= 4 * eps * jnp.maximum(jnp.abs(point), eps * box.width)).all()
