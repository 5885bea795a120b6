"""Fit 1,000 generated data sets in one compiled call, beside a loop over SciPy's DE."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, differential_evolution, least_squares

import jocfpa
from benchmarks.common import hardware, interleaved, seconds, table

TIMES = np.linspace(0, 4, 40)
LOWER, UPPER = np.array([0.1, 0, 1, -np.pi]), np.array([5, 2, 12, np.pi])
BUDGET = 6000


def wave(p: Any, xp: Any = np) -> Any:
    """A damped oscillation, for parameters (4,) or (4, n)."""
    size, decay, frequency, phase = (value[..., None] for value in p)
    return size * xp.exp(-decay * TIMES) * xp.cos(frequency * TIMES + phase)


def loss(p: Any, y: Any, xp: Any = jnp) -> Any:
    return ((wave(p, xp) - y) ** 2).sum(axis=-1)


@jax.jit
@jax.vmap
def ours(y: jax.Array, key: jax.Array) -> jax.Array:
    return jocfpa.ocfpa_solve(
        loss, LOWER, UPPER, key, args=y, method="adaptive", max_evals=BUDGET
    ).fun


def scipy_loop(data: NDArray) -> NDArray:
    """SciPy's DE stops at its default tolerance, and its L-BFGS-B polish finishes the fit."""
    options = {"maxiter": BUDGET // 60 - 1, "updating": "deferred", "vectorized": True}
    box = Bounds(LOWER, UPPER)
    return np.array(
        [
            differential_evolution(loss, box, (y, np), rng=i, **options).fun
            for i, y in enumerate(data)
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.2, 2, -2], [4, 1, 10, 2], (options.sets, 4))
    data = wave(truth.T) + rng.normal(0, 0.05, (options.sets, len(TIMES)))
    fits = (least_squares(lambda p, y=y: wave(p) - y, p) for p, y in zip(truth, data, strict=True))
    lowest = np.array([2 * fit.cost for fit in fits])  # from the true parameters

    keys, found = jnp.arange(options.sets), {}
    compiling = seconds(lambda: ours.lower(data, keys).compile())
    calls = {
        "one vmapped call": lambda: found.update(
            {"one vmapped call": np.asarray(ours(data, keys))}
        ),
        "SciPy loop": lambda: found.update({"SciPy loop": scipy_loop(data)}),
    }
    times = interleaved(calls, options.rounds)
    rows = [[n, f"{t:.1f}", (found[n] <= lowest * (1 + 1e-6)).sum()] for n, t in times.items()]
    print(hardware(), f"Compiling took {compiling:.1f} s.", sep="\n")
    print(table(["Solver", "Seconds", "Fits within 1e-6 of the least squares"], rows))


if __name__ == "__main__":
    main()
