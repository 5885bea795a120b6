"""``FitSolver``: the options of a fit."""

import dataclasses
from functools import partial
from typing import Any, Literal, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import Checks, confidence, flag, is_traced, whole_number
from jocfpa.inputs.bounds import flat_mask
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import Stop
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.least_squares import FitDescent
from jocfpa.loop.blocks import in_blocks, lanes_that_fit
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import Signature, State
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.result import Fit, Intervals, Uncertainty
from jocfpa.shapes import Flag, PyTree
from jocfpa.solvers.fit.model import Model
from jocfpa.solvers.fit.report import ReportedSearch
from jocfpa.solvers.fit.sample import BLOCK
from jocfpa.solvers.fit.search import Exchange
from jocfpa.solvers.fit.termination import TerminationTests
from jocfpa.stats.intervals import Profiler, intervals_of
from jocfpa.status import Status
from jocfpa.unstable import on_cpu

STATE_VERSION = 2  # raise it when the order or the meaning of the arrays of `FitState` changes
POPULATION = 20  # `Fit.population` repeats the answer this often
DEFAULT_TOL = 1e-8
SHARED_BUDGET = 5  # times the usual one, since a data set of a joint fit makes many searches
MOST_PARAMETERS = 8192  # a D × D matrix then takes 512 MiB, and a fit holds about ten
MOST_ENTRIES = 2**31  # in the Jacobian


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FitSolver(Solver):
    starts: int | None
    linear: PyTree  # once it is checked, a flat tuple
    absolute_sigma: bool
    intervals: float | None  # their level
    shared: PyTree = None  # once it is checked, a flat tuple
    batch_of: Literal["arrays", "groups"] | None = None  # the kind of any `datasets`
    takes_derivatives = True

    @property
    def signature(self) -> Signature:
        return Signature("fit", POPULATION, STATE_VERSION)

    @property
    def stops_by_itself(self) -> bool:
        return self.starts is not None

    def default_stopping(self, dim: int) -> Stopping:
        usual = super().default_stopping(dim).max_evals
        return Stopping(usual if self.shared is None else SHARED_BUDGET * usual, tol=DEFAULT_TOL)

    def checked(self, problem: FlatProblem, stopping: Stopping, checks: Checks) -> Self:
        dim, count = problem.space.layout.dim, problem.objective.count("fun")
        if dim > MOST_PARAMETERS or dim * count > MOST_ENTRIES:
            raise ValueError(
                f"A fit of {dim:,} parameters to {count:,} residuals would not fit in memory. If "
                "most parameters belong to one curve each, use `datasets` and `shared`. Otherwise "
                'minimize the sum with `ocfpa_solve(..., method="adaptive", polish=True)`.'
            )
        checks.require(stopping.max_evals >= 1, "`max_evals` must be at least 1.")
        linear, shared = (_static_mask(n, getattr(self, n), problem) for n in ("linear", "shared"))
        if self.shared is not None and not any(shared or ()):
            raise ValueError(
                "`shared` marks no parameter. Leave it out to fit each data set by itself."
            )
        return dataclasses.replace(self, linear=linear, shared=shared)

    def settings(self, problem: FlatProblem, keeps_results: bool) -> dict[str, Any]:
        errors = {"absolute_sigma": self.absolute_sigma, "intervals": self.intervals}
        search = {"fit": True, "starts": self.starts, "linear": self.linear, "shared": self.shared}
        return search | (errors if keeps_results else {})

    def bind(self, problem: FlatProblem, stopping: Stopping) -> "Fitting":
        return Fitting(Task(problem, self, stopping))


class Fitting(ReportedSearch):
    """The search, joined to the model for the compiled loop."""

    def __init__(self, task: Task) -> None:
        self.model = Model(task.problem, cast(FitSolver, task.solver).linear)
        super().__init__(task, self.model.traits())
        self.steps = [partial(self.step, exchange) for exchange in self.exchanges]
        self.widest, self.copies = self.jacobians.evaluations, self.jacobians.copies
        if self.samples and not on_cpu():
            self.copies = max(self.copies, BLOCK * (1 + int(self.model.linear.sum())))

    def step(self, exchange: Exchange, state: State) -> State:
        if exchange.ask is None or exchange.answer is None:
            return exchange.tell(self, state)
        return exchange.tell(self, state, exchange.answer(self.model, *exchange.ask(self, state)))

    def from_best_point(self, state: State) -> State:
        """Let the last descent go on from there. Its errors are measured outside ``nfev``."""
        fit, findings, clock = state.parts["fit"], state.parts["findings"], state.clock
        best = self.evaluator.at(state.best.point, fit.at_best.derivatives, clock.max_evals)[0]
        no = jnp.zeros((), bool)
        current = self.begun(best.point, self.scale(best.point, True), fit.at_best.cost, no)
        # In an older file, `converged` also marks a fit that has made all its `starts`.
        has_ended = findings.converged
        current = current._replace(
            stop=jnp.where(has_ended & (not self.restarts), Stop.CONVERGED.value, current.stop),
            steps=(~has_ended & (clock.nit > 0)).astype(jnp.int32),
        )
        if self.starts is not None:
            given = jnp.clip(clock.nit.astype(jnp.int32), fit.given, self.problem.given)
            fit, findings = fit._replace(given=given), findings._replace(converged=no)
        fit = fit._replace(
            current=current,
            at_best=best,
            measured=best.count,
            measures=self.for_errors.reduced(self.model.measures(best, clock.max_evals)[0]),
            has_measures=~no,
        )
        return state.with_parts(fit=fit, findings=findings)

    def result(self, state: State, unfinished: Flag) -> Fit:
        solver, objective = self.solver, self.problem.objective
        fit = super().result(state, unfinished)
        if solver.intervals is None:
            return fit
        lanes = lanes_that_fit(objective, self.widest, self.copies)
        lanes = 1 if objective.program.goes_in_turn() else lanes
        profile = in_blocks(partial(_intervals, solver.intervals), lanes)
        wanted = fit.success & ~unfinished
        intervals = profile(self.task, state.parts["fit"].at_best, fit.spread, wanted)
        return with_intervals(fit, intervals)


def _intervals(
    level: float, task: Task, best: Evaluation, spread: Uncertainty, wanted: Flag
) -> Intervals:
    return profiled(Evaluator(task.problem), task, level, best, spread, wanted)


def profiled(
    evaluator: Evaluator,
    task: Task,
    level: float,
    best: Evaluation,
    spread: Uncertainty,
    wanted: Flag,
) -> Intervals:
    local = FitDescent(evaluator)
    margin = TerminationTests(local, task.stopping.tol.astype(best.cost.dtype)).precision(best)
    return intervals_of(Profiler(local, best, spread, level), level, margin, wanted)


def with_intervals(fit: Fit, intervals: Intervals) -> Fit:
    is_refuted = (fit.status == Status.CONVERGED) & ~jnp.isnan(intervals.lowest)
    status = jnp.where(is_refuted, Status.LOCAL_MINIMUM.value, fit.status)
    return dataclasses.replace(fit, intervals=intervals, status=status)


def fit_solver(
    starts: Any, linear: PyTree, absolute_sigma: Any, intervals: Any, shared: PyTree
) -> FitSolver:
    return FitSolver(
        starts=None if starts is None else whole_number("starts", starts, 1),
        linear=linear,
        absolute_sigma=flag("absolute_sigma", absolute_sigma),
        intervals=None if intervals is None else confidence("intervals", intervals),
        shared=shared,
    )


def _static_mask(name: str, mask: PyTree, problem: FlatProblem) -> tuple[bool, ...] | None:
    """Flatten booleans shaped like ``x``, which fix the shapes of arrays."""
    if is_traced(mask):
        raise TypeError(f"`{name}` must hold plain (not traced) booleans.")
    flat = flat_mask(name, mask, problem.space.layout)
    return None if flat is None else tuple(np.asarray(flat).tolist())
