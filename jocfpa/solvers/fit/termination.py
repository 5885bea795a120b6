"""When a fit's descent has ended, and what it has found.

A descent ends when it is stuck, when it can no longer catch up with the best, or when it is about
to reach the best. The constants were tuned on NIST's sets, a damped wave, an MRI model and a
battery's spectrum.
"""

import jax.numpy as jnp

from jocfpa.local.base import usual_steps
from jocfpa.local.evaluation import Evaluation
from jocfpa.local.least_squares import FitDescent
from jocfpa.numerics.linear import dot, finite, nonzero, row_sizes
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import Flag, Mask, Scalar
from jocfpa.solvers.fit.minima import Found
from jocfpa.solvers.fit.state import FitState, Progress
from jocfpa.solvers.multistart import falls_behind

# A variable is unidentified if its whole range moves the residuals by less than this share of them.
NO_EFFECT = 0.1
FLAT = 1e-6  # it is on a plateau below this share, or below this change in −log L
GIVES_UP = 0.02  # a descent is left once its recent gain is this share of its lag behind the best,
CREEPING = 5e-4  # or this share of its cost,
AT_REST = 1e-3  # or once Gauss–Newton's whole step would gain this share of that lag
NEAR_BEST = 0.03  # a trial is near the best if its residuals differ by this share of their length


class TerminationTests:
    def __init__(self, local: FitDescent, tol: Scalar, starts: int | None, previews: int) -> None:
        """``starts`` is the user's option. The first ``previews`` descents only look at ``x0``."""
        self.local, self.jacobians, self.tol = local, local.evaluator.jacobians, tol
        self.problem, self.box = local.problem, local.problem.box
        self.squares = local.evaluator.squares
        self.searches, self.restarts, self.previews = starts is None, starts != 1, previews

    def margin(self, at_best: Evaluation) -> Scalar:
        """Return how far apart two costs may be, and still agree."""
        cost, eps = at_best.cost, self.jacobians.eps
        if not self.squares:  # −log L has a unit, but no zero
            return finite(jnp.maximum(self.tol, eps**0.6) + 64 * eps * jnp.abs(cost))
        rounding = eps * self.jacobians.terms(at_best.point, row_sizes(at_best.derivatives[:-1]))
        return finite(jnp.maximum(self.tol, eps**0.6) / 2 * cost + jnp.minimum(4 * rounding, cost))

    def unidentified(self, at_best: Evaluation, share: Scalar | float = NO_EFFECT) -> Mask:
        """Mark the variables that have no effect of their own at a point."""
        if not self.squares:
            return (at_best.derivatives == 0) & self.problem.continuous()
        own = jnp.abs(jnp.diagonal(at_best.derivatives)[:-1])
        return (own < share * at_best.cost) & self.problem.continuous()

    def effective(self, evaluation: Evaluation) -> Mask:
        """Mark the variables that have any effect at a point."""
        if not self.squares:
            return evaluation.derivatives != 0
        return row_sizes(evaluation.derivatives[:-1]) > FLAT * evaluation.cost

    def applied(self, fit: FitState, best: Scalar) -> Progress:
        """Tell whether the descent has ended, and how."""
        current, descent, long = fit.current, fit.current.descent, usual_steps(self.box.dim)
        if not self.restarts:
            return current._replace(ended=descent.stuck, at_rest=descent.stuck)
        margin, lag = self.margin(fit.at_best), descent.value - best
        leads = (descent.value < current.to_beat - margin) & (lag <= margin)
        leads |= ~fit.settled & (lag <= 0)
        near_best_minimum, at_rest = jnp.zeros((), bool), descent.stuck
        slow = current.steps > long
        if self.searches:
            slow |= falls_behind(descent, best, GIVES_UP)
        if self.searches and self.squares:
            slow |= current.independent & (descent.recent_gain < CREEPING * descent.value)
        # A minimum of the best cost may lie elsewhere, as when two peaks swap their places.
        ties = fit.settled & (jnp.abs(lag) <= margin)
        if self.local.is_marquardt:
            full_reduction = descent.value * descent.inner.full_reduction / 2
            at_rest |= full_reduction < AT_REST * lag
            at_rest |= ties & (descent.value * descent.inner.predicted < margin)
            near_best_minimum = fit.settled & self.is_near_best_minimum(fit)
        else:
            at_rest |= ties & (current.steps > 2)
        # In a search, even the descent that leads gives way in the end: it may creep for ever.
        overdue = (current.steps > 2 * long) & self.searches
        ended = jnp.where(leads, overdue | descent.stuck, near_best_minimum | slow | at_rest)
        ended |= fit.descents < self.previews - 1
        near_best_minimum &= ~leads
        return current._replace(ended=ended, near_best_minimum=near_best_minimum, at_rest=at_rest)

    def is_near_best_minimum(self, fit: FitState) -> Flag:
        """Tell whether the next trial and the best point are all but one to the linear model."""
        at_best, descent = fit.at_best, fit.current.descent
        apart = ((descent.trial - at_best.point) / self.jacobians.width).astype(at_best.cost.dtype)
        shift = dot(apart, at_best.derivatives[:-1]) / nonzero(at_best.cost)
        lag = descent.value / nonzero(at_best.cost) - 1
        near = (dot(shift, shift) < NEAR_BEST**2) & (lag >= 0) & (lag < NEAR_BEST)
        near &= (descent.point != at_best.point).any()
        # That model is blind along a valley, whose floor may fall further on.
        return near & ~self.unidentified(at_best).any() & (self.problem.grid is None)

    def counted(self, fit: FitState, best: Scalar) -> Found:
        """Add the descent to the minima, if it has ended at one."""
        current, at_best = fit.current, fit.at_best
        there = current.descent.trial if self.local.is_marquardt else current.descent.point
        own_end = there, current.descent.value
        point, cost = choose(current.near_best_minimum, (at_best.point, best), own_end)
        margin = self.margin(at_best)
        # A start near a maximum has a small gradient too, but is left at once.
        at_rest = current.at_rest & ((current.steps > 2) | current.descent.stuck)
        counts = current.ended & (current.near_best_minimum | at_rest) & (cost >= best - margin)
        if self.problem.constraint_count:
            counts &= (current.descent.inner.here.values[1:] <= 0).all() | (cost <= best + margin)
        slack = 2 * margin + 4 * AT_REST * finite(cost - best)
        cost = jnp.where(counts, jnp.maximum(cost, best), jnp.inf)
        return fit.minima.plus(point, cost, slack, self.box, self.unidentified(at_best).any())
