"""What a fit learns from one point.

The *cost* is what the fit minimizes: the length of the residuals, or −log L. Derivatives are per
width of the box, which keeps them in the residuals' range whatever the parameters' units are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs import losses
from jocfpa.inputs.objective import Answers
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.gradients import answers_in
from jocfpa.local.jacobians import jacobians_for
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.shapes import Count, Factor, Flag, Residuals, Rows, Scalar, Vector

LEAST_EXPECTED = 1e-4  # of the mean count: an empty bin weighs as if it expected at least this


class Pattern(NamedTuple):
    """What the residuals at a point look like."""

    nonzero: Scalar  # how many are not exactly 0; or −1, if a Poisson fit has a negative count
    correlation: Scalar  # of each with the next
    serial_score: Scalar  # χ² of their products with the next, or the one after, if that is larger
    kurtosis: Scalar


class Evaluation(NamedTuple):
    point: Vector  # of the box
    cost: Scalar  # infinite where the model fails
    derivatives: Array  # the QR `Factor` for least squares, and the gradient for a likelihood
    constraints: Array  # (D + 1, k): the gradients of the constraints and equalities, above them
    guessed_steps: Flag  # see `Jacobians.at`
    pattern: Pattern


class Evaluator:
    def __init__(self, problem: FlatProblem, finds_patterns: bool = False) -> None:
        self.finds_patterns = finds_patterns
        self.problem, self.objective = problem, problem.objective
        self.loss, self.squares = self.objective.loss, self.objective.is_squared
        self.jacobians = jacobians_for(problem)

    def blank(self) -> Evaluation:
        """Return what stands for no evaluation."""
        problem, dim = self.problem, self.problem.box.dim
        count = self.objective.count("constraints") + self.objective.count("equalities")
        zero = jnp.zeros((), problem.dtype)
        return Evaluation(
            point=jnp.zeros_like(problem.box.lower),
            cost=zero + jnp.inf,
            derivatives=jnp.zeros((dim + 1, dim + 1) if self.squares else dim, problem.dtype),
            constraints=jnp.zeros((dim + 1, count), problem.dtype),
            guessed_steps=jnp.zeros((), bool),
            pattern=Pattern(zero, zero, zero, zero),
        )

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Evaluation, Count]:
        """Also count the evaluations. ``Jacobians.at`` explains the arguments."""
        rows, guessed_steps, nfev = self.jacobians.at(point, nearby_factor, evals_left)
        own, constraints = jnp.split(rows, [self.objective.count("fun")], axis=1)
        cost = self.objective.cost(own[-1])
        weighted = self.weighted(own)
        ones = jnp.ones(own.shape[1], own.dtype)
        derivatives = qr_factor(weighted) if self.squares else dot(weighted[:-1], ones)
        if self.finds_patterns:
            pattern = _pattern(weighted[-1], cost)
        else:
            count = dot((weighted[-1] != 0).astype(own.dtype), jnp.ones_like(weighted[-1]))
            pattern = self.blank().pattern._replace(nonzero=count)
        if self.loss == "poisson":
            negative = (jnp.split(own[-1], 2)[1] < 0).any()
            pattern = pattern._replace(nonzero=jnp.where(negative, -1, pattern.nonzero))
        cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
        return Evaluation(point, cost, derivatives, constraints, guessed_steps, pattern), nfev

    def weighted(self, rows: Rows) -> Rows:
        """Return the finite least-squares problem that has the loss's gradient and curvature."""
        if self.loss == "poisson":  # Fisher's scoring
            rows, counts = jnp.split(rows, 2, axis=1)
            expected, counts = rows[-1], counts[-1]
            least = LEAST_EXPECTED * (dot(counts, jnp.ones_like(counts)) + 1) / len(counts)
            deviation = jnp.sqrt(jnp.maximum(expected, least))
            gradient = jnp.where(counts > 0, 1 - counts / expected, 1)
            # A bin that nothing can fill, such as a masked one, is no measurement.
            gradient = jnp.where((expected == 0) & (rows[:-1] == 0).all(axis=0), 0, gradient)
            rows = jnp.concatenate([rows[:-1] / deviation[None], (gradient * deviation)[None]])
        elif self.objective.f_scale is not None and self.loss is not None:
            shrink, weight, _ = losses.terms(self.loss, rows[-1], self.objective.f_scale)
            rows = jnp.concatenate([rows[:-1] * (weight / shrink)[None], (rows[-1] * shrink)[None]])
        return finite(rows)

    def answers(self, evaluation: Evaluation) -> Answers:
        return answers_in(self.problem, jnp.append(evaluation.cost, evaluation.constraints[-1]))


def _pattern(residuals: Residuals, length: Scalar) -> Pattern:
    shares = residuals / nonzero(length)
    squares, next_, second = shares * shares, *(shares * jnp.roll(shares, -lag) for lag in (1, 2))
    counted = (residuals != 0).astype(shares.dtype)
    terms = [counted, shares, squares, squares**2, next_, next_**2, second, second**2]
    count, total, square, fourth, *products = dot(jnp.stack(terms), jnp.ones_like(shares))
    offset = total**2 / nonzero(count)
    # Each sum is measured against its own scatter, so that unequal noise is no pattern.
    scores = (products[i] ** 2 / nonzero(products[i + 1]) for i in (0, 2))
    return Pattern(
        nonzero=count,
        correlation=(products[0] - offset) / nonzero(square - offset),
        serial_score=jnp.maximum(*scores),
        kurtosis=count * fourth / nonzero(square**2),
    )
