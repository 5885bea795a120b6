"""The adaptive method with one of its searches left out."""

import dataclasses

import numpy as np

from jocfpa import AdaptiveOCFPA
from jocfpa.problem.setup import Setup
from jocfpa.solvers.adaptive.method import Adaptive
from jocfpa.solvers.adaptive.schedule import AXES, KINDS, LARGE, SMALL
from jocfpa.solvers.method import settings_pytree


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Without(AdaptiveOCFPA):
    kinds: tuple[int, ...] = ()
    local: bool = False

    def bind(self, setup: Setup) -> Adaptive:
        # Where a polish is announced, the method leaves out its own local search.
        algorithm = super().bind(setup._replace(polished=self.local))
        assert isinstance(algorithm, Adaptive)
        algorithm.barred |= np.isin(KINDS, self.kinds)
        return algorithm


ABLATIONS = {
    "without BFGS": Without(local=True),
    "without the axes": Without(kinds=(AXES,)),
    "without small CMA-ES": Without(kinds=(SMALL,)),
    "without large CMA-ES": Without(kinds=(LARGE,)),
}
