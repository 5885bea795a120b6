"""Running the study's parts: one algorithm on one function, over all seeds."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

import jocfpa
from benchmarks.study.rivals import RIVALS, run_rival
from benchmarks.support.common import stored
from jocfpa.numerics.box import Box
from jocfpa.problems.classic import CLASSICS
from jocfpa.solvers.method import settings_pytree

BUDGETS = {10: 100_000, 30: 200_000, 50: 300_000, 75: 450_000, 100: 600_000}
MARKS = 50
SHIFT_SEED = 1
ADDITIONS = {
    "FPA": (False, False),
    "OFPA": (True, False),
    "CFPA": (False, True),
    "OCFPA": (True, True),
}


@settings_pytree
class Unaudited(jocfpa.OCFPA):
    """Under noise it reports its luckiest draw, as the rivals do."""

    audits_itself = True


class Column(NamedTuple):
    """An algorithm and its circumstances."""

    algorithm: str
    dim: int = 30
    pop_size: int = 20
    step_scale: float = 0.1
    shifted: bool = False


@dataclasses.dataclass(frozen=True)
class Study:
    folder: Path
    seeds: int = 30
    thrift: int = 1  # divides the budgets
    functions: tuple[str, ...] = tuple(CLASSICS)

    def budget(self, column: Column) -> int:
        return BUDGETS[column.dim] // self.thrift

    def functions_of(self, column: Column) -> list[str]:
        return [f for f in self.functions if not (column.shifted and f == "schwefel_2_26")]

    def curves(self, column: Column, function: str) -> NDArray[np.float64]:
        """Return the best value so far, (seeds, MARKS). A finished part is read from its file."""

        def compute() -> Array:
            problem = jocfpa.problems.get(
                function, column.dim, SHIFT_SEED if column.shifted else None
            )
            offset = problem.solution - CLASSICS[function].solution
            # All functions share one compiled solver, but for the one that needs a key.
            group = tuple(f for f in self.functions if _is_noisy(f) == problem.stochastic)
            solve = _solver(column.algorithm, column.pop_size, group, self.budget(column))
            args = group.index(function), offset
            return solve(jnp.arange(self.seeds), problem.upper, column.step_scale, args)

        name = "-".join(map(str, [*column, function, self.seeds, self.budget(column)]))
        return stored(self.folder / f"{name}.npy", compute)

    def finals(self, column: Column, function: str) -> NDArray[np.float64]:
        return self.curves(column, function)[:, -1]


def _is_noisy(function: str) -> bool:
    return jocfpa.problems.get(function).stochastic


@functools.cache
def _solver(algorithm: str, pop_size: int, group: tuple[str, ...], budget: int) -> Callable:
    noisy = _is_noisy(group[0])

    def solve(seed: Array, upper: Array, step_scale: Array, args: tuple[Array, Array]) -> Array:
        def fun(x: Array, key: Array | None = None) -> Array:
            operands = (x - args[1], key) if noisy else (x - args[1],)
            return lax.switch(args[0], [CLASSICS[f].fun for f in group], *operands)

        if algorithm in RIVALS:
            return run_rival(algorithm, fun, Box(-upper, upper), seed, budget, MARKS)
        orthogonal, catfish = ADDITIONS[algorithm]
        method = Unaudited(pop_size, step_scale=step_scale, orthogonal=orthogonal, catfish=catfish)
        options = {"method": method, "max_evals": budget, "history": MARKS, "stochastic": noisy}
        return jocfpa.ocfpa_solve(fun, -upper, upper, seed, **options).history

    return jax.jit(jax.vmap(solve, (0, None, None, None)))
