"""Resident memory, on Linux: of a long fit, and over many solves with fresh lambdas."""

import argparse
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jocfpa
from benchmarks.support.common import hardware, table

QUICK = {"method": "fpa", "max_evals": 200}


def megabytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) // 1000


def long_fit() -> None:
    t, truth = np.linspace(0, 10, 100_000), np.array([1, 0.5, 2, 2, 0.3, 3, 5, 0.4, 1.5, 8])

    def model(p: jax.Array, t: jax.Array) -> jax.Array:
        widths = (p[1], p[4], p[7], 0.5)
        peaks = zip((p[0], p[3], p[5], p[8]), (p[2], 3.5, p[6], p[9]), widths, strict=True)
        return sum(size * jnp.exp(-(((t - at) / width) ** 2)) for size, at, width in peaks)

    y = model(truth, t) + np.random.default_rng(0).normal(0, 0.1, len(t))
    box = 0.5 * truth, 1.3 * truth
    fit = jocfpa.ocfpa_fit(lambda p, t, y: model(p, t) - y, *box, 0, args=(t, y), max_evals=1000)
    errors = float(np.abs((fit.x - truth) / fit.stderr).max())
    print(
        f"100,000 residuals, 10 parameters, all within {errors:.1f} standard errors of the truth:"
    )
    print(f"the process peaked at {megabytes('VmHWM'):,} MB.")


def fresh_lambdas(solves: int) -> None:
    rows = []
    for count in range(1, solves + 1):
        centre = count / solves
        jocfpa.ocfpa_solve(lambda x, c=centre: ((x - c) ** 2).sum(), [-2, -2], 2, 0, **QUICK)
        if count in (1, 10, 30) or count % 50 == 0:
            rows.append([count, f"{megabytes('VmRSS'):,}"])
    print(table(["Solves", "Resident MB"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fit", "lambdas"])
    parser.add_argument("--solves", type=int, default=300)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware(), end="\n\n")
    long_fit() if options.part == "fit" else fresh_lambdas(options.solves)


if __name__ == "__main__":
    main()
