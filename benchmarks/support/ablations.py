"""The adaptive method with one of its searches left out."""

import dataclasses

import numpy as np

from jocfpa import AdaptiveOCFPA
from jocfpa.inputs.problem import FlatProblem
from jocfpa.solvers.adaptive.method import Adaptive
from jocfpa.solvers.adaptive.schedule import COORDINATE, KINDS, LARGE, SMALL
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


ABLATIONS = {
    "without BFGS": Without(local=True),
    "without the coordinate search": Without(kinds=(COORDINATE,)),
    "without small CMA-ES": Without(kinds=(SMALL,)),
    "without large CMA-ES": Without(kinds=(LARGE,)),
}
