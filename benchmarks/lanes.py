"""Runs under ``vmap``, beside the same runs in turn under ``lax.map``."""

from functools import partial

import jax
import numpy as np

from benchmarks.costs import constrained, fit, solver
from benchmarks.support.common import hardware, interleaved, table

SEEDS = np.arange(64)
CASES = {  # with no early stop, and with one
    "ocfpa": (solver(10, max_evals=20_000), solver(10, max_evals=20_000, target=5)),
    "adaptive": (
        solver(10, method="adaptive", max_evals=5000),
        solver(10, method="adaptive", target=1e-8),
    ),
    "constrained": (partial(constrained, max_evals=3000), partial(constrained, target=1.7249)),
    "fit": (partial(fit, tol=None, max_evals=500), fit),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, runs in CASES.items():
        rows.append([name])
        for run in runs:
            ways = {"vmap": jax.vmap(run), "in turn": partial(jax.lax.map, run)}
            calls = {
                way: partial(jax.jit(f).lower(SEEDS).compile(), SEEDS) for way, f in ways.items()
            }
            together, in_turn = interleaved(calls, 9).values()
            rows[-1].append(f"{together / in_turn:.2f} ({1e3 * together:.0f} ms)")
    print(hardware(), table(["vmap over in turn", "Whole budget", "Early stops"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
