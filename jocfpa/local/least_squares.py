"""A fit's local solver: Levenberg–Marquardt, SQP under constraints, or BFGS for a likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jocfpa.local.base import MAX_FAILURES, Linearization, Stop
from jocfpa.local.bfgs import BFGS
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.gradients import linearization_of
from jocfpa.local.marquardt import Marquardt, MarquardtState
from jocfpa.local.sqp import SQP
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import Count, Factor, Flag, Scalar, Vector


class Descent(NamedTuple):
    """The state of any of the three, with its values as costs."""

    inner: Any
    unit: Scalar | None  # SQP sees the square of the cost over this: the first finite one
    nearby_factor: Factor | None  # for differences: the factor at the accepted point, or zeros
    blocked: Flag  # whether the model has failed at a trial since the last gain
    begun_at: Scalar | None = None  # for a likelihood: its value when the curvature was last reset

    @property
    def trial(self) -> Vector:
        return self.inner.trial

    @property
    def point(self) -> Vector:
        return self.inner.point

    @property
    def stop(self) -> Count:
        if isinstance(self.inner, MarquardtState):
            return self.inner.stop
        # A few steps that were too long prove nothing, so the radius must have shrunk too.
        failures, radius = self.inner.failures, self.inner.radius
        is_stuck = (failures >= MAX_FAILURES) & ~(radius > jnp.finfo(self.point.dtype).eps ** 0.5)
        is_stuck |= failures >= jnp.where(self.value < jnp.inf, 6 * MAX_FAILURES, MAX_FAILURES)
        tests = {Stop.FAILED: is_stuck & self.blocked, Stop.CONVERGED: is_stuck}
        return first_that_holds(tests, Stop.RUNNING)

    @property
    def gain_left(self) -> Scalar:
        """What the Gauss–Newton step would gain. Without one, the last gains stand in."""
        if isinstance(self.inner, MarquardtState):
            return self.value * self.inner.full_reduction / 2
        return self.recent_gain

    @property
    def value(self) -> Scalar:
        value = self.inner.value
        return value if self.unit is None else nonzero(self.unit) * jnp.sqrt(value)

    @property
    def recent_gain(self) -> Scalar:
        if self.unit is None:
            return self.inner.recent_gain
        return self.unit * self.inner.recent_gain / nonzero(2 * jnp.sqrt(self.inner.value))


class FitDescent:
    def __init__(self, evaluator: Evaluator, ftol: Scalar | float = 0.0) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem
        self.is_marquardt = evaluator.squares and not self.problem.constraint_count
        self.inner: Any
        if self.is_marquardt:
            self.inner = Marquardt(self.problem, ftol)
        else:
            self.inner = (SQP if self.problem.constraint_count else BFGS)(self.problem)

    def start(self, point: Vector, scale: Vector, nearby_factor: Factor | None = None) -> Descent:
        is_scaled = self.evaluator.squares and not self.is_marquardt
        unit = jnp.zeros((), self.problem.dtype) if is_scaled else None
        if not self.evaluator.jacobians.needs_nearby_factor:
            nearby_factor = None
        elif nearby_factor is None:
            nearby_factor = self.evaluator.blank().derivatives
        inner = self.inner.start(point, scale)
        begun_at = None if self.evaluator.squares else inner.value
        return Descent(inner, unit, nearby_factor, jnp.zeros((), bool), begun_at)

    def step(self, old: Descent, evaluated: Evaluation) -> Descent:
        inner, unit, nearby_factor, blocked, begun_at = old
        blocked |= evaluated.cost == jnp.inf
        if self.is_marquardt:
            inner = self.inner.step(inner, evaluated, blocked)
        elif unit is None:
            inner = self.inner.step(inner, self.linearization(evaluated, unit))
        else:
            unit = jnp.where(unit > 0, unit, finite(evaluated.cost))
            units = (inner.scale / nonzero(self.problem.box.width)).astype(unit.dtype)
            jacobian = evaluated.derivatives[:-1] * units[:, None] / nonzero(unit)
            gauss_newton = 2 * dot(jacobian, jacobian.T)
            inner = self.inner.step(inner, self.linearization(evaluated, unit), gauss_newton)
        if nearby_factor is not None:
            accepted = (inner.point == evaluated.point).all()
            nearby_factor = jnp.where(accepted, evaluated.derivatives, nearby_factor)
        new = Descent(inner, unit, nearby_factor, blocked & (inner.failures > 0), begun_at)
        return new if begun_at is None else self.confirmed(new, begun_at)

    def confirmed(self, descent: Descent, begun_at: Scalar) -> Descent:
        """Begin anew where a descent is stuck, until that gains nothing.

        The curvature that it has learned far away may be all that stops it.
        """
        point, value = descent.point, descent.value
        has_gained = value < begun_at - jnp.finfo(value.dtype).eps ** 0.5 * (1 + jnp.abs(value))
        scale = jnp.where(descent.inner.scale > 0, self.problem.box.own_scale(point), 0)
        anew = descent._replace(inner=self.inner.start(point, scale), begun_at=value)
        return choose((descent.stop == Stop.CONVERGED) & has_gained, anew, descent)

    def linearization(self, evaluated: Evaluation, unit: Scalar | None) -> Linearization:
        value, gradient = evaluated.cost, evaluated.derivatives
        if unit is not None:
            factor = evaluated.derivatives / nonzero(unit)
            value, gradient = (value / nonzero(unit)) ** 2, 2 * dot(factor[:-1], factor[-1])
        rows = jnp.hstack([jnp.append(gradient, value)[:, None], evaluated.constraints])
        widths = jnp.append(nonzero(self.problem.box.width), 1).astype(rows.dtype)
        return linearization_of(self.problem, evaluated.point, rows / widths[:, None])
