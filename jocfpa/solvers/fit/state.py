"""What a fit's search keeps from one step to the next."""

from typing import NamedTuple

from jocfpa.local.evaluation import Evaluation
from jocfpa.local.least_squares import Descent
from jocfpa.shapes import Count, Flag, Scalar
from jocfpa.solvers.fit.minima import Found
from jocfpa.solvers.fit.sample import Sample
from jocfpa.stats.covariance import Measures


class Current(NamedTuple):
    """The descent that is under way."""

    descent: Descent
    stop: Count
    steps: Count
    end: Found  # its lowest feasible point
    from_sample: Flag
    returned: Flag  # whether it began at the best point
    to_beat: Scalar  # it leads once its cost is below this
    held: Count  # the variable that it holds at an edge of the model's domain, or −1
    held_at: Scalar  # its cost when it began to


class FitState(NamedTuple):
    current: Current
    given: Count  # how many of the starts from `x0` have been made
    sample: Sample | None
    at_best: Evaluation
    edge: Count  # the variable that an edge of the model's domain holds there, or −1
    resolution: Scalar  # the least difference of costs that matters
    measured: Scalar  # the most residuals that were not 0 at any point; −1 for invalid counts
    measures: Measures
    has_measures: Flag  # whether those are the best point's


class Findings(NamedTuple):
    """What a fit keeps even if its search begins anew."""

    minima: Found
    settled: Flag  # whether a descent has converged at the best point
    converged: Flag  # whether the stopping rule is met
