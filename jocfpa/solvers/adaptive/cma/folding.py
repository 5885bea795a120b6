"""A smooth map from all of space onto the box, for a search that knows no bounds.

It is the identity in the bulk of the box, a parabola near each bound, and mirrored beyond. An
optimum on a bound thus becomes a smooth one, where clipping would make a plateau and plain
mirroring a sharp ridge. (The ``cma`` package treats bounds in this way.)
"""

import jax.numpy as jnp
from jax import Array

from jocfpa.numerics.box import Box, matched

MARGIN = 0.05  # of the width


def fold(points: Array, box: Box) -> Array:
    box = matched(box, points)
    margin = MARGIN * box.width
    outer = Box(box.lower - margin, box.upper + margin)
    points = outer.mirror(points)
    above, below = points - outer.lower, outer.upper - points
    curvature = 1 / jnp.where(margin > 0, 4 * margin, 1)
    points = jnp.where(above < 2 * margin, box.lower + above * curvature * above, points)
    return box.clip(jnp.where(below < 2 * margin, box.upper - below * curvature * below, points))


def unfold(points: Array, box: Box) -> Array:
    """Return points that ``fold`` maps to these."""
    box = matched(box, points)
    margin = MARGIN * box.width
    above, below = points - box.lower, box.upper - points
    root = 2 * jnp.sqrt(margin)
    points = jnp.where(above < margin, box.lower - margin + root * jnp.sqrt(above), points)
    return jnp.where(below < margin, box.upper + margin - root * jnp.sqrt(below), points)
