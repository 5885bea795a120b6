"""Sequential quadratic programming, for a caller that supplies the derivatives.

A step d minimizes gᵀd + ½ dᵀB d under the linearized constraints, within the box and a radius. B is
the Lagrangian's Hessian by damped BFGS, and a trial is accepted if it lowers the merit
f + Σ price · excess (Powell, "A fast algorithm for nonlinearly constrained optimization
calculations", 1978). The constraints are elastic, so a step exists where they contradict each
other, and a rejected step first gets a second-order correction (Nocedal and Wright, "Numerical
Optimization", 2006, chapter 18).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import MAX_FAILURES, Linearization
from jocfpa.local.quadratic_program import solve_program
from jocfpa.local.quasi_newton import damped_update, unit_hessian
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import ConstraintValues, Count, Flag, Matrix, Scalar, Vector

# Tuned on CEC 2006, and on Hock and Schittkowski's problem 111.
ELASTICITY = 1e4  # the price of a constraint's excess, against a gradient of 1
FIRST_RADIUS, GROWTH, SHRINKAGE = 0.5, 3, 0.25  # of the scales; then of the last step's length
FIRST_CURVATURE = 3  # times the steepest gradient, so that the first step is a third of the scale
MARKUP = 1.5  # a price must exceed its multiplier, or the merit's minimum would be infeasible
FADING = 0.7  # of the recent gain, at each accepted step
RIDGE = 1e-4  # keeps a Gauss–Newton matrix positive definite
CONDITION = 1e3  # in the quadratic program, the largest curvature or gap against a gradient of 1


class SQPState(NamedTuple):
    trial: Vector
    scale: Vector  # steps are measured in these units; 0 where a variable may not move
    here: Linearization  # the last accepted point, with its gradients per unit of scale
    hessian: Matrix  # of the Lagrangian
    multipliers: ConstraintValues
    prices: ConstraintValues  # of the excesses, in the merit function
    radius: Scalar
    corrected: Flag  # whether the trial is a second-order correction
    recent_gain: Scalar  # a fading sum of the gains in merit
    failures: Count  # trials in a row that gained nothing

    @property
    def point(self) -> Vector:
        return self.here.point

    @property
    def value(self) -> Scalar:
        """The merit, which is the value where the constraints hold."""
        return _merit(self.here.values, self.prices)


def _merit(values: Array, prices: Array) -> Array:
    merit = values[0] + dot(prices, jnp.maximum(values[1:], 0))
    return jnp.where(jnp.isnan(merit), jnp.inf, merit)


class SQP:
    def __init__(self, problem: FlatProblem) -> None:
        self.box, self.dtype = problem.box, problem.dtype
        self.constraints = problem.constraint_count

    def start(self, point: Vector, scale: Vector) -> SQPState:
        worst = jnp.full(1 + self.constraints, jnp.inf, self.dtype)
        zeros = jnp.zeros(self.constraints, self.dtype)
        return SQPState(
            trial=point,
            scale=scale,
            here=Linearization(point, worst, jnp.zeros((len(worst), len(point)), self.dtype)),
            hessian=unit_hessian(point.astype(self.dtype)),
            multipliers=zeros,
            prices=zeros,
            radius=jnp.full((), FIRST_RADIUS, self.dtype),
            corrected=jnp.zeros((), bool),
            recent_gain=jnp.zeros((), self.dtype),
            failures=jnp.int32(0),
        )

    def step(self, old: SQPState, evaluated: Linearization, own: Matrix | None = None) -> SQPState:
        """Accept or reject the trial, and choose the next.

        The objective's ``own`` Hessian at the trial is used for as long as no constraint is active.
        """
        scale, dtype = old.scale.astype(self.dtype), self.dtype
        evaluated = evaluated._replace(gradients=finite(evaluated.gradients * scale[None]))
        s = (evaluated.point - old.point).astype(dtype) / nonzero(scale)
        first = old.value == jnp.inf
        accepted = ~self.rejects(old, evaluated.values)
        here = choose(accepted, evaluated, old.here)

        weights = jnp.append(jnp.ones(1, dtype), old.multipliers)
        change = dot(weights, here.gradients - old.here.gradients)
        hessian = damped_update(old.hessian, s, change)
        steepest = nonzero(jnp.abs(here.gradients[0]).max())
        fresh = first | ~jnp.isfinite(hessian.sum())
        hessian = jnp.where(fresh, FIRST_CURVATURE * steepest * unit_hessian(s), hessian)
        if own is not None and own.shape == hessian.shape:
            own += RIDGE * jnp.diag(jnp.diagonal(own) + steepest)
            is_free = (old.multipliers == 0).all() & jnp.isfinite(own.sum())
            hessian = jnp.where(is_free, own, hessian)
        hessian = jnp.where(accepted, hessian, old.hessian)

        # A step along a curved constraint leaves it. Before shortening the step, correct it.
        missed = evaluated.values[1:] - dot(here.gradients[1:], s)
        corrects = ~accepted & ~old.corrected & (evaluated.values[1:] > 0).any()
        corrects &= jnp.isfinite(missed).all()
        reach = jnp.abs(s).max()
        radius = jnp.where(accepted, jnp.maximum(GROWTH * reach, old.radius), SHRINKAGE * reach)
        radius = jnp.where(corrects, old.radius, radius)
        constraints = jnp.where(corrects, missed, here.values[1:])
        move, multipliers = self.move(here, constraints, hessian, scale, radius)

        trial = self.box.clip(here.point + (scale * move).astype(here.point.dtype))
        prices = jnp.maximum(MARKUP * multipliers, (old.prices + MARKUP * multipliers) / 2)
        gain = finite(old.value - _merit(here.values, old.prices))
        useful = accepted & (first | (gain > 4 * jnp.finfo(dtype).eps * jnp.abs(old.value)))
        failures = jnp.where(useful, 0, old.failures + (~corrects).astype(jnp.int32))
        failures = jnp.where((trial == here.point).all(), MAX_FAILURES, failures)
        at_stake = steepest + finite(dot(prices, jnp.maximum(here.values[1:], 0)))
        recent_gain = jnp.where(accepted, FADING * old.recent_gain + gain, old.recent_gain)
        recent_gain = jnp.where(first, at_stake, recent_gain)
        return SQPState(
            trial=trial,
            scale=old.scale,
            here=here,
            hessian=hessian,
            multipliers=multipliers,
            prices=prices,
            radius=radius,
            corrected=corrects,
            recent_gain=recent_gain,
            failures=failures,
        )

    def move(
        self,
        here: Linearization,
        constraints: ConstraintValues,
        hessian: Matrix,
        scale: Vector,
        radius: Scalar,
    ) -> tuple[Vector, ConstraintValues]:
        """Solve the quadratic program, with the step, the gradient and each row scaled to 1."""
        x, gradient, rows = here.point.astype(self.dtype), here.gradients[0], here.gradients[1:]
        # Aim inside by the constraints' rounding error, or no point would count as feasible.
        eps = jnp.finfo(here.point.dtype).eps
        constraints = constraints + 4 * eps * dot(jnp.abs(rows), jnp.abs(x) / nonzero(scale))
        norms = jnp.abs(rows).max(axis=1)
        span = nonzero(jnp.minimum(radius, 1))
        unit = nonzero(jnp.abs(gradient).max() + 1 / CONDITION * span * hessian.max())
        gaps = jnp.clip(constraints / nonzero(norms) / span, -CONDITION, CONDITION)
        gaps = jnp.where(norms > 0, gaps, -1)
        distances = ((bound.astype(self.dtype) - x) / nonzero(scale) / span for bound in self.box)
        low, high = (jnp.clip(distance, -1, 1) for distance in distances)
        low, high = jnp.where(scale > 0, low, -1), jnp.where(scale > 0, high, 1)
        rows = rows / nonzero(norms)[:, None]
        hessian, gradient = hessian * (span / unit), gradient / unit
        move, duals = solve_program(hessian, gradient, gaps, rows, low, high, ELASTICITY)
        return span * move, duals * unit / nonzero(norms)

    def rejects(self, state: SQPState, values: Array) -> Flag:
        """Tell whether a trial is no better. Where the objective is undefined, the excess tells."""
        now, before = (_merit(v.at[0].set(0), state.prices) for v in (values, state.here.values))
        nearer = now < before
        merit = _merit(values, state.prices)
        return ~((merit < state.value) | ((state.value == jnp.inf) & nearer))

    def again(self, state: SQPState) -> SQPState:
        """Take the derivatives at the accepted point anew."""
        return self.start(state.point, state.scale)
