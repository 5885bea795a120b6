"""Screening: ranking many points by their values alone, to find good starts for descents.

At each point the parameters that enter linearly are solved for exactly, as in variable projection
(Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate", 1973). A fit first screens a fixed *sample* of points. It is the same for
every key, so a ``vmap`` over data sets computes the model on it only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.linearity import linear_parameters
from jocfpa.inputs.precision import highest_precision
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.jacobians import Jacobians
from jocfpa.numerics.control import fori_loop
from jocfpa.numerics.draws import low_discrepancy
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.shapes import Points, Scalar, Vector
from jocfpa.unstable import vary, varying_axes

SAMPLE_SIZE, COSTLY_SAMPLE_SIZE = 96, 32  # evaluations, with JAX's derivatives and without
CANDIDATES = 4  # points of the sample that get a descent
MOST_LINEAR = 12  # parameters that are solved for; with more, none is
SHRUNK, MOST_SHRINKAGE = 1 / 6, 1e-3  # this share of the sample is drawn toward 0, by up to so much
INSIDE = 0.1  # a linear parameter that would leave the box stays inside by this share of its excess
AT_ONCE = 2**22  # numbers in the arrays of one run's screening


class RankedStarts(NamedTuple):
    candidates: Points  # the best points that lie apart, best first; NaN if there are too few
    typical: Scalar  # the harmonic mean of all the points' costs


class Screening:
    def __init__(
        self, problem: FlatProblem, jacobians: Jacobians, claimed: tuple[bool, ...] | None
    ) -> None:
        """``claimed`` is the user's ``linear``. What the jaxpr does not prove is not relied on."""
        self.problem, self.jacobians, self.box = problem, jacobians, problem.box
        objective = problem.objective
        self.proven = linear_parameters(objective.program.interactions) & objective.is_squared
        linear = self.proven if claimed is None else np.array(claimed) & objective.is_squared
        self.linear = linear & (linear.sum() <= MOST_LINEAR)
        self.proven = self.proven & self.linear
        self.evaluations = 1 if jacobians.exact else 1 + int(self.linear.sum())  # for each point
        budget = SAMPLE_SIZE if jacobians.exact else COSTLY_SAMPLE_SIZE
        self.size = max(CANDIDATES, budget // self.evaluations)
        self.size = CANDIDATES if self.proven.all() else self.size
        entries = (1 + int(self.linear.sum())) * objective.program.largest_array()
        self.at_once = int(np.clip(AT_ONCE // entries, 1, objective.batch_size or self.size))
        self.entries = min(self.at_once, self.size) * entries

    def ranked_starts(self) -> RankedStarts:
        box, searched = self.box, np.flatnonzero(~self.proven)
        shares = np.full((self.size, box.dim), 0.5)
        shares[:, searched] = low_discrepancy(self.size, len(searched))
        factors, shrunk = np.ones(self.size), int(SHRUNK * self.size)
        factors[:shrunk] = MOST_SHRINKAGE ** np.linspace(0.2, 1, shrunk)
        points = jax.vmap(self.shrunk)(box.at(jnp.asarray(shares)), jnp.asarray(factors))
        points, costs = self.scored(points)

        # A point beside a better one would lead to the same minimum.
        places = shares * factors[:, None]
        apart = np.abs(places[:, None] - places[None]).max(axis=2)
        radius = 0.5 * self.size ** (-1 / len(searched)) if len(searched) else -1
        is_near = jnp.asarray(apart <= radius)
        is_near |= np.eye(self.size, dtype=bool)

        def pick(costs: Array, _: None) -> tuple[Array, Vector]:
            best = lax.argmin(costs, 0, jnp.int32)
            candidate = jnp.where(costs[best] < jnp.inf, points[best], jnp.nan)
            return jnp.where(is_near[best], jnp.inf, costs), candidate

        return RankedStarts(lax.scan(pick, costs, length=CANDIDATES)[1], 1 / (1 / costs).mean())

    def shrunk(self, point: Vector, factor: Array) -> Vector:
        """Draw a point toward 0, since a parameter's bounds are often far larger than its value."""
        logs = self.problem.space.log_scale
        moved = self.box.toward_zero(point, factor)
        return moved if logs is None else jnp.where(logs, point, moved)

    def scored(self, points: Points) -> tuple[Points, Array]:
        if self.at_once >= len(points):
            return jax.vmap(self.solved)(points)
        return lax.map(self.solved, points, batch_size=self.at_once)

    def solved(self, point: Vector) -> tuple[Vector, Scalar]:
        """Return the point with its linear parameters at their best, and the cost there."""
        objective, space = self.problem.objective, self.problem.space
        free = self.problem.continuous()
        x = space.decode(point)
        if not self.linear.any():
            answer = objective.call("fun", x)
            cost = objective.cost(answer)
            return point, jnp.where(jnp.isnan(cost), jnp.inf, cost)
        x = jnp.where(self.proven & free, jnp.clip(0, space.lower, space.upper), x)
        # Each column is the response to a move halfway to the farther bound.
        units = jnp.where(space.upper - x > x - space.lower, space.upper - x, space.lower - x) / 2
        if space.infinite_bounds is not None:
            unit = space.infinite_bounds.unit
            units = jnp.where(unit > 0, jnp.sign(units) * unit, units)
        moves = jnp.diag(jnp.where(free, units, 0))[self.linear]
        residuals, columns = self.columns(x, moves)

        basis, coefficients = _orthonormal(finite(columns))
        products = dot(basis, residuals)
        wanted = x - dot(dot(products, coefficients).astype(x.dtype), moves)
        inside = jnp.clip(wanted, space.lower, space.upper)
        inside = jnp.clip(inside + INSIDE * (inside - wanted), space.lower, space.upper)
        shares = finite((inside - x) / units)[self.linear].astype(residuals.dtype)
        along = dot(dot(basis[:, None] * finite(columns)[None], jnp.ones_like(residuals)), shares)
        square = dot(residuals, residuals) + dot(along, along + 2 * products)
        cost = jnp.sqrt(jnp.maximum(square, 0))
        found = self.box.clip(jnp.where(self.linear & free, space.encode(inside), point))
        return found, jnp.where(jnp.isnan(cost), jnp.inf, cost)

    @highest_precision()
    def columns(self, x: Vector, moves: Points) -> tuple[Array, Array]:
        objective = self.problem.objective

        def residuals(x: Vector) -> Array:
            return objective.residuals(objective.call("fun", x))

        if self.jacobians.exact:
            moves = vary(moves, varying_axes(x))
            along = jax.vmap(lambda move: jax.jvp(residuals, (x,), (move,)), out_axes=(None, 0))
            return along(moves)
        values = jax.vmap(residuals)(jnp.concatenate([x[None], x[None] + moves]))
        return values[0], values[1:] - values[:1]


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """Return orthonormal rows Q, or zeros for dependent ones, and the C with Q = C · columns."""
    count, length = columns.shape
    index, eps = lax.iota(jnp.int32, count), float(jnp.finfo(columns.dtype).eps)
    sizes = nonzero(dot(jnp.abs(columns), jnp.ones(length, columns.dtype)))[:, None]

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
        square = dot(pivot[:length], pivot[:length])
        pivot *= jnp.where(square > 1e3 * eps / length, lax.rsqrt(square), 0)
        shares = jnp.where(index > k, dot(rows[:, :length], pivot[:length]), 0)
        return jnp.where(index[:, None] == k, pivot[None], rows - shares[:, None] * pivot[None])

    rows = jnp.hstack([columns, jnp.eye(count, dtype=columns.dtype)]) / sizes
    rows = fori_loop(count, eliminate, rows)
    return rows[:, :length], rows[:, length:]
