"""When a fit's descent has ended, and when the whole search has. docs/stopping.md states the rule.

The constants were tuned on NIST's sets and on the families ``TUNED`` of ``benchmarks.minima``.
"""

import jax.numpy as jnp
from jax import Array

from jocfpa.local.base import Stop, usual_steps
from jocfpa.local.evaluation import Evaluation
from jocfpa.local.least_squares import Descent, FitDescent
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.linear import finite, nonzero, norm, row_sizes
from jocfpa.shapes import Count, Flag, Mask, Scalar
from jocfpa.solvers.fit.minima import Found
from jocfpa.solvers.multistart import falls_behind

RESOLUTION = 0.01  # in χ²: such a gain moves no parameter by more than a tenth of its error
SAME_CURVE = 25  # resolutions: two curves within half a standard deviation are one minimum
# A descent's *lag* is its cost less the best cost.
AT_REST = 1e-3  # of its lag: with no more left to gain, a descent's end is known well enough
GIVES_UP = 0.02  # of its lag: with no more recent gain, it would take too long to catch up
POOR_CURVE = 0.25  # of the lag: poor minima are told apart only coarsely
UNSEEN = 0.04  # the search ends at this chance of a new minimum, which takes 24 descents or more
# Where nothing is left to explain, so many descents at the best point will do. The first sample is
# too thin for more variables than a spot's three, so they need more.
HITS, HITS_IN_MANY_VARIABLES = 2, 8
NOISE_SCORE = 2.5  # standard deviations, which the correlation of noise exceeds once in 160 fits
POWER = 0.3  # the test counts only if the sample's residuals are this much more correlated
FEW_ERRORS = 25  # in a variable's range; those of a term that fits only noise span fewer


class TerminationTests:
    def __init__(self, local: FitDescent, tol: Scalar) -> None:
        evaluator, self.is_marquardt = local.evaluator, local.is_marquardt
        self.jacobians, self.squares, self.tol = evaluator.jacobians, evaluator.squares, tol
        self.problem, self.box, self.loss = evaluator.problem, evaluator.problem.box, evaluator.loss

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
        has_begun = steps > 2  # a start near a maximum gains little too, but not for long
        is_at_rest = (descent.gain_left < resolution + AT_REST * lag) & has_begun & ~leads
        is_slow = (steps > long) | (falls_behind(descent, best, GIVES_UP) & has_begun)
        # Without Gauss–Newton's step, rest looks like slow progress. It may count for the best.
        is_slow |= is_at_rest & (lag < SAME_CURVE * resolution)
        # Even the descent that leads gives way in the end, since it may creep for ever.
        is_slow = jnp.where(leads, steps > 2 * long, is_slow)
        tests = {
            Stop.FAILED: (descent.stop == Stop.FAILED) | (is_slow & descent.blocked),
            Stop.CONVERGED: (descent.stop == Stop.CONVERGED) | (is_at_rest & self.is_marquardt),
            Stop.ABANDONED: is_slow,
        }
        return first_that_holds(tests, Stop.RUNNING)

    def same_minima(self, found: Found, new: Found, best: Scalar, resolution: Scalar) -> Array:
        """Mark the minima that give the same curve as a new one."""
        assert found.sketch is not None and new.sketch is not None
        distance = finite(norm(found.sketch - new.sketch[None]))  # an old checkpoint has NaN
        # Near a minimum, a change of the curve by that distance raises the cost by this much.
        rise = distance * (distance / (nonzero(found.cost + new.cost) if self.squares else 2))
        lag = jnp.minimum(found.cost, new.cost) - best
        rise = jnp.maximum(rise, jnp.abs(found.cost - new.cost))
        return (rise <= SAME_CURVE * resolution + POOR_CURVE * lag) & (rise < jnp.inf)

    def nothing_is_left(
        self, found: Found, at_best: Evaluation, searched: Mask, typical: Scalar
    ) -> Flag:
        """Tell whether a few descents agree on a fit whose residuals look like noise.

        ``typical`` is the serial correlation of the residuals at the points of the sample.
        """
        # A likelihood has no residuals, and a loss that ignores outliers would hide a narrow peak.
        if not self.loss.is_convex:
            return jnp.zeros((), bool)
        assert at_best.correlation is not None
        hits, root = found.independent[0], jnp.sqrt(nonzero(at_best.count))
        is_noise = at_best.correlation < jnp.minimum(NOISE_SCORE / root, typical - POWER)
        # A better fit may lie beyond a bound, as it does for an angle.
        is_free = self.problem.continuous()
        is_inside = ~((self.box.gap(at_best.point) <= 0) & is_free).any()
        errors_in_range = jnp.abs(jnp.diagonal(at_best.derivatives)[:-1]) * root
        is_determined = ((errors_in_range >= FEW_ERRORS * at_best.cost) | ~is_free).all()
        is_only_minimum = found.cost[1] == jnp.inf
        agree = hits >= jnp.where(searched.sum() > 3, HITS_IN_MANY_VARIABLES, HITS)
        return agree & is_noise & is_inside & (is_determined | is_only_minimum)
