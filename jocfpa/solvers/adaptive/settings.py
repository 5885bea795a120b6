"""``AdaptiveOCFPA``: the adaptive method's settings, and the size of its batches."""

import dataclasses
import math

from jocfpa.checks import Checks, whole_number
from jocfpa.inputs.problem import FlatProblem
from jocfpa.solvers.adaptive.method import Adaptive
from jocfpa.solvers.adaptive.noisy import Noisy
from jocfpa.solvers.adaptive.population import MOST_FLOWERS
from jocfpa.solvers.adaptive.slices import Remembering, Sliced
from jocfpa.solvers.local_search import gradient_batch
from jocfpa.solvers.method import Algorithm, Method, check_batch, settings_pytree

LEAST_BATCH, MOST_BATCH = 6, 20


@settings_pytree
@dataclasses.dataclass(frozen=True)
class AdaptiveOCFPA(Method):
    """The method for real problems: rotated, badly conditioned, constrained or noisy ones.

    It shares the budget among a quasi-Newton search, basin hopping, a coordinate search, CMA-ES and
    a self-adapting flower pollination, by what each has lately gained. There is nothing to tune.
    ``AdaptiveOCFPA()`` is the same as ``method="adaptive"``.

    >>> from jocfpa import AskTell
    >>> AskTell([0, 0], [1, 1], key=0, method=AdaptiveOCFPA(min_batch=96)).ask().shape
    (96, 2)

    Attributes:
        pop_size: The most points that ``x0`` may hold, and the size of ``Result.population``.
            No batch is larger, unless ``min_batch`` is.
        min_batch: Every batch has at least this many points: one for each of your workers, say.
        max_batch: No batch has more. Give 1 for an objective that is costly and takes one point at
            a time: a rejected step then costs one evaluation, and not a whole gradient. A point
            that was evaluated lately is not asked for again, unless the objective is noisy.
    """

    pop_size: int = 20
    min_batch: int | None = None
    max_batch: int | None = None
    has_local_search = audits_itself = True
    state_version = 2
    size_settings = "`pop_size` or `min_batch`"

    def __post_init__(self) -> None:
        whole_number("pop_size", self.pop_size, 4)
        if self.min_batch is not None:
            whole_number("min_batch", self.min_batch, 1)
        if self.max_batch is not None:
            whole_number("max_batch", self.max_batch, self.min_batch or 1)

    @property
    def least_budget(self) -> int:
        return max(self.pop_size, self.min_batch or 0)

    def least_noisy_budget(self, dim: int, given: int) -> int:
        return 2 * self.batch(dim, given)

    def check(self, dim: int, checks: Checks) -> None:
        rows = max(self.least_budget, MOST_FLOWERS)
        check_batch(rows, dim, "Lower `pop_size` or `min_batch`, or use fewer variables.")

    def batch(self, dim: int, given: int) -> int:
        """Suit both a small CMA-ES population, and D + 1 differences in few batches."""
        population = 4 + int(2.5 * math.log(dim))  # a little below CMA-ES's usual 4 + 3 ln D
        size = max(gradient_batch(dim, MOST_BATCH), population, LEAST_BATCH)
        size = self.pop_size if given > size else min(size, self.pop_size)
        return max(size, self.min_batch or 0)

    def bind_beside_polish(self, problem: FlatProblem) -> Algorithm:
        return self.bind(problem, polished=True)

    def bind(self, problem: FlatProblem, polished: bool = False) -> Algorithm:
        size = self.batch(problem.box.dim, problem.given)
        width = min(size, self.max_batch or size)
        size += -size % width
        whole = (
            Noisy(problem, size, self.pop_size)
            if problem.noisy
            else Adaptive(problem, size, self.pop_size, width, polished)
        )
        # Told values are costly, and a search on a grid often comes back to a point.
        remembers = problem.functions is None and problem.grid is not None and not problem.noisy
        if width == size and not remembers:
            return whole
        return (Sliced if problem.noisy else Remembering)(whole, problem, width)
