"""A method that asks for no points, for an engine that chooses all of its own."""

import dataclasses
from collections.abc import Sequence

from jocfpa.problem.setup import Setup
from jocfpa.solvers.method import Algorithm, Method, Phase, settings_pytree


class _Nothing(Algorithm):
    phases: Sequence[Phase] = ()


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Idle(Method):
    pop_size: int

    def bind(self, setup: Setup) -> Algorithm:
        return _Nothing()  # type: ignore[abstract]
