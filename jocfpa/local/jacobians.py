"""A model's values and Jacobian at one point: JAX's derivatives if it has them, or differences."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local import differences
from jocfpa.local.autodiff import NO_DERIVATIVE, first_that_traces, forward, reverse
from jocfpa.numerics.control import while_loop
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero, norm
from jocfpa.shapes import Count, Factor, Flag, Points, Rows, Scalar, Vector
from jocfpa.unstable import vary, varying_axes

ROUNDINGS = 32  # a response is real if it is this many times the rounding in its terms
FAINTEST = 1e-2  # and this share of the response that was aimed at
NEAR_ZERO = 1e-3  # of the box's width: a variable counts as at least this large
RESPONSE = 1e-4  # of the residuals' length: far inside one standard error, so all but linear
LONGEST = 1e-3  # of a variable's size: the longest step, where the response stays faint
LONGEST_ALONE = 100  # or so many of the steps that give the response along its own axis


class Jacobians:
    """The residuals and the constraints as one vector, at points of the box."""

    evaluations: int  # for one point, at the least
    copies = 1  # of the model's arrays that each evaluation holds
    exact = needs_nearby_factor = False

    def __init__(self, problem: FlatProblem) -> None:
        self.objective, self.space, self.box = problem.objective, problem.space, problem.box
        self.free, self.dtype = problem.continuous(), problem.dtype
        self.width = nonzero(self.box.width)
        self.eps = float(jnp.finfo(self.width.dtype).eps)
        # Further than rounding alone would ask, since such models are often solvers.
        self.share = max(1e-5, self.eps**0.42)

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Rows, Flag, Count]:
        """Return the transposed Jacobian, per width of the box, above the values.

        Also tell whether it holds differences over guessed steps, and count the evaluations.
        Differences choose their steps by the ``nearby_factor``, which is that of a point nearby.
        """
        raise NotImplementedError

    def error(self, point: Vector, factor: Factor, guessed_steps: Flag) -> Vector:
        """Return the length of the error in each variable's column of the Jacobian."""
        share = jnp.where(guessed_steps, self.share, 2 * ROUNDINGS * self.eps * len(point) ** 0.5)
        return share.astype(self.dtype) * norm(factor[:-1])

    def outputs(self, x: Vector) -> Array:
        own = self.objective.call("fun", x)
        if not self.objective.constraint_count:
            return own
        return jnp.append(own, self.objective.all_constraints(x))

    def evaluate(self, points: Points) -> Array:
        return self.objective.each(self.outputs, self.space.decode(points))

    def plain_steps(self, point: Vector) -> Vector:
        """Return steps for when the response is not known, pointing away from the upper bound."""
        size = self.space.magnitude(point)
        step = self.share * jnp.clip(size, NEAR_ZERO * self.width, self.width / 10)
        step = jnp.maximum(step, differences.LEAST_ROUNDINGS * self.eps * size)
        return differences.inward(point, jnp.minimum(step, self.width / 4), self.box)

    def terms(self, point: Vector, lengths: Vector) -> Scalar:
        """Estimate the size of what the model adds up, which sets its rounding: Σ |x| |∂r/∂x|."""
        return dot((self.space.magnitude(point) / self.width).astype(self.dtype), lengths)


class Derivatives(Jacobians):
    """Forward mode, or reverse mode for a likelihood that has no other.

    The chain rule gives NaN for some derivatives of a sound model, such as that of t**p at t = 0.
    Those entries are then taken from differences. The loop for that holds the only copy of the
    model, and makes one pass where nothing is amiss.
    """

    evaluations, exact = 1, True

    def __init__(self, problem: FlatProblem) -> None:
        super().__init__(problem)
        self.copies = self.box.dim + 1

    @cached_property
    def linearize(self) -> Callable[[Vector, Vector], Rows]:
        modes: list[Any] = [partial(forward, self.outputs)]
        if not self.objective.loss.is_squared:
            modes.append(self.backward)
        return first_that_traces(modes, self.space.lower, self.space.lower)

    def backward(self, x: Vector, units: Vector) -> Rows:
        """The sum of the terms stands in the first term's place, and zeros in the others'."""
        size = self.objective.count("fun")

        def summed(x: Vector) -> Array:
            values = self.outputs(x)
            return jnp.append(values[:size].sum(), values[size:])

        rows, gap = reverse(summed, x, units), jnp.zeros((len(x) + 1, size - 1), self.dtype)
        return jnp.hstack([rows[:, :1], gap, rows[:, 1:]])

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Rows, Flag, Count]:
        dim, limits = len(point), jnp.finfo(point.dtype)
        index = lax.iota(jnp.int32, dim + 1)

        def visit(carry: tuple[Rows, Count, Flag]) -> tuple[Rows, Count, Flag]:
            rows, done, _ = carry
            moves = index[1:] == done
            moved = jnp.where(moves & self.free, point + self.plain_steps(point), point)
            x = self.space.decode(moved)
            units = jnp.where(self.free, self.width * self.space.derivative(x), 0)
            new = self.linearize(x, units)
            if limits.bits == 32:  # the derivative of 1 / x squares x, and then comes out as 0
                huge = jnp.append(jnp.abs(x) > limits.max**0.5, False)
                new = jnp.where(huge[:, None], jnp.nan, new)
            per_width = jnp.append(finite(self.width / (moved - point)), 0).astype(self.dtype)
            mends = jnp.append(moves, False)[:, None] & ~jnp.isfinite(rows)
            quotients = (new[-1:] - rows[-1:]) * per_width[:, None]
            rows = jnp.where(done == 0, new, jnp.where(mends, quotients, rows))
            sound = jnp.isfinite(dot(rows, jnp.ones(rows.shape[1], self.dtype)))
            amiss = jnp.where(index < dim, ~sound & (index >= done) & sound[-1], False).any()
            return rows, done + 1, amiss & (evals_left > dim)

        like = jax.eval_shape(self.linearize, point, point)
        first = jnp.zeros(like.shape, like.dtype), jnp.int32(0), jnp.ones((), bool)
        first = vary(first, varying_axes(point, evals_left, self.objective, self.space))
        rows, passes, _ = while_loop(lambda carry: carry[2], visit, first)
        return rows, passes > 1, passes.astype(evals_left.dtype)


class ForwardDifferences(Jacobians):
    """Forward differences along directions to which the residuals respond alike, and at right
    angles: the rows of Δ L⁻¹, for the factor L at a point nearby.

    So no step depends on a parameter's origin or unit, and columns that are nearly parallel are
    told apart by a step along their difference rather than by cancellation. A ridge on L limits
    the steps in directions that have no effect.
    """

    needs_nearby_factor = True

    def __init__(self, problem: FlatProblem) -> None:
        super().__init__(problem)
        self.evaluations = self.box.dim + 1

    def aims(self, point: Vector, factor: Factor) -> tuple[Scalar, Vector, Scalar]:
        """Return the response Δ, each variable's longest step per width, and the rounding."""
        lengths = norm(factor)
        terms = self.terms(point, lengths[:-1])
        response = jnp.maximum(max(RESPONSE, self.eps**0.4) * lengths[-1], self.eps**0.7 * terms)
        size = (self.space.magnitude(point) / self.width).astype(self.dtype)
        alone = jnp.where(lengths[:-1] > 0, response / nonzero(lengths[:-1]), LONGEST)
        longest = jnp.maximum(max(LONGEST, 10 * self.share) * size, LONGEST_ALONE * alone)
        return response, jnp.minimum(longest, 1 / 8), self.eps * terms

    def steps(self, point: Vector, nearby_factor: Factor) -> tuple[Points, Flag]:
        """Return a lower triangle of steps, and whether they are guessed."""
        response, longest, _ = self.aims(point, nearby_factor)
        responses = nearby_factor[:-1] / nonzero(response)
        ridged = qr_factor(jnp.hstack([responses, jnp.diag(1 / longest)]))
        steps = solve_triangular(ridged, jnp.diag(jnp.ones_like(longest)), lower=True)
        steps = steps.astype(point.dtype) * self.width[None]
        outside = jnp.diagonal(self.box.clip(point[None] + steps) != point[None] + steps)
        steps = jnp.where(outside[:, None], -steps, steps)
        blank = ~((response > 0) & jnp.isfinite(steps).all())
        return jnp.where(blank, jnp.diag(self.plain_steps(point)), steps), blank

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Rows, Flag, Count]:
        assert nearby_factor is not None
        steps, blank = self.steps(point, nearby_factor)
        moved = self.box.clip(point[None] + jnp.where(self.free[None], steps, 0))
        values = self.evaluate(jnp.concatenate([moved, point[None]]))
        taken = ((moved - point[None]) / self.width[None]).astype(self.dtype)
        jacobian = differences.forward_along(taken, values[:-1] - values[-1:])
        rows = jnp.concatenate([jacobian, values[-1:]])
        return rows, blank, jnp.full_like(evals_left, self.evaluations)

    def error(self, point: Vector, factor: Factor, guessed_steps: Flag) -> Vector:
        response, longest, rounding = self.aims(point, factor)
        measured = jnp.maximum(FAINTEST * response, ROUNDINGS * rounding) / nonzero(longest)
        guessed = jnp.maximum(measured, self.share * norm(factor[:-1]))
        return jnp.where(guessed_steps, guessed, measured)


class CentralDifferences(Jacobians):
    """Central differences along the axes, for a likelihood, whose gradient ends at zero."""

    def __init__(self, problem: FlatProblem) -> None:
        super().__init__(problem)
        self.evaluations = 2 * self.box.dim + 1

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Rows, Flag, Count]:
        steps = jnp.diag(jnp.where(self.free, self.plain_steps(point), 0))
        ends = differences.both_sides(point, steps, self.box)
        values = self.evaluate(jnp.concatenate([ends, point[None]]))
        rows = jnp.concatenate([differences.central(ends, values[:-1], self.width), values[-1:]])
        return rows, jnp.zeros((), bool), jnp.full_like(evals_left, self.evaluations)


def jacobians_for(problem: FlatProblem) -> Jacobians:
    try:
        derivatives = Derivatives(problem)
        _ = derivatives.linearize
    except NO_DERIVATIVE:
        kind = ForwardDifferences if problem.objective.loss.is_squared else CentralDifferences
        return kind(problem)
    return derivatives
