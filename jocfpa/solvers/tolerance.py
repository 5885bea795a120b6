"""What ``tol`` means to a search: which points count as equally good. See docs/stopping.md."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.loop.state import ForTol
from jocfpa.numerics.linear import finite, nonzero
from jocfpa.numerics.ranking import Scored, choose, feasible_value
from jocfpa.shapes import Count, Flag, Scalar, Vector

ROUNDINGS = 32  # of a value, below which no `tol` can tell two apart
NEAR = 10  # times the root of `tol`, as a share of a point's distance from 0


class Tolerance(NamedTuple):
    margin: Scalar  # the most by which equal values differ
    far_margin: Scalar  # the same for points that lie far apart
    near: Scalar  # a share of the distance from 0, within which points are not far apart
    width: Vector  # of the box, which is each variable's unit in those distances
    # The first random points' value over the best, if that is above 1. It is huge in a box so wide
    # that searches stall where no minimum is.
    excess: Scalar

    def is_as_good(self, found: Scored, best: Scored) -> Flag:
        value, least = feasible_value(found.score), feasible_value(best.score)
        apart, size = (
            jnp.abs(x / nonzero(self.width)).max() for x in (found.point - best.point, best.point)
        )
        margin = jnp.where(apart <= self.near * size, self.margin, self.far_margin)
        return (value <= least + margin) & (value < jnp.inf)


def tolerance_of(tol: Scalar, first: Scalar, best: Scalar, width: Vector) -> Tolerance:
    """Take ``tol`` as a share of the gain over the ``first`` random points.

    In a very wide box, those points are so bad that the whole floor of a valley would count as
    level. No share can tell that floor from a set of true minima. So points that lie far apart must
    also agree to ``tol`` in the user's own unit.
    """
    tol, rounding = tol.astype(best.dtype), ROUNDINGS * float(jnp.finfo(width.dtype).eps)
    margin = finite(jnp.maximum(tol * jnp.abs(first - best), rounding * jnp.abs(best)))
    in_own_unit = jnp.maximum(tol, rounding) * jnp.maximum(jnp.abs(best), 1)
    near = NEAR * jnp.sqrt(jnp.maximum(tol, rounding)).astype(width.dtype)
    excess = jnp.where(jnp.abs(best) > 1, jnp.abs(first / best), 0)
    return Tolerance(margin, jnp.minimum(margin, in_own_unit), near, width, excess)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Agreement(ForTol):
    """How many independent searches have ended at the best value.

    A search that ends at the value at which it began has only seen a plateau, and does not count.
    If a search begins at the best value, that value is a plateau's, and the count begins anew.
    """

    best: Scored  # when the count began
    hits: Count  # searches that ended there since
    misses: Count  # and those that ended elsewhere
    # For each kind of search, the best value of its first batch. That is infinite until one is
    # known, and NaN if the search is not independent.
    first_values: Array

    def begun(self, which: Array, is_independent: Flag) -> "Agreement":
        unknown = jnp.where(is_independent, jnp.inf, jnp.nan).astype(self.first_values.dtype)
        return dataclasses.replace(self, first_values=jnp.where(which, unknown, self.first_values))

    def told(self, which: Array, value: Scalar) -> "Agreement":
        values = jnp.where(which & (self.first_values == jnp.inf), value, self.first_values)
        return dataclasses.replace(self, first_values=values)

    def ended(self, which: Array, found: Scored, best: Scored, tolerance: Tolerance) -> "Agreement":
        """Count a search that ended at ``found``. A better best begins the count anew."""
        counts = (which & (jnp.abs(self.first_values - found.score.value) > 0)).any()
        anew, hit = ~tolerance.is_as_good(self.best, best), tolerance.is_as_good(found, best)
        hits = jnp.where(anew, 1, self.hits + (counts & hit).astype(jnp.int32))
        hits = jnp.where((which & (self.first_values == best.score.value)).any(), 0, hits)
        was_feasible = feasible_value(self.best.score) < jnp.inf
        misses = self.misses + (counts & (anew ^ ~hit) & was_feasible).astype(jnp.int32)
        return Agreement(choose(anew, best, self.best), hits, misses, self.first_values)
