"""What each deliberate difference from the paper does to the results.

The literal algorithm of the tests takes on the differences one at a time, beside the compiled one.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.stats import mannwhitneyu

import jocfpa
from benchmarks.support.common import table
from tests import reference

DIM, BUDGET = 10, 8000
PROBLEMS = [
    ("sphere", 100, False),
    ("sphere", 100, True),
    ("rastrigin", 5.12, True),
    ("rosenbrock", 30, True),
]


def finals(name: str, half_width: float, shifted: bool, seeds: int) -> dict[str, NDArray]:
    upper = np.full(DIM, float(half_width))
    offset = shifted * upper * np.random.default_rng(0).uniform(-0.6, 0.6, DIM)

    def fun(x: NDArray, xp: object = np) -> NDArray:
        return getattr(reference, name)(x - offset, xp)

    def literal(*differences: str) -> list[float]:
        run = partial(reference.reference_ocfpa, fun, -upper, upper, differences=differences)
        return [run(seed, BUDGET) for seed in range(seeds)]

    def compiled(timing: str) -> NDArray:
        options = {"args": jnp, "method": jocfpa.OCFPA(ol_timing=timing), "max_evals": BUDGET}
        return jax.vmap(lambda key: jocfpa.ocfpa_solve(fun, -upper, upper, key, **options).fun)(
            jnp.arange(seeds)
        )

    return {
        "literal": literal(),
        **{
            f"literal, with {difference}": literal(difference)
            for difference in reference.DIFFERENCES
        },
        "compiled, random timing": compiled("random"),
        "compiled": compiled("even"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    columns = [finals(*problem, seeds) for problem in PROBLEMS]

    def cell(column: dict[str, NDArray], name: str) -> str:
        test = f" (p = {mannwhitneyu(column[name], column['literal']).pvalue:.2f})"
        return f"{np.median(column[name]):.2g}" + test * (name != "literal")

    header = ["Median error", *(name + ", shifted" * shifted for name, _, shifted in PROBLEMS)]
    print(
        table(header, ([name, *(cell(column, name) for column in columns)] for name in columns[0]))
    )


if __name__ == "__main__":
    main()
