"""The first call of a fit, and that of each edit of its model, in fresh processes.

The unit is the time that the model's jitted Jacobian takes to compile, in the same process.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jocfpa
from benchmarks.support.common import hardware, table

T = np.linspace(0.05, 10, 100)
SHAPES: list[Callable[[Any], Any]] = [
    lambda z: jnp.exp(-(z**2) / 2),
    lambda z: 1 / (1 + z**2),
    lambda z: 1 / jnp.cosh(z),
    lambda z: (1 + z**2) ** -1.5,
    lambda z: jnp.exp(-z - jnp.exp(-z)),
    lambda z: 1 - jnp.tanh(z) ** 2,
]
OPTIONS: dict[str, dict[str, Any]] = {
    "linear": {},
    "poisson": {"loss": "poisson"},
    "huber": {"loss": "huber", "f_scale": 10.0},
    "cauchy": {"loss": "cauchy", "f_scale": 15.0},
}
BOX, TRUTH = ([0, 0, 0.1, 0], [1000, 10, 5, 100]), np.array([300, 4, 0.8, 20])


def seconds(call: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start


def times_of(shape: Callable[[Any], Any], loss: str) -> list[float]:
    """Time the first call of the Jacobian, that of the fit, and a second fit."""

    def model(p: Any) -> Any:
        return p[0] * shape((T - p[1]) / p[2]) + p[3]

    def residuals(p: Any, y: Any) -> Any:
        return (model(p), y) if loss == "poisson" else model(p) - y

    y = np.random.default_rng(0).poisson(model(TRUTH)).astype(float)
    fit = partial(jocfpa.ocfpa_fit, residuals, *BOX, 0, args=y, **OPTIONS[loss])
    return [seconds(jax.jit(jax.jacfwd(model)), TRUTH), seconds(fit), seconds(fit)]


def in_a_fresh_process(loss: str) -> Any:
    command = [sys.executable, "-m", "benchmarks.edited_model", "--loss", loss]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--loss", choices=list(OPTIONS), help="time this alone, in this process")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.loss:
        return print(json.dumps([times_of(shape, options.loss) for shape in SHAPES]))
    rows = []
    for loss in OPTIONS:
        times = np.array([in_a_fresh_process(loss) for _ in range(options.rounds)])
        unit, warm = np.median(times[..., 0]), np.median(times[..., 2])
        first, edited = np.median(times[:, 0, 1]), np.median(times[:, 1:, 1])
        cells = (f"{t:.1f} s ({t / unit:.0f} units)" for t in (first, edited))
        rows.append([loss, f"{unit:.2f} s", *cells, f"{1000 * warm:.0f} ms"])
    header = ["Loss", "The unit", "The first fit", "An edited model", "The same again"]
    print(hardware(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
