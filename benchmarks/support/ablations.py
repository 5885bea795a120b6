"""The adaptive method with one of its searches left out."""

import dataclasses

import numpy as np

from jocfpa import AdaptiveOCFPA
from jocfpa.methods.adaptive.method import Adaptive
from jocfpa.methods.adaptive.schedule import AXES, KINDS, LARGE, SMALL
from jocfpa.methods.base import settings_pytree
from jocfpa.operators.setup import Setup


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
