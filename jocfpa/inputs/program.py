"""The user's functions as traced programs, which are replayed wherever they are needed."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jocfpa.checks import is_traced

KEPT_SOLVERS = 8  # for each program; only a new Optax optimizer or `batch_size` makes another


@dataclasses.dataclass(eq=False)
class Program:
    """The jaxprs of ``fun`` and the constraints, and the solvers that were compiled for them.

    Each takes a flat point, the words of a key, and the traced leaves of the arguments. What it
    closes over stands in ``consts``, with None for a value that an outer transform is tracing.
    """

    jaxprs: dict[str, Any]
    consts: dict[str, list[Any]]
    solvers: OrderedDict[Hashable, Any] = dataclasses.field(default_factory=OrderedDict)

    def call(self, name: str, captured: Sequence[Any], *inputs: Any) -> Any:
        outer = iter(captured)
        consts = [next(outer) if const is None else const for const in self.consts[name]]
        return jax.core.eval_jaxpr(self.jaxprs[name], consts, *inputs)[0]

    def output(self, name: str) -> Any:
        return self.jaxprs[name].outvars[0].aval

    def solver(self, key: Hashable, make: Callable[[], Any]) -> Any:
        solver = self.solvers.pop(key, None) or make()
        self.solvers[key] = solver
        if len(self.solvers) > KEPT_SOLVERS:
            self.solvers.popitem(last=False)
        return solver

    def uses(self, position: int) -> bool:
        """Tell whether any of the functions computes with this input."""
        return any(
            var is jaxpr.invars[position]
            for jaxpr in self.jaxprs.values()
            for inputs in (jaxpr.outvars, *(step.invars for step in jaxpr.eqns))
            for var in inputs
        )

    def calls_back(self) -> bool:
        steps = (step for jaxpr in self.jaxprs.values() for step in _all_steps(jaxpr))
        return any("callback" in step.primitive.name for step in steps)

    def largest_safe_int(self, positions: Sequence[int]) -> int:
        """Return how large these inputs may be before the integer arithmetic could overflow."""

        def safe(jaxpr: Any, size: int) -> bool:
            return _fits(jaxpr, {jaxpr.invars[i]: float(size) for i in positions})

        sizes = (2**bits - 1 for bits in (63, 47, 31, 23, 15, 10, 7, 5))
        return next((n for n in sizes if all(safe(j, n) for j in self.jaxprs.values())), -1)


def make_program(traces: dict[str, Any]) -> tuple[Program, dict[str, list[Any]]]:
    """Part the results of ``make_jaxpr`` from the traced values that they close over."""
    consts = {n: [None if is_traced(c) else c for c in t.consts] for n, t in traces.items()}
    captured = {n: [c for c in t.consts if is_traced(c)] for n, t in traces.items()}
    # From JAX 0.12 a jaxpr carries its constants, and so would keep the traced ones alive.
    jaxprs = {n: t.replace(consts=consts[n]).jaxpr for n, t in traces.items()}
    return Program(jaxprs, consts), captured


def _all_steps(jaxpr: Any) -> Iterator[Any]:
    for step in jaxpr.eqns:
        yield step
        for inner in core.jaxprs_in_params(step.params):
            yield from _all_steps(inner)


def _fits(jaxpr: Any, sizes: dict[Any, float]) -> bool:
    """Follow bounds on the integers that come from ``sizes``, and tell whether all fit."""

    def size(var: Any) -> float:
        if isinstance(var, core.Literal):
            return abs(float(var.val)) if _is_integer(var) and jnp.ndim(var.val) == 0 else 0
        return sizes.get(var, 1)

    if any(bound > jnp.iinfo(var.aval.dtype).max for var, bound in sizes.items()):
        return False
    for step in jaxpr.eqns:
        followed = [not isinstance(v, core.Literal) and v in sizes for v in step.invars]
        if not any(followed):
            continue
        name, bounds = step.primitive.name, [size(var) for var in step.invars]
        bound = sum(bounds) if name in ("add", "sub") else max(bounds)
        if name in ("mul", "dot_general"):
            bound = math.prod(bounds)
        elif name in ("integer_pow", "square"):
            bound = bounds[0] ** min(step.params.get("y", 2), 16)
        elif name.startswith("shift") or name == "pow":
            bound = math.inf  # also JAX's integer powers, which are wrong for a negative exponent
        for inner in core.jaxprs_in_params(step.params):
            pairs = zip(inner.invars[::-1], bounds[::-1], followed[::-1], strict=False)
            inside = {var: n for var, n, follow in pairs if follow and _is_integer(var)}
            if not _fits(inner, inside):
                return False
            bound = max([bound, *inside.values()])
        for var in filter(_is_integer, step.outvars):
            if bound > jnp.iinfo(var.aval.dtype).max:
                return False
            sizes[var] = bound
    return True


def _is_integer(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.signedinteger)
