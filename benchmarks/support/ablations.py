"""The adaptive method with one of its searches left out, or replaced."""

import dataclasses

import numpy as np

from jocfpa import AdaptiveOCFPA
from jocfpa.inputs.problem import FlatProblem
from jocfpa.solvers.adaptive.method import Adaptive
from jocfpa.solvers.adaptive.population import Season
from jocfpa.solvers.adaptive.schedule import COORDINATE, HOP, KINDS, LARGE, POPULATION, SMALL
from jocfpa.solvers.method import settings_pytree


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Without(AdaptiveOCFPA):
    kinds: tuple[int, ...] = ()
    local: bool = False

    def bind(self, problem: FlatProblem, polished: bool = False) -> Adaptive:
        # Where a polish is announced, the method leaves out its own local search.
        algorithm = super().bind(problem, polished=self.local)
        assert isinstance(algorithm, Adaptive)
        algorithm.barred |= np.isin(KINDS, self.kinds)
        return algorithm


@settings_pytree
@dataclasses.dataclass(frozen=True)
class PlainSHADE(AdaptiveOCFPA):
    """No local pollination, one kind of season, and L-SHADE's first rates and rule for bounds."""

    def bind(self, problem: FlatProblem, polished: bool = False) -> Adaptive:
        algorithm = super().bind(problem, polished)
        assert isinstance(algorithm, Adaptive)
        season = Season(flowers=0.6, crossover=0.5, local_until=0)
        algorithm.pollination.seasons, algorithm.pollination.on_bound = (season, season), 0
        return algorithm


ABLATIONS = {
    "without BFGS": Without(local=True),
    "without hops": Without(kinds=(HOP,)),
    "without the coordinate search": Without(kinds=(COORDINATE,)),
    "without small CMA-ES": Without(kinds=(SMALL,)),
    "without large CMA-ES": Without(kinds=(LARGE,)),
    "without pollination": Without(kinds=(POPULATION,)),
    "with plain L-SHADE": PlainSHADE(),
}
