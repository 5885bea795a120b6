"""When a fit's descent has ended, and when the whole search has. docs/fitting.md states the rule.

The constants were tuned on NIST's sets and on the families ``TUNED`` of ``benchmarks.minima``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.local.base import Stop, usual_steps
from jocfpa.local.evaluation import Evaluation
from jocfpa.local.least_squares import Descent, FitDescent
from jocfpa.numerics.box import matched
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.linear import finite, nonzero, norm, row_sizes
from jocfpa.numerics.ranking import Scored, feasible_value
from jocfpa.shapes import Count, Flag, Mask, Scalar, Vector
from jocfpa.solvers.fit.minima import Found
from jocfpa.solvers.multistart import falls_behind

RESOLUTION = 0.01  # in χ²: such a gain moves no parameter by more than a tenth of its error
SAME_CURVE = 25  # resolutions: two curves within half a standard deviation are one minimum
# A descent's *lag* is its cost less the best cost.
AT_REST = 1e-3  # of its lag: with no more left to gain, a descent's end is known well enough
GIVES_UP = 0.02  # of its lag: with no more recent gain, it would take too long to catch up
POOR_CURVE = 0.25  # of the lag: poor minima are told apart only coarsely
UNSEEN = 0.02  # the search ends at this chance of a new minimum, which takes 49 descents or more
# Where nothing is left to explain, so many descents at the best point will do. The first sample is
# too thin for more variables than a spot's three, so they need more.
HITS, FEW_HITS = 8, 2
STANDS_OUT = 2**0.5  # the next minimum then has twice the sum of squares
NEAR = 0.05  # of a variable's size
NOISE_SCORE = 2.5  # standard deviations, which the correlation of noise exceeds once in 160 fits
POWER = 0.3  # the test counts only if the sample's residuals are this much more correlated
FEW_ERRORS = 25  # in a variable's range; those of a term that fits only noise span fewer


class Typical(NamedTuple):
    """What the model gives at random points."""

    cost: Scalar  # their harmonic mean, which a few huge ones do not sway
    correlation: Scalar  # of each residual with the next


class TerminationTests:
    def __init__(self, local: FitDescent, tol: Scalar) -> None:
        evaluator, self.is_marquardt = local.evaluator, local.is_marquardt
        self.jacobians, self.squares, self.tol = evaluator.jacobians, evaluator.squares, tol
        self.problem, self.box, self.loss = evaluator.problem, evaluator.problem.box, evaluator.loss

    def precision(self, at_best: Evaluation) -> Scalar:
        """Return how far apart in cost two descents may converge at one minimum."""
        cost, eps = at_best.cost, self.jacobians.eps
        share = jnp.maximum(self.tol, eps**0.6)
        if not self.squares:  # −log L has a unit, but no zero
            return finite(share + 64 * eps * jnp.abs(cost))
        if (terms := at_best.terms) is None:
            terms = self.jacobians.terms(at_best.point, row_sizes(at_best.derivatives[:-1]))
        return finite(share / 2 * cost + 4 * (eps * terms))

    def resolution(self, at_best: Evaluation) -> Scalar:
        """Return the least difference of costs that matters."""
        unit = finite(at_best.cost) / nonzero(at_best.count) if self.squares else 1
        return self.precision(at_best) + RESOLUTION / 2 * unit

    def are_near(self, points: Array, point: Vector) -> Array:
        reach = NEAR * jnp.maximum(jnp.abs(point), NEAR * self.box.width)
        return (jnp.abs(points - matched(point, points)) <= matched(reach, points)).all(axis=-1)

    def of_descent(
        self, descent: Descent, steps: Count, leads: Flag, best: Scored, resolution: Scalar
    ) -> Count:
        """Tell why a descent of a search stops. The one that ``leads`` is refined to the end."""
        least, long = feasible_value(best.score), usual_steps(self.box.dim)
        lag = descent.value - least
        ties = lag < SAME_CURVE * resolution
        has_begun = steps > 2  # a start near a maximum gains little too, but not for long
        is_at_rest = (descent.gain_left < resolution + AT_REST * lag) & has_begun & ~leads
        # A tie at another point is refined too, to tell whether it has the very same curve.
        is_at_rest &= ~ties | self.are_near(descent.point, best.point)
        is_slow = (steps > long) | (falls_behind(descent, least, GIVES_UP) & has_begun)
        # Without Gauss–Newton's step, rest looks like slow progress. It may count for the best.
        is_slow |= is_at_rest & ties
        # Even the descent that leads gives way in the end, since it may creep for ever.
        is_slow = jnp.where(leads, steps > 2 * long, is_slow)
        tests = {
            Stop.FAILED: (descent.stop == Stop.FAILED) | (is_slow & descent.blocked),
            Stop.CONVERGED: (descent.stop == Stop.CONVERGED) | (is_at_rest & self.is_marquardt),
            Stop.ABANDONED: is_slow,
        }
        return first_that_holds(tests, Stop.RUNNING)

    def same_minima(
        self, found: Found, new: Found, has_converged: Flag, at_best: Evaluation
    ) -> Array:
        """Mark the minima that give the same curve as the end of a descent."""
        assert found.sketch is not None and new.sketch is not None
        distance = finite(norm(found.sketch - new.sketch[None]))  # an old checkpoint has NaN
        # Near a minimum, a change of the curve by that distance raises the cost by this much.
        rise = distance * (distance / (nonzero(found.cost + new.cost) if self.squares else 2))
        rise = jnp.maximum(rise, jnp.abs(found.cost - new.cost))
        is_apart = has_converged & ~self.are_near(found.point, new.point)
        room = jnp.where(is_apart, self.precision(at_best), self.resolution(at_best))
        lag = jnp.maximum(jnp.minimum(found.cost, new.cost) - at_best.cost, 0)
        return (rise <= SAME_CURVE * room + POOR_CURVE * lag) & (rise < jnp.inf)

    def nothing_is_left(
        self, found: Found, at_best: Evaluation, searched: Mask, typical: Typical
    ) -> Flag:
        """Tell whether a few descents agree on a fit whose residuals look like noise."""
        if not self.squares:  # a likelihood has no residuals
            return jnp.zeros((), bool)
        assert at_best.correlation is not None
        hits, root = found.independent[0], jnp.sqrt(nonzero(at_best.count))
        is_noise = at_best.correlation < NOISE_SCORE / root
        # A loss that ignores outliers would hide a missed peak from that test.
        has_power = (at_best.correlation < typical.correlation - POWER) & self.loss.is_convex
        # A better fit may lie beyond a bound, as it does for an angle.
        is_free = self.problem.continuous()
        is_inside = ~((self.box.gap(at_best.point) <= 0) & is_free).any()
        errors_in_range = jnp.abs(jnp.diagonal(at_best.derivatives)[:-1]) * root
        is_determined = ((errors_in_range >= FEW_ERRORS * at_best.cost) | ~is_free).all()
        # Another minimum can gain at most the sum of squares that is left, so the fit should
        # explain more than that. Without a second minimum, a random point serves to compare.
        at_random = jnp.where(is_determined, typical.cost, 0)
        rival = jnp.where(found.cost[1] < jnp.inf, found.cost[1], at_random)
        has_signal = (rival > STANDS_OUT * at_best.cost) | (is_determined & has_power)
        needed = jnp.where(has_power & (searched.sum() <= 3), FEW_HITS, HITS)
        return (hits >= needed) & is_noise & is_inside & has_signal
