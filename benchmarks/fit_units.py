"""The time of a fit with its standard errors, in units of a bare local fit.

The unit is six Levenberg–Marquardt steps on the normal equations, from a start within 7% of the
truth. It has no bounds, checks or errors. All run one fit after another, on one core. A fit is
right if its sum of squares is within 1e-6 of the unit's or lower, or its deviance below the
truth's.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jocfpa
from benchmarks.support.common import hardware, interleaved, table
from benchmarks.support.models import LIFETIMES, LORENTZIAN, MODELS, SPOTS, Model

CASES = {
    "spot": (SPOTS, [0, 4]),
    "peak": (MODELS["peak"], [0, 3]),
    "wave": (MODELS["wave"], [0]),
    "lorentzian": (LORENTZIAN, [0, 3]),
    "lifetimes": (LIFETIMES, [0, 2]),
}


def bare_fit(model: Model, start: Array, y: Array) -> Array:
    dim, index = len(start), np.arange(len(start) + 1)

    def normal_equations(p: Array) -> Array:
        rows = jnp.vstack([jax.jacfwd(model.residuals)(p, y).T, model.residuals(p, y)])
        rows = lax.optimization_barrier(rows)
        return (rows[:, None] * rows[None]).sum(axis=2)

    def gauss_jordan(k: Array, matrix: Array) -> Array:
        row = matrix[k] / matrix[k, k]
        return jnp.where((index == k)[:, None], row[None], matrix - jnp.outer(matrix[:, k], row))

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, point, known, damping = carry
        found = normal_equations(trial)
        lower = found[-1, -1] < known[-1, -1]
        point, known = jnp.where(lower, trial, point), jnp.where(lower, found, known)
        damping = jnp.where(lower, damping / 10, damping * 10)
        solved = lax.fori_loop(0, dim, gauss_jordan, known + damping * jnp.diag(jnp.diag(known)))
        return point - solved[:-1, -1], point, known, damping

    return lax.fori_loop(0, 6, step, (start, start, jnp.full((dim + 1,) * 2, jnp.inf), 0.01))[2][
        -1, -1
    ]


def measure(name: str, count: int, rounds: int) -> list[list[str]]:
    (model, places), rng = CASES[name], np.random.default_rng(1)
    truths, data = model.data(count)
    data = data if model.noise else rng.poisson(data).astype(float)
    starts, linear = (
        truths * rng.uniform(0.93, 1.07, truths.shape),
        np.isin(range(truths.shape[1]), places),
    )

    def fits(function: Callable[..., Any] = model.residuals, **options: Any) -> Callable[..., Any]:
        def fit(start: Array, y: Array) -> tuple[Array, Array]:
            x0 = start if "starts" in options else None
            fit = jocfpa.ocfpa_fit(function, *model.bounds, 0, args=y, x0=x0, **options)
            return fit.fun, fit.stderr

        return jax.vmap(fit)

    ways = {
        "unit": lambda *inputs: (lax.map(lambda row: bare_fit(model, *row), inputs),),
        "default": fits(),
        "linear=": fits(linear=linear),
        "starts=1": fits(starts=1),
    }
    if not model.noise:
        ways["poisson, linear="] = fits(
            lambda p, y: (model.curve(p, jnp), y), loss="poisson", linear=linear
        )
    calls, compiling = {}, {}
    for way, function in ways.items():
        began = time.perf_counter()
        calls[way] = partial(jax.jit(function).lower(starts, data).compile(), starts, data)
        compiling[way] = time.perf_counter() - began
    times, rows = interleaved(calls, rounds), []
    for way, call in calls.items():
        limit = calls["unit"]()[0] * (1 + 1e-6)
        if "poisson" in way:
            limit = 2 * jax.scipy.special.kl_div(data, model.curve(truths.T[:, :, None], np)).sum(1)
        cells = (
            f"{times[way] / times['unit']:.1f}",
            f"{1e6 * times[way] / count:.0f}",
            f"{np.mean(call()[0] <= limit):.2%}",
        )
        rows.append([name, way, *cells, f"{compiling[way]:.1f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--fits", type=int, default=2048)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [row for name in options.models for row in measure(name, options.fits, options.rounds)]
    print(
        hardware(), table(["Model", "Fit", "Units", "µs", "Right", "Compile, s"], rows), sep="\n\n"
    )


if __name__ == "__main__":
    main()
