"""Resident memory, on Linux: of a long fit, of many solves with fresh lambdas, and of a survey."""

import argparse
import re
import tempfile
import time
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


def survey(rounds: int) -> None:
    """Fit labelled curves with a checkpoint, and a callback that makes a table."""
    import pandas as pd

    t, rng = np.linspace(0, 3, 30), np.random.default_rng(0)
    curves = rng.uniform(1, 3, (200_000, 1)) * np.exp(-t) + rng.normal(0, 0.05, (200_000, 30))
    data = pd.DataFrame(curves, [f"curve {number}" for number in range(len(curves))])

    def decay(p: dict[str, jax.Array], y: jax.Array) -> jax.Array:
        return p["size"] * jnp.exp(-p["rate"] * t) - y

    def measure(count: int) -> tuple[float, int]:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        options = {"fit": True, "datasets": data[:count], "callback": lambda f: f.to_frame().empty}
        with tempfile.TemporaryDirectory() as folder:
            start, file = time.monotonic(), Path(folder, "survey.npz")
            jocfpa.ocfpa_run(decay, 0, {"size": 9, "rate": 9}, 0, checkpoint=file, **options)
            return time.monotonic() - start, megabytes("VmHWM")

    measure(20_000)  # compiles
    counts = (20_000, 200_000)
    found = np.array([[measure(count) for count in counts] for _ in range(rounds)])
    rows = zip(counts, np.median(found[..., 0], axis=0), found[0, :, 1], strict=True)
    cells = ([f"{count:,}", f"{seconds:.2f}", f"{peak:.0f}"] for count, seconds, peak in rows)
    print(table(["Data sets", "Seconds", "Peak MB"], cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fit", "lambdas", "survey"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--solves", type=int, default=300)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware(), end="\n\n")
    if options.part == "fit":
        long_fit()
    elif options.part == "lambdas":
        fresh_lambdas(options.solves)
    else:
        survey(options.rounds)


if __name__ == "__main__":
    main()
