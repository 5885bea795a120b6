"""``MethodSolver``: the solver of ``ocfpa_solve``, which is a method with or without a polish."""

import dataclasses
import warnings
from typing import Any, Self

import jax
import numpy as np

from jocfpa.checks import Checks
from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.traced import Traced, refuse_changing
from jocfpa.local.gradients import NoDerivativeError
from jocfpa.local.optax_solver import OptaxDescent
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import Signature, State
from jocfpa.loop.stopping import Stopping
from jocfpa.solvers.adaptive.settings import AdaptiveOCFPA
from jocfpa.solvers.audited import Audited
from jocfpa.solvers.method import Method
from jocfpa.solvers.ocfpa.settings import OCFPA
from jocfpa.solvers.outside.method import outside_method
from jocfpa.solvers.polish import DEFAULT, PolishedByDerivatives, PolishedByDifferences
from jocfpa.solvers.search import Search

NAMED: dict[str, Method] = {
    "ocfpa": OCFPA(),
    "fpa": OCFPA(orthogonal=False, catfish=False),
    "ofpa": OCFPA(catfish=False),
    "cfpa": OCFPA(orthogonal=False),
    "adaptive": AdaptiveOCFPA(),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MethodSolver(Solver):
    method: Method
    # A bool, `DEFAULT` or an Optax optimizer.
    polish: Any = dataclasses.field(metadata={"static": True})

    @property
    def signature(self) -> Signature:
        method = self.method
        polish = self.polish if isinstance(self.polish, bool | str) else "custom"
        kind = method.name if method.has_own_code else method.settings()["method"]
        return Signature(kind, method.pop_size, method.state_version, polish)

    @property
    def least_budget(self) -> int:
        return self.method.least_budget

    @property
    def has_local_search(self) -> bool:
        return self.method.has_local_search

    @property
    def takes_derivatives(self) -> bool:
        return self.polish is not False

    @property
    def follows_equalities(self) -> bool:
        return self.has_local_search or self.polish in (True, DEFAULT)

    @property
    def in_step(self) -> bool:
        return self.method.in_step

    def traced(self, problem: FlatProblem, axes: frozenset[Any], checks: Checks) -> Self:
        self.method.check(problem.space.layout.dim, checks)
        method = self.method.traced(problem, axes)
        if Traced in map(type, vars(method).values()):
            refuse_changing(vars(method), vars(self.method.traced(problem, axes)))
        return dataclasses.replace(self, method=method)

    def checked(self, problem: FlatProblem, stopping: Stopping, checks: Checks) -> Self:
        method = self.method
        if problem.given > method.pop_size:
            raise ValueError(
                f"`x0` holds {problem.given} points, but the population only {method.pop_size}. "
                f"Give fewer, or raise the method's {method.size_settings}."
            )
        checks.require(
            stopping.max_evals >= method.least_budget,
            f"`max_evals` = {stopping.max_evals} is less than one population of "
            f"{method.least_budget}. Raise it, or lower the method's {method.size_settings}.",
        )
        if problem.noisy:
            least = method.least_noisy_budget(problem.space.layout.dim, problem.given)
            checks.require(
                stopping.max_evals >= least,
                f"`max_evals` = {stopping.max_evals} leaves no draws to estimate the answer's "
                f"value from. With `stochastic=True`, give at least {least}.",
            )
        if problem.functions is not None and problem.objective.count("equalities"):
            if problem.noisy and self.polish == DEFAULT:
                raise ValueError(
                    "Under noise there is no polish, and the paper's method cannot follow "
                    '`equalities`. Pass method="adaptive".'
                )
            self.warn_of_equalities(stacklevel=5)
        return self

    def warn_of_equalities(self, stacklevel: int) -> None:
        if not self.follows_equalities:
            warnings.warn(
                f"{self.method.name} can hardly move along `equalities`, and may stop far from the "
                'optimum. Leave `method` out, or use method="adaptive".',
                stacklevel=stacklevel,
            )

    def settings(self, problem: FlatProblem, keeps_results: bool) -> dict[str, Any]:
        settings = {**self.method.settings(), "polish": self.signature.polish}
        if self.signature.polish == "custom":
            settings["polish optimizer"] = OptaxDescent(self.polish, problem).trial_moves()
        return settings

    def bind(self, problem: FlatProblem, stopping: Stopping) -> Search | Audited:
        if not problem.noisy or self.method.audits_itself:
            return self.search(problem, stopping)
        search = self.search(problem, dataclasses.replace(stopping, target=None))
        return Audited(search, stopping, averages=self.polish == DEFAULT)

    def search(self, problem: FlatProblem, stopping: Stopping) -> Search:
        method, polish = self.method, self.polish
        # Under noise a descent would follow the noise, and spoil the adaptive method's estimate.
        unwanted = problem.noisy and (method.has_local_search or polish == DEFAULT)
        if polish is not False and not unwanted:
            try:
                return PolishedByDerivatives(problem, stopping, method, polish)
            except NoDerivativeError:
                if not isinstance(polish, bool | str):
                    raise
            if not method.has_local_search and not problem.noisy:
                return PolishedByDifferences(problem, stopping, method)
        return Search(problem, stopping, method, method.bind(problem))


def method_solver(method: Any, polish: Any = None, state: Any = None) -> MethodSolver:
    """With neither a method nor a polish, polish by default, or as ``state`` was polished."""
    if polish is None:
        usual = state.signature.polish if isinstance(state, State) else DEFAULT
        polish = usual if method is None and usual != "custom" else False
    elif isinstance(polish, bool | np.bool_):
        polish = bool(polish)
    elif not all(callable(getattr(polish, name, None)) for name in ("init", "update")):
        raise TypeError(f"`polish` must be True, False or an Optax optimizer, not {polish!r}.")
    method = "ocfpa" if method is None else method
    found = NAMED.get(method) if isinstance(method, str) else outside_method(method) or method
    if not isinstance(found, Method):
        kind = ValueError if isinstance(method, str) else TypeError
        raise kind(
            f"`method` must be one of {', '.join(map(repr, NAMED))}, OCFPA(...), "
            "AdaptiveOCFPA(...), or an object with evosax's `init`, `ask` and `tell`, "
            f"not {method!r:.80}."
        )
    return MethodSolver(found, polish)
