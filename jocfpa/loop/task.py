"""``Task``: the three objects that carry a call."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.program import jitted
from jocfpa.loop import history
from jocfpa.loop.digest import digest_of_functions
from jocfpa.loop.solver import Solver, Steps
from jocfpa.loop.state import State, refilled, seed_of
from jocfpa.loop.stopping import Stopping


class Task(NamedTuple):
    """What is solved, how, and until when."""

    problem: FlatProblem
    solver: Solver
    stopping: Stopping

    def bind(self) -> Steps:
        return self.solver.bind(self.problem, self.stopping)

    def with_problem(self, **changes: Any) -> "Task":
        return self._replace(problem=dataclasses.replace(self.problem, **changes))

    def with_budget(self, max_evals: Any) -> "Task":
        return self._replace(stopping=dataclasses.replace(self.stopping, max_evals=max_evals))

    @property
    def ends_together(self) -> bool:
        """Whether every run spends its whole budget."""
        stopping = self.stopping
        return stopping.target is None and stopping.tol is None and not self.solver.stops_by_itself

    def begin(self, key: Array, earlier: State | None = None) -> State:
        """Start a run, or go on from an earlier one. A part of another form begins anew."""
        steps = self.bind()
        fresh = steps.start(seed_of(key), self.solver.signature)
        if self.problem.functions is not None:
            fresh = fresh._replace(digest=digest_of_functions(self.problem.objective))
        if earlier is None:
            return fresh
        parts, kept = {}, {}
        for name, part in fresh.parts.items():
            parts[name], kept[name] = refilled(part, earlier.parts.get(name))
        state = earlier._replace(
            parts=parts,
            signature=fresh.signature,
            space=fresh.space,
            sign=fresh.sign,
            digest=fresh.digest,
        )
        state = history.with_budget(state, self.stopping.max_evals)
        return state if all(kept.values()) else steps.from_best_point(state)

    def jitted(self, function: Callable[..., Any], *static: str, optimize: bool = True) -> Any:
        """Return ``function`` jitted. Its compiled code is kept for as long as this problem's."""
        owner = self.problem.objective.program, jax.tree.structure(self.solver)
        return jitted(function, static, owner, optimize)

    def compiled(self, function: Callable[..., Any], *static: str) -> Callable[..., Any]:
        """Return ``function`` jitted, with this task as its first argument."""
        return partial(self.jitted(function, *static), self)
