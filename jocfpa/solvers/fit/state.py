"""What a fit carries from one step to the next."""

from typing import NamedTuple

from jocfpa.local.evaluation import Evaluation
from jocfpa.local.least_squares import Descent
from jocfpa.shapes import Count, Flag, Points, Scalar
from jocfpa.solvers.fit.minima import Found
from jocfpa.solvers.fit.statistics import StoppingStatistics
from jocfpa.stats.covariance import Measures


class Progress(NamedTuple):
    """The descent that is under way."""

    descent: Descent
    steps: Count
    independent: Flag  # whether it began away from the best point
    to_beat: Scalar  # the best cost when it began, or infinity if it began at the best point
    ended: Flag
    near_best_minimum: Flag  # whether it has ended for being about to reach the best point
    at_rest: Flag  # or at a minimum


class FitState(NamedTuple):
    current: Progress
    descents: Count  # before that one
    settled: Flag  # whether a descent has come to rest at the best cost
    converged: Flag
    at_best: Evaluation
    measured: Scalar  # the most residuals that were not 0 at any point; −1 for invalid counts
    measures: Measures
    minima: Found
    candidates: Points  # the sample's that have had no descent, and then NaN
    statistics: StoppingStatistics
