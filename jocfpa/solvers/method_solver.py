"""``MethodSolver``: the solver of ``ocfpa_solve``, which is a method with or without a polish."""

import dataclasses
import warnings
from typing import Any, Self

import jax
import numpy as np

from jocfpa.checks import Checks, as_type
from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import Signature
from jocfpa.loop.stopping import Stopping
from jocfpa.solvers.adaptive.settings import AdaptiveOCFPA
from jocfpa.solvers.method import Method
from jocfpa.solvers.ocfpa.method import OCFPA
from jocfpa.solvers.polish import Polished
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
    polish: Any = dataclasses.field(metadata={"static": True})  # a bool or an Optax optimizer

    @property
    def signature(self) -> Signature:
        method = self.method
        return Signature(type(method).__name__, method.pop_size, method.state_version)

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
    def in_step(self) -> bool:
        return self.method.in_step

    def checked(self, problem: FlatProblem, stopping: Stopping, checks: Checks) -> Self:
        method = self.method
        method.check(problem.space.layout.dim, checks)
        if problem.given > method.pop_size:
            raise ValueError(
                f"`x0` holds {problem.given} points, but the population only {method.pop_size}. "
                "Give fewer, or raise the method's `pop_size`."
            )
        checks.require(
            stopping.max_evals >= method.least_budget,
            f"`max_evals` = {stopping.max_evals} is less than one population of "
            f"{method.least_budget}. Raise it, or lower the method's `pop_size` or `min_batch`.",
        )
        if problem.functions is not None and problem.objective.count("equalities"):
            self.warn_of_equalities(stacklevel=5)
        # One type for all settings, so that `switch_prob=1` compiles nothing that 0.8 has not.
        method = jax.tree.map(lambda setting: as_type(np.float32, setting), method)
        return dataclasses.replace(self, method=method)

    def warn_of_equalities(self, stacklevel: int) -> None:
        if not self.has_local_search and self.polish is not True:
            warnings.warn(
                "The paper's method can hardly move along `equalities`, and may stop far from the "
                'optimum. Use method="adaptive".',
                stacklevel=stacklevel,
            )

    def settings(self, keeps_results: bool) -> dict[str, Any]:
        return {
            "method": type(self.method).__name__,
            **dataclasses.asdict(self.method),  # type: ignore[call-overload]
            "polish": self.polish if isinstance(self.polish, bool) else "custom",
        }

    def bind(self, problem: FlatProblem, stopping: Stopping) -> Search:
        # Under noise a descent would follow the noise, and spoil the adaptive method's estimate.
        if self.polish is False or (problem.noisy and self.has_local_search):
            return Search(problem, stopping, self.method.bind(problem), self.least_budget)
        return Polished(problem, stopping, self.method, self.polish)


def method_solver(method: str | Method, polish: Any = False) -> MethodSolver:
    found = NAMED.get(method) if isinstance(method, str) else method
    if not isinstance(found, Method):
        kind = ValueError if isinstance(method, str) else TypeError
        raise kind(
            f"`method` must be one of {', '.join(map(repr, NAMED))}, OCFPA(...) or "
            f"AdaptiveOCFPA(...), not {method!r}."
        )
    is_optimizer = all(callable(getattr(polish, name, None)) for name in ("init", "update"))
    if not is_optimizer and not isinstance(polish, bool | np.bool_):
        raise TypeError(f"`polish` must be True, False or an Optax optimizer, not {polish!r}.")
    return MethodSolver(found, polish if is_optimizer else bool(polish))
