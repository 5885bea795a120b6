"""The model's side of a fit: it evaluates the points that the search asks for.

A point of the sample is scored with its linear parameters solved for, as in variable projection
(Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate", 1973).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.linearity import linear_parameters
from jocfpa.inputs.objective import Answers
from jocfpa.inputs.precision import highest_precision
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.jacobians import Jacobians
from jocfpa.numerics.control import fori_loop
from jocfpa.numerics.linear import dot, finite, nonzero, row_sizes
from jocfpa.numerics.ranking import take
from jocfpa.shapes import Count, Flag, Mask, Points, Rows, Vector
from jocfpa.stats.covariance import Measures
from jocfpa.stats.measures import ErrorEvaluations
from jocfpa.stats.rounding import Numbers, numbers_in
from jocfpa.unstable import on_cpu, vary, varying_axes

# At an amplitude of 0 the other parameters have no effect. So a linear parameter that would leave
# the box stays inside it, by this share of its excess.
INSIDE = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traits:
    """All that the search knows of a model, apart from its sizes."""

    searched: Mask  # the variables that are not solved for
    interactions: Array  # (D, D): the pairs of variables that occur in one term of the model
    is_convex: Flag  # whether there can be only one minimum
    numbers: Numbers | None
    jacobians: type[Jacobians] = dataclasses.field(metadata={"static": True})
    evaluations: int = dataclasses.field(metadata={"static": True})  # for a point of the sample


class Model:
    def __init__(self, problem: FlatProblem, claimed: tuple[bool, ...] | None) -> None:
        """``claimed`` is the user's ``linear``. What the jaxpr does not prove is not relied on."""
        self.problem, self.objective, self.box = problem, problem.objective, problem.box
        self.evaluator, self.loss = Evaluator(problem), problem.objective.loss
        self.jacobians = self.evaluator.jacobians
        self.interactions = self.objective.program.interactions
        proven = linear_parameters(self.interactions)
        self.linear = (proven if claimed is None else np.array(claimed)) & self.loss.is_squared
        self.proven = proven & self.linear

    def traits(self) -> Traits:
        problem, is_movable = self.problem, self.box.width > 0
        searched = is_movable & ~(self.proven & problem.continuous())
        return Traits(
            searched=searched | (is_movable & ~searched.any()),
            interactions=jnp.asarray(self.interactions),
            is_convex=~searched.any() & (self.loss.is_convex and not problem.constraint_count),
            numbers=numbers_in(self.objective),
            jacobians=type(self.jacobians),
            evaluations=1 if self.jacobians.exact else 1 + int(self.linear.sum()),
        )

    def answers(self, point: Vector) -> Answers:
        return self.objective.each(self.objective.answers, self.problem.space.decode(point[None]))

    def rows(self, *arguments: Any) -> tuple[Rows, Flag, Count]:
        return self.jacobians.at(*arguments)

    def measures(self, best: Evaluation, evals_left: Count) -> tuple[Measures, Count]:
        return ErrorEvaluations(self.evaluator).evaluated(best, evals_left)

    def sampled(self, points: Points) -> tuple[Points, Array]:
        if self.objective.program.calls_back() or not on_cpu():
            return self.objective.each(self.solved, points)
        return lax.map(self.solved, points)  # so that a CPU compiles the loop to one kernel

    def solved(self, point: Vector) -> tuple[Vector, Array]:
        """Return the point with its linear parameters at their least squares, and its answer."""
        if not self.linear.any():
            return point, self.objective.call("fun", self.problem.space.decode(point))
        space, free = self.problem.space, self.problem.continuous()
        x = space.decode(point)
        x = jnp.where(self.proven & free, jnp.clip(0, space.lower, space.upper), x)
        # Each column is the response to a move halfway to the farther bound.
        units = jnp.where(space.upper - x > x - space.lower, space.upper - x, space.lower - x) / 2
        if space.infinite_bounds is not None:
            unit = space.infinite_bounds.unit
            units = jnp.where(unit > 0, jnp.sign(units) * unit, units)
        moves = jnp.diag(jnp.where(free, units, 0))[self.linear]
        rows = self.rows_along(x, moves)
        shares = _least_squares(self.loss.residuals(rows))
        wanted = x + dot(shares.astype(x.dtype), moves)
        inside = jnp.clip(wanted, space.lower, space.upper)
        inside = jnp.clip(inside + INSIDE * (inside - wanted), space.lower, space.upper)
        shares = finite((inside - x) / units)[self.linear].astype(rows.dtype)
        found = self.box.clip(jnp.where(self.linear & free, space.encode(inside), point))
        return found, dot(jnp.append(shares, 1), rows)

    @highest_precision()
    def rows_along(self, x: Vector, moves: Points) -> Rows:
        """Return the change of the answer along each move, above the answer at ``x``."""

        def answer(x: Vector) -> Array:
            return self.objective.call("fun", x)

        if self.jacobians.exact:
            along = jax.vmap(lambda move: jax.jvp(answer, (x,), (move,)), out_axes=(None, 0))
            here, changes = along(vary(moves, varying_axes(x)))
        else:
            answers = jax.vmap(answer)(jnp.concatenate([x[None], x[None] + moves]))
            here, changes = answers[0], answers[1:] - answers[:1]
        # Without the barrier, a CPU would compute the model anew for each use.
        return lax.optimization_barrier(jnp.concatenate([finite(changes), here[None]]))


def _least_squares(rows: Rows) -> Vector:
    """Return the d that minimizes |r + J d|², with 0 for a column that depends on the others.

    The normal equations are accurate enough for a start, and take half the time of a QR factor.
    """
    sizes, count = nonzero(row_sizes(rows)), len(rows) - 1
    rows, index = rows * (1 / sizes)[:, None], lax.iota(jnp.int32, count)
    least = 1e3 * float(jnp.finfo(rows.dtype).eps) / rows.shape[1]

    def eliminate(k: Array, products: Array) -> Array:
        pivot = take(products, k)
        pivot *= jnp.where(take(pivot, k) > least, 1 / take(pivot, k), 0)
        others = products - take(products.T, k)[:, None] * pivot[None]
        return jnp.where(index[:, None] == k, pivot[None], others)

    products = lax.map(lambda row: dot(rows, row), rows[:-1])
    return -fori_loop(count, eliminate, products)[:, -1] * sizes[-1] / sizes[:-1]
