"""What ``ocfpa_run`` asks of its runs, whether they are seeds or data sets."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from jocfpa.host.checkpoint import Checkpoint, Stored
from jocfpa.host.settings import versions
from jocfpa.loop.resume import Match, match
from jocfpa.loop.state import State
from jocfpa.loop.task import warn_of_noise
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan
from jocfpa.result import Result, Status

STRETCH_SECONDS = 0.25  # long against the host's work between stretches, short for a person
MAX_GROWTH = 4  # of a stretch over the one before


class Stretch(Protocol):
    """Where the runs stand."""

    @property
    def done(self) -> int:
        """Count the units of work so far."""

    @property
    def values(self) -> np.ndarray:
        """Return the runs' feasible values, if the best of them is worth showing."""

    def outcome(self, reason: Status) -> Result:
        """Return the result, with this status for the runs that are unfinished."""

    def write(self, file: Checkpoint) -> None: ...


class Runs(Protocol):
    total: int  # units of work
    unit: str
    sign: float
    file: Checkpoint | None
    leads: bool  # whether this is the process that prints and writes

    def stretches(self, deadline: float) -> Iterator[Stretch]:
        """Run, and yield now and then."""

    def agree(self, *numbers: int) -> list[int]:
        """Return the largest of each number among the processes that share the runs."""


def resumed(
    file: Checkpoint, stored: Stored, objective: Objective, plan: Plan, fresh: State, budget: Any
) -> State:
    """Restore a state, having made sure that the functions still compute what they did."""
    state = file.restore(stored, fresh, budget)
    verdict = match(objective, plan, state)
    # With no upgrade to explain it, other code is an edit, and needs evidence in its favour.
    same_versions = versions().items() <= stored.notes.items()
    edited = same_versions and np.any(state.stamp[..., 0] != fresh.stamp[..., 0])
    value = state.best.score.value
    evidence = verdict == Match.SAME_ANSWER and np.any(np.isfinite(value) & (value != 0))
    if verdict > Match.UNKNOWN or (edited and not evidence):
        raise file.refusal("comes from a run with another `fun`, `args` or constraints")
    if verdict == Match.UNKNOWN:
        warn_of_noise(str(file.path), stacklevel=6)
    return state
