"""A fit of two shared lifetimes, beside SciPy's ``least_squares`` with a sparse Jacobian.

Each curve has 60 points, and two amplitudes and an offset of its own. SciPy starts within 10% of
the truth, and gives no errors. We get only a box. Our memory is XLA's buffers.
"""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jocfpa
from benchmarks.support.common import hardware, interleaved, table

TIMES, LIFETIMES = np.linspace(0, 10, 60), np.array([0.7, 3.0])


def residuals(p: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-TIMES / p[3]) + p[1] * jnp.exp(-TIMES / p[4]) + p[2] - y


def curves(own: Any, lifetimes: Any) -> Any:
    return own @ np.vstack([np.exp(-TIMES / lifetimes[:, None]), np.ones(len(TIMES))])


def ours(data: Any) -> Any:
    box, shared = ([0, 0, -5, 0.05, 0.05], [20, 20, 5, 20, 20]), np.arange(5) > 2
    fits = jocfpa.ocfpa_fit(residuals, *box, 0, datasets=data, shared=shared)
    return fits.fun.sum(), fits.stderr


def peer(data: Any, start: Any) -> float:
    pattern = sparse.hstack(
        [
            sparse.block_diag([sparse.coo_array(np.ones((len(TIMES), 3)))] * len(data)),
            np.ones((data.size, 2)),
        ]
    )
    found = optimize.least_squares(
        lambda v: (curves(v[:-2].reshape(-1, 3), v[-2:]) - data).ravel(),
        start,
        jac_sparsity=pattern,
    )
    return 2 * found.cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, nargs="+", default=[300, 3000, 30_000])
    options, rng, rows = parser.parse_args(), np.random.default_rng(0), []
    jax.config.update("jax_enable_x64", True)
    for count in options.curves:
        own = rng.uniform([1, 1, 0], [5, 5, 1], (count, 3))
        data = curves(own, LIFETIMES) + rng.normal(0, 0.05, (count, len(TIMES)))
        start = np.append(own, LIFETIMES) * rng.uniform(0.9, 1.1, 3 * count + 2)
        program = jax.jit(ours).lower(data).compile()
        calls = {"ours": partial(program, data)} | (
            {"SciPy": partial(peer, data, start)} if count <= 3000 else {}
        )
        times, memory = interleaved(calls, 3), program.memory_analysis()
        size = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
        ratio = calls["ours"]()[0] / calls["SciPy"]() if "SciPy" in calls else np.nan
        rows.append(
            [
                f"{count:,}",
                f"{times['ours']:.2f}",
                f"{size:.1f}",
                f"{times.get('SciPy', np.nan):.2f}",
                f"{ratio:.7f}",
            ]
        )
    header = [
        "Curves",
        "Our seconds",
        "Our MB",
        "SciPy's seconds",
        "Our sum of squares over SciPy's",
    ]
    print(hardware(), table(header, rows).replace("nan", "–"), sep="\n\n")


if __name__ == "__main__":
    main()
