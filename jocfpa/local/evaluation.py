"""What a fit learns from one point: its level, its factor and its constraints.

The *level* is what the fit minimizes: the length of the residuals, or −log L. Slopes are per width
of the box, which keeps them in the residuals' range whatever the parameters' units are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.local import losses
from jocfpa.local.jacobians import Slopes, slopes_for
from jocfpa.numerics.gram_schmidt import triangle
from jocfpa.numerics.linear import dot, finite
from jocfpa.problem.objective import Answers, Objective
from jocfpa.shapes import Count, Factor, Flag, Matrix, Scalar, Vector
from jocfpa.solvers.search import Search


class Influence(NamedTuple):
    """What the errors under a robust loss need."""

    factor: Matrix  # of the Jacobian, with no residual weighted down
    sums: Array  # (3,): of (ψ / f_scale)², of 1 − ψ′, and of (1 − ψ′)²


class Reading(NamedTuple):
    point: Vector  # of the box
    level: Scalar  # infinite where the model fails
    factor: Factor | None  # for least squares
    slope: Vector | None  # for a likelihood
    influence: Influence | None
    limits: Array | None  # (k, D + 1): the gradient and the value of each constraint and equality
    rough: Flag  # whether some slopes are differences over steps that nothing had measured


class Reader:
    def __init__(self, search: Search, objective: Objective) -> None:
        self.objective, self.loss = objective, objective.options.loss
        self.slopes: Slopes = slopes_for(search, objective)

    def read(self, point: Vector, hint: Factor | None, room: Count) -> tuple[Reading, Array, Count]:
        """Also return the residuals, and the evaluations that it took, which are within ``room``.

        ``hint`` is the factor at a point nearby, for differences to choose their steps by.
        """
        rows, rough, cost = self.slopes.at(point, hint, room)
        size = self.objective.count("fun")
        own, limits = rows[:, :size], rows[:, size:].T if self.objective.sides else None
        residuals, factor, slope, influence = own[-1], None, None, None
        level, own = self.objective.level(residuals), finite(own)
        if self.loss == "likelihood":
            slope = dot(own[:-1], jnp.ones(size, own.dtype))
        elif self.loss == "linear":
            factor = triangle(own)
        else:
            factor, influence = self.robust(own)
        level = jnp.where(jnp.isnan(level), jnp.inf, level)
        return Reading(point, level, factor, slope, influence, limits, rough), residuals, cost

    def robust(self, rows: Array) -> tuple[Factor, Influence]:
        f_scale, residuals = self.objective.f_scale, rows[-1]
        assert f_scale is not None
        shrink, slope, bend = losses.terms(self.loss, residuals, f_scale)
        weighted = jnp.concatenate([rows[:-1] * (slope / shrink)[None], (residuals * shrink)[None]])
        influence = residuals * slope / f_scale.astype(rows.dtype)
        sums = jnp.stack([influence**2, 1 - bend, (1 - bend) ** 2]).sum(axis=1)
        return triangle(finite(weighted)), Influence(triangle(rows[:-1]), sums)

    def answers(self, reading: Reading) -> Answers:
        if reading.limits is None:
            return Answers(reading.level, None, None)
        parts = jnp.split(reading.limits[:, -1], [self.objective.count("constraints")])
        return Answers(reading.level, *(part if len(part) else None for part in parts))
