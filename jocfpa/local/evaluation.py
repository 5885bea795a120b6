"""What a fit learns from one point.

The *cost* is what the fit minimizes: the length of the residuals, or −log L. Derivatives are per
width of the box, which keeps them in the residuals' range whatever the parameters' units are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.objective import Answers
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.gradients import answers_in
from jocfpa.local.jacobians import Jacobians, jacobians_for
from jocfpa.numerics.draws import pcg
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.shapes import Count, Factor, Flag, Mask, Residuals, Rows, Scalar, Vector

SKETCH = 8  # numbers; two curves seem ten times nearer than they are once in a million cases


class Evaluation(NamedTuple):
    point: Vector  # of the box
    cost: Scalar  # infinite where the model fails
    derivatives: Array  # the QR `Factor` for least squares, and the gradient for a likelihood
    constraints: Array  # (D + 1, k): the gradients of the constraints and equalities, above them
    guessed_steps: Flag  # see `Jacobians.at`
    count: Scalar  # type: ignore[assignment]  # of residuals that are not 0; −1 if data are invalid
    correlation: Scalar | None  # of each residual with the next
    sketch: Array | None  # of the residuals, to compare curves by
    at_edge: Mask | None = None  # the variables beyond whose values the model fails, if known
    terms: Scalar | None = None  # in a joint fit, `Jacobians.terms` of the eliminated variables too


class Evaluator:
    def __init__(
        self, problem: FlatProblem, jacobians: Jacobians | None = None, sketches: bool = False
    ) -> None:
        """Unless it ``sketches``, an evaluation has no correlation and no sketch."""
        self.problem, self.objective, self.sketches = problem, problem.objective, sketches
        self.loss, self.squares = self.objective.loss, self.objective.loss.is_squared
        self.jacobians = jacobians or jacobians_for(problem)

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
            count=zero,
            correlation=zero if self.sketches else None,
            sketch=jnp.zeros(SKETCH, problem.dtype) if self.sketches else None,
        )

    def at(
        self, point: Vector, nearby_factor: Factor | None, evals_left: Count
    ) -> tuple[Evaluation, Count]:
        """Also count the evaluations. ``Jacobians.at`` explains the arguments."""
        rows, guessed_steps, nfev = self.jacobians.at(point, nearby_factor, evals_left)
        return self.of_rows(point, rows, guessed_steps), nfev

    def of_rows(self, point: Vector, rows: Rows, guessed_steps: Flag) -> Evaluation:
        """Reduce a Jacobian and its residuals to a few numbers, without calling the model."""
        own, constraints = jnp.split(rows, [self.objective.count("fun")], axis=1)
        cost, weighted = self.loss.cost(own[-1]), finite(self.loss.weighted(own))
        residuals, ones = weighted[-1], jnp.ones_like(weighted[-1])
        count = dot((residuals != 0).astype(own.dtype), ones)
        return Evaluation(
            point=point,
            cost=jnp.where(jnp.isnan(cost), jnp.inf, cost),
            derivatives=qr_factor(weighted) if self.squares else dot(weighted[:-1], ones),
            constraints=constraints,
            guessed_steps=guessed_steps,
            count=jnp.where(self.loss.is_invalid(own[-1]), -1, count),
            correlation=serial_correlation(residuals, cost) if self.sketches else None,
            sketch=_sketch(residuals) if self.sketches else None,
        )

    def answers(self, evaluation: Evaluation) -> Answers:
        return answers_in(self.problem, jnp.append(evaluation.cost, evaluation.constraints[-1]))


def serial_correlation(residuals: Residuals, length: Scalar) -> Scalar:
    shares = residuals / nonzero(length)
    return dot(shares[:-1] * shares[1:], jnp.ones_like(shares[1:]))


def _sketch(residuals: Residuals) -> Array:
    """Add the residuals up in a few groups, with random signs. That keeps distances on average.

    It is the count sketch of Charikar, Chen and Farach-Colton, "Finding frequent items in data
    streams", 2002.
    """
    flips = pcg(lax.iota(jnp.uint32, len(residuals))) >> 31 == 1
    signed = jnp.pad(jnp.where(flips, -residuals, residuals), (0, -len(residuals) % SKETCH))
    groups = signed.reshape(SKETCH, -1, order="F")
    return dot(groups, jnp.ones_like(groups[0]))
