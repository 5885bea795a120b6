"""The model's side of a fit: it evaluates the points that the search asks for.

A point of the sample is scored with its linear parameters solved for, as in variable projection
(Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate", 1973).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.linearity import linear_parameters
from jocfpa.inputs.objective import Answers
from jocfpa.inputs.precision import highest_precision
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluator, serial_correlation
from jocfpa.local.jacobians import Jacobians
from jocfpa.numerics.gram_schmidt import least_squares
from jocfpa.numerics.linear import dot, finite, nonzero, norm
from jocfpa.shapes import Flag, Mask, Points, Scalar, Vector
from jocfpa.solvers.fit.sample import Scores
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
        proven = linear_parameters(self.objective.program.interactions)
        self.linear = (proven if claimed is None else np.array(claimed)) & self.loss.is_squared
        self.proven = proven & self.linear
        self.rows, self.measures = self.jacobians.at, ErrorEvaluations(self.evaluator).at

    def traits(self) -> Traits:
        problem, is_movable = self.problem, self.box.width > 0
        searched = is_movable & ~(self.proven & problem.continuous())
        return Traits(
            searched=searched | (is_movable & ~searched.any()),
            is_convex=~searched.any() & (self.loss.is_convex and not problem.constraint_count),
            numbers=numbers_in(self.objective),
            jacobians=type(self.jacobians),
            evaluations=1 if self.jacobians.exact else 1 + int(self.linear.sum()),
        )

    def answers(self, point: Vector) -> Answers:
        return self.objective.each(self.objective.answers, self.problem.space.decode(point[None]))

    def scores(self, points: Points) -> Scores:
        if on_cpu() and not self.objective.program.calls_back():
            # One at a time, so that the loop stays one kernel.
            points, costs, correlations = lax.map(self.score, points)
        else:
            points, costs, correlations = self.objective.each(self.score, points)
        weights = (costs < jnp.inf).astype(costs.dtype)
        return Scores(points, costs, dot(finite(correlations), weights) / nonzero(weights.sum()))

    def score(self, point: Vector) -> tuple[Vector, Scalar, Scalar]:
        if self.linear.any():
            point, answer = self.solved(point)
        else:
            answer = self.objective.call("fun", self.problem.space.decode(point))
        cost, residuals = self.loss.cost(answer), self.loss.residuals(answer)
        correlation = serial_correlation(residuals, norm(residuals))
        return point, jnp.where(jnp.isnan(cost), jnp.inf, cost), correlation

    def solved(self, point: Vector) -> tuple[Vector, Array]:
        """Return the point with its linear parameters at their least squares, and its answer."""
        space, free = self.problem.space, self.problem.continuous()
        x = space.decode(point)
        x = jnp.where(self.proven & free, jnp.clip(0, space.lower, space.upper), x)
        # Each column is the response to a move halfway to the farther bound.
        units = jnp.where(space.upper - x > x - space.lower, space.upper - x, space.lower - x) / 2
        if space.infinite_bounds is not None:
            unit = space.infinite_bounds.unit
            units = jnp.where(unit > 0, jnp.sign(units) * unit, units)
        moves = jnp.diag(jnp.where(free, units, 0))[self.linear]
        answer, columns = self.columns(x, moves)

        shares = least_squares(*map(self.loss.residuals, (finite(columns), answer)))
        wanted = x + dot(shares.astype(x.dtype), moves)
        inside = jnp.clip(wanted, space.lower, space.upper)
        inside = jnp.clip(inside + INSIDE * (inside - wanted), space.lower, space.upper)
        shares = finite((inside - x) / units)[self.linear].astype(answer.dtype)
        found = self.box.clip(jnp.where(self.linear & free, space.encode(inside), point))
        return found, answer + dot(shares, finite(columns))

    @highest_precision()
    def columns(self, x: Vector, moves: Points) -> tuple[Array, Array]:
        """Return the answer at ``x``, and its change along each move."""

        def answer(x: Vector) -> Array:
            return self.objective.call("fun", x)

        if self.jacobians.exact:
            along = jax.vmap(lambda move: jax.jvp(answer, (x,), (move,)), out_axes=(None, 0))
            return along(vary(moves, varying_axes(x)))
        answers = jax.vmap(answer)(jnp.concatenate([x[None], x[None] + moves]))
        return answers[0], answers[1:] - answers[:1]
