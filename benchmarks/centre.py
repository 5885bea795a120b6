"""The pull toward the centre: evaluations to reach 1e-8, with the optimum centred and shifted."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jocfpa
from benchmarks.support.common import table
from jocfpa.problems.classic import CLASSICS

# The noise keeps the quartic from 1e-8, and Schwefel 2.26 cannot be shifted.
NAMES = [name for name in CLASSICS if name not in ("noisy_quartic", "schwefel_2_26")]


def any_function(x: Array, which: Array, offset: Array) -> Array:
    return lax.switch(which, [CLASSICS[name].fun for name in NAMES], x - offset)


def cell(method: str, name: str, shifted: bool, dim: int, seeds: int) -> str:
    """Give the median count, and how many seeds got there. Each seed has a shift of its own."""
    problems = [jocfpa.problems.get(name, dim, seed if shifted else None) for seed in range(seeds)]
    offsets = np.array([problem.solution - CLASSICS[name].solution for problem in problems])

    def solve(key: Array, offset: Array) -> jocfpa.Result:
        box, args = (problems[0].lower, problems[0].upper), (NAMES.index(name), offset)
        return jocfpa.ocfpa_solve(any_function, *box, key, args=args, method=method, target=1e-8)

    result = jax.vmap(solve)(jnp.arange(seeds), offsets)
    reached = result.status == jocfpa.Status.TARGET_REACHED
    median = np.median(np.where(reached, result.nfev, np.inf))
    return f"{median:,.0f} ({reached.sum()})".replace("inf", "never")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=30)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    columns = [(method, shifted) for method in ("adaptive", "ocfpa") for shifted in (False, True)]
    rows = [[n, *(cell(m, n, s, options.dim, options.seeds) for m, s in columns)] for n in NAMES]
    print(table(["Function", *(m + ", shifted" * s for m, s in columns)], rows))


if __name__ == "__main__":
    main()
