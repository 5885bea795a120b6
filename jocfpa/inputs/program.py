"""The user's functions as traced programs, and the solvers that are kept for them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jocfpa.inputs.fingerprint import Fingerprint
from jocfpa.inputs.linearity import interactions
from jocfpa.unstable import (
    Jaxpr,
    all_steps,
    inputs_read,
    is_product,
    is_smooth,
    on_cpu,
    output_size,
    takes_batches,
    work_of,
)

KEPT_SOLVERS = 32  # each holds some megabytes of compiled code for every shape it has seen
CHEAP = 10_000  # additions
LARGE_MATRIX = 128 * 128  # entries; from here on, reading the matrix is much of a product's cost


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Program:
    """The jaxprs of ``fun`` and the constraints. Two programs are equal if their fingerprints are.

    Each jaxpr takes a flat point, the words of a key, and the arrays among the arguments.
    """

    jaxprs: dict[str, Jaxpr] = dataclasses.field(compare=False, repr=False)
    fingerprint: Fingerprint = dataclasses.field(repr=False)
    derivatives: Fingerprint | None = dataclasses.field(repr=False)  # of any custom rules

    def output(self, name: str) -> Any:
        return self.jaxprs[name].outvars[0].aval

    @functools.cached_property
    def steps(self) -> list[Any]:
        return [step for jaxpr in self.jaxprs.values() for step in all_steps(jaxpr)]

    def arguments_read(self, *names: str) -> set[int]:
        """List the arrays among the arguments that these functions depend on, or that any does."""
        inputs = (
            place for name in names or self.jaxprs for place in inputs_read(self.jaxprs[name])
        )
        return {place - 2 for place in inputs if place >= 2}  # the point and the key come first

    def calls_back(self) -> bool:
        """Tell whether the host computes a part of the answers, which no jaxpr then shows."""
        return any("callback" in step.primitive.name and step.outvars for step in self.steps)

    def batches_calls(self) -> bool:
        """Tell whether the host takes the points of all vmapped runs in one call."""
        return any(map(takes_batches, self.steps))

    def work(self) -> int:
        """Estimate the arithmetic of one evaluation, in additions."""
        return sum(map(work_of, self.jaxprs.values()))

    def is_cheap(self) -> bool:
        """Tell whether an evaluation takes less time than a call from Python does."""
        return self.work() < CHEAP and all(step.primitive.name != "while" for step in self.steps)

    def largest_array(self) -> int:
        return max([1, *map(output_size, self.steps)])

    @functools.cached_property
    def interactions(self) -> np.ndarray:
        jaxpr: Any = self.jaxprs["fun"]
        return interactions(jaxpr, jaxpr.invars[0].aval.size)

    def is_linear_in(self, mask: np.ndarray) -> bool:
        return not self.interactions[np.ix_(mask, mask)].any()

    def may_have_kinks(self) -> bool:
        return not all(map(is_smooth, self.steps))

    def goes_in_turn(self) -> bool:
        """Tell whether runs gain nothing from advancing together, but for the use of more cores."""
        if self.calls_back():
            return not self.batches_calls()
        # A CPU multiplies by a large matrix faster for many runs together.
        sizes = (var.aval.size for s in self.steps if is_product(s) for var in s.invars)
        return on_cpu() and max(sizes, default=0) < LARGE_MATRIX


@functools.lru_cache(maxsize=KEPT_SOLVERS)
def jitted(
    function: Callable[..., Any], static: tuple[str, ...], problem: Hashable, optimize: bool = True
) -> Any:
    """Jit a function anew for each problem, so that its code is let go with the cache's entry."""

    def solver(*arguments: Any, **fixed: Any) -> Any:
        return function(*arguments, **fixed)

    options = None if optimize else {"xla_backend_optimization_level": 0}
    return jax.jit(solver, static_argnames=static, compiler_options=options)
