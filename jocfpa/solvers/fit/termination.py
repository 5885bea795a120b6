"""When a fit's descent has ended, and when the whole search has. docs/stopping.md states the rule.

The constants were tuned on NIST's sets and on the families ``TUNED`` of ``benchmarks.minima``.
"""

import jax.numpy as jnp
from jax import Array

from jocfpa.local.base import Stop, usual_steps
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.least_squares import Descent
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.linear import finite, nonzero, norm, row_sizes
from jocfpa.shapes import Count, Flag, Scalar
from jocfpa.solvers.fit.minima import Found
from jocfpa.solvers.multistart import falls_behind

RESOLUTION = 0.01  # in χ²: such a gain moves no parameter by more than a tenth of its error
SAME_CURVE = 25  # resolutions: two curves within half a standard deviation are one minimum
# A descent's *lag* is its cost less the best cost.
AT_REST = 1e-3  # of its lag: with no more left to gain, a descent's end is known well enough
GIVES_UP = 0.02  # of its lag: with no more recent gain, it would take too long to catch up
POOR_CURVE = 0.25  # of the lag: poor minima are told apart only coarsely
UNSEEN, UNSEEN_IF_NOISE = 0.05, 1 / 3
NOISE_SCORE = 2.5  # standard deviations of the serial correlation; noise exceeds it once in 80
POWER = 0.4


class TerminationTests:
    def __init__(self, evaluator: Evaluator, tol: Scalar) -> None:
        self.jacobians, self.squares, self.tol = evaluator.jacobians, evaluator.squares, tol
        self.problem, self.box = evaluator.problem, evaluator.problem.box

    def resolution(self, at_best: Evaluation) -> Scalar:
        """Return the least difference of costs that matters."""
        cost, eps = at_best.cost, self.jacobians.eps
        if not self.squares:  # −log L has a unit, but no zero
            return finite(jnp.maximum(self.tol, RESOLUTION / 2) + 64 * eps * jnp.abs(cost))
        rounding = eps * self.jacobians.terms(at_best.point, row_sizes(at_best.derivatives[:-1]))
        share = jnp.maximum(self.tol, RESOLUTION / nonzero(at_best.count) + eps**0.6)
        return finite(share / 2 * cost + 4 * rounding)

    def of_descent(
        self, descent: Descent, steps: Count, leads: Flag, best: Scalar, resolution: Scalar
    ) -> Count:
        """Tell why a descent of a search stops. The one that ``leads`` is refined to the end."""
        lag, long = descent.value - best, usual_steps(self.box.dim)
        is_at_rest = descent.gain_left < resolution + AT_REST * lag
        # A start near a maximum has a small gradient too, but is left at once.
        is_at_rest &= (steps > 2) & ~leads
        is_slow = (steps > long) | falls_behind(descent, best, GIVES_UP)
        tests = {
            Stop.FAILED: descent.stop == Stop.FAILED,
            Stop.CONVERGED: (descent.stop == Stop.CONVERGED) | is_at_rest,
            # Even the descent that leads gives way in the end, since it may creep for ever.
            Stop.ABANDONED: jnp.where(leads, steps > 2 * long, is_slow),
        }
        return first_that_holds(tests, Stop.RUNNING)

    def same_minima(self, found: Found, new: Found, best: Scalar, resolution: Scalar) -> Array:
        """Mark the minima that give the same curve as a new one."""
        assert found.sketch is not None and new.sketch is not None
        distance = norm(found.sketch - new.sketch[None])
        # Near a minimum, a change of the curve by that distance raises the cost by this much.
        rise = distance * (distance / (nonzero(found.cost + new.cost) if self.squares else 2))
        lag = jnp.minimum(found.cost, new.cost) - best
        rise = jnp.maximum(rise, jnp.abs(found.cost - new.cost))
        return (rise <= SAME_CURVE * resolution + POOR_CURVE * lag) & (rise < jnp.inf)

    def is_enough(self, unseen: Scalar, at_best: Evaluation, typical: Scalar) -> Flag:
        """``typical`` is the serial correlation of the residuals at the sample's points."""
        if not self.squares:
            return unseen <= UNSEEN
        assert at_best.correlation is not None
        looks_like_noise = at_best.correlation < NOISE_SCORE / jnp.sqrt(nonzero(at_best.count))
        looks_like_noise &= at_best.correlation < typical - POWER
        looks_like_noise &= ~((self.box.gap(at_best.point) <= 0) & self.problem.continuous()).any()
        return (unseen <= UNSEEN) | (looks_like_noise & (unseen <= UNSEEN_IF_NOISE))
