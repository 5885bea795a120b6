"""``FitSolver``: the options of a fit."""

import dataclasses
from typing import Any, Literal, Self, cast

import jax
import numpy as np

from jocfpa.checks import Checks, confidence, flag, is_traced, whole_number
from jocfpa.inputs.bounds import flat_mask
from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import Signature, State
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.result import Fit
from jocfpa.shapes import Flag, PyTree
from jocfpa.solvers.fit.report import fit_result
from jocfpa.solvers.fit.steps import FitSteps

STATE_VERSION = 1  # raise it when the order or the meaning of the arrays of `FitState` changes
POPULATION = 20  # `Fit.population` repeats the answer this often
DEFAULT_TOL = 1e-8
MOST_PARAMETERS = 8192  # a D × D matrix then takes 512 MiB, and a fit holds about ten
MOST_ENTRIES = 2**31  # in the Jacobian


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FitSolver(Solver):
    starts: int | None
    linear: PyTree  # once it is checked, a flat tuple
    absolute_sigma: bool
    intervals: float | None  # their level
    batch_of: Literal["arrays", "groups"] | None = None  # the kind of any `datasets`
    takes_derivatives = True

    @property
    def signature(self) -> Signature:
        return Signature("fit", POPULATION, STATE_VERSION)

    @property
    def stops_by_itself(self) -> bool:
        return self.starts is not None

    def default_stopping(self, dim: int) -> Stopping:
        return dataclasses.replace(super().default_stopping(dim), tol=DEFAULT_TOL)

    def checked(self, problem: FlatProblem, stopping: Stopping, checks: Checks) -> Self:
        dim, count = problem.space.layout.dim, problem.objective.count("fun")
        if dim > MOST_PARAMETERS or dim * count > MOST_ENTRIES:
            raise ValueError(
                f"A fit of {dim:,} parameters to {count:,} residuals would not fit in memory. If "
                "most parameters belong to one curve each, use `datasets` and `shared`. Otherwise "
                'minimize the sum with `ocfpa_solve(..., method="adaptive", polish=True)`.'
            )
        checks.require(stopping.max_evals >= 1, "`max_evals` must be at least 1.")
        return dataclasses.replace(self, linear=static_mask("linear", self.linear, problem))

    def settings(self, problem: FlatProblem, keeps_results: bool) -> dict[str, Any]:
        errors = {"absolute_sigma": self.absolute_sigma, "intervals": self.intervals}
        search = {"fit": True, "starts": self.starts, "linear": self.linear}
        return search | (errors if keeps_results else {})

    def bind(self, problem: FlatProblem, stopping: Stopping) -> FitSteps:
        return Fitting(Task(problem, self, stopping), self.starts, self.linear)


class Fitting(FitSteps):
    def result(self, state: State, unfinished: Flag) -> Fit:
        solver = cast(FitSolver, self.task.solver)
        options = solver.absolute_sigma, solver.intervals, solver.batch_of
        return fit_result(self, state, unfinished, *options)


def fit_solver(starts: Any, linear: PyTree, absolute_sigma: Any, intervals: Any) -> FitSolver:
    return FitSolver(
        starts=None if starts is None else whole_number("starts", starts, 1),
        linear=linear,
        absolute_sigma=flag("absolute_sigma", absolute_sigma),
        intervals=None if intervals is None else confidence("intervals", intervals),
    )


def static_mask(name: str, mask: PyTree, problem: FlatProblem) -> tuple[bool, ...] | None:
    """Flatten booleans shaped like ``x``, which fix the shapes of arrays."""
    if is_traced(mask):
        raise TypeError(f"`{name}` must hold plain (not traced) booleans.")
    flat = flat_mask(name, mask, problem.space.layout)
    return None if flat is None else tuple(np.asarray(flat).tolist())
