"""The study's comparisons, as calls of ``jocfpa.compare``."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

import jocfpa
from benchmarks.study.rivals import RIVALS, run_rival
from benchmarks.support.common import stored
from jocfpa.numerics.box import Box
from jocfpa.problems import Problem
from jocfpa.problems.classic import CLASSICS
from jocfpa.solvers.method import settings_pytree
from jocfpa.study import Study

BUDGETS = {10: 100_000, 30: 200_000, 50: 300_000, 75: 450_000, 100: 600_000}
MARKS = 50


@settings_pytree
class Unaudited(jocfpa.OCFPA):
    """Under noise it reports its luckiest draw, as the rivals do."""

    audits_itself = True


class Comparison(NamedTuple):
    """OCFPA beside other algorithms, all in the same circumstances."""

    others: tuple[str, ...] = ("FPA",)
    dim: int = 30
    pop_size: int = 20
    step_scale: float = 0.1
    shift: int | None = None


PARTS = {
    "step-scale": {f"γ = {scale}": Comparison(step_scale=scale) for scale in (0.1, 0.01)},
    "ablation": {"Each addition alone": Comparison(("FPA", "OFPA", "CFPA"))},
    "population": {f"{size} flowers": Comparison(pop_size=size) for size in (20, 50, 80, 100)},
    "dimension": {f"D = {dim}": Comparison(dim=dim) for dim in (10, 50, 75, 100)},
    "rivals": {"Centred optima": Comparison(("FPA", *RIVALS))},
    "shifted": {"Shifted optima": Comparison(("FPA", *RIVALS), shift=1)},
}


@dataclasses.dataclass(frozen=True)
class Runs:
    """How much is run, and the folder that keeps what is finished."""

    folder: Path
    seeds: int = 30
    thrift: int = 1  # divides the budgets
    functions: tuple[str, ...] = tuple(CLASSICS)

    def budget(self, comparison: Comparison) -> int:
        return BUDGETS[comparison.dim] // self.thrift

    def folder_of(self, comparison: Comparison) -> Path:
        circumstances = *comparison[1:], self.seeds, self.budget(comparison)
        return self.folder / "-".join(map(str, circumstances))

    def study(self, comparison: Comparison) -> Study:
        others, dim, pop_size, step_scale, shift = comparison
        names = [f for f in self.functions if shift is None or f != "schwefel_2_26"]
        problems = {name: jocfpa.problems.get(name, dim, shift) for name in names}
        methods = {
            name: {f: self.rival_curves(comparison, name, f)[:, -1] for f in problems}
            if name in RIVALS
            else Unaudited(pop_size, 0.8, step_scale, orthogonal="O" in name, catfish="C" in name)
            for name in ("OCFPA", *others)
        }
        options = {"seeds": self.seeds, "max_evals": self.budget(comparison), "history": MARKS}
        folder = self.folder_of(comparison)
        study = jocfpa.compare(problems, methods, 0, **options, checkpoint=folder, progress=True)
        if len(study.results) < len(problems):
            raise KeyboardInterrupt
        return study

    def rival_curves(self, comparison: Comparison, name: str, function: str) -> NDArray[np.float64]:
        """Return the best values so far, of shape (seeds, MARKS)."""
        problem = jocfpa.problems.get(function, comparison.dim, comparison.shift)
        box, budget = Box(problem.lower, problem.upper), self.budget(comparison)
        run = partial(run_rival, name, partial(_value, problem), box, budget=budget, marks=MARKS)
        compute = partial(jax.jit(jax.vmap(run)), jnp.arange(self.seeds))
        return stored(self.folder_of(comparison) / f"{function}-{name}.npy", compute)


def _value(problem: Problem, x: Array, key: Array) -> Array:
    return problem.fun(x, key) if problem.stochastic else problem.fun(x)
