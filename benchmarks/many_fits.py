"""Fit 1,000 generated data sets in one compiled call, beside loops over SciPy's solvers."""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import optimize, stats

import jocfpa
from benchmarks.support.common import hardware, interleaved, table

TIMES = np.linspace(0, 4, 40)
LOWER, UPPER = np.array([0.1, 0, 1, -np.pi]), np.array([5, 2, 12, np.pi])
BUDGET = 6000


def wave(p: Any, xp: Any = np) -> Any:
    """A damped oscillation, for parameters (4,) or (4, n)."""
    size, decay, frequency, phase = (value[..., None] for value in p)
    return size * xp.exp(-decay * TIMES) * xp.cos(frequency * TIMES + phase)


def residuals(p: Any, y: Any, xp: Any = np) -> Any:
    return wave(p, xp) - y


def ours(data: NDArray) -> Any:
    """Trace, compile and run: nothing is kept from an earlier call."""

    def fit(y: jax.Array, key: jax.Array) -> Any:
        fit = jocfpa.ocfpa_fit(partial(residuals, xp=jnp), LOWER, UPPER, key, args=y)
        return fit.fun, fit.x, fit.stderr

    jax.clear_caches()
    return jax.device_get(jax.jit(jax.vmap(fit))(data, np.arange(len(data))))


def scipy_de(data: NDArray) -> list[float]:
    """It stops at its default tolerance, and its L-BFGS-B polish finishes the fit."""

    def loss(p: NDArray, y: NDArray) -> NDArray:
        return (residuals(p, y) ** 2).sum(axis=-1)

    options = {"maxiter": BUDGET // 60 - 1, "updating": "deferred", "vectorized": True}
    solve = partial(optimize.differential_evolution, loss, optimize.Bounds(LOWER, UPPER), **options)
    return [solve((y,), rng=i).fun for i, y in enumerate(data)]


def restarted(data: NDArray, starts: int) -> NDArray:
    """Return the best of ``least_squares`` after each start, by data set."""
    solve = partial(optimize.least_squares, residuals, bounds=(LOWER, UPPER))
    points = np.random.default_rng(1).uniform(LOWER, UPPER, (starts, len(data), 4))
    values = [[2 * solve(p, args=(y,)).cost for p, y in zip(r, data, strict=True)] for r in points]
    return np.minimum.accumulate(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--starts", type=int, default=12, help="of least_squares, for each set")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.2, 2, -2], [4, 1, 10, 2], (options.sets, 4))
    data = wave(truth.T) + rng.normal(0, 0.05, (options.sets, len(TIMES)))
    pairs = zip(truth, data, strict=True)
    lowest = np.array([2 * optimize.least_squares(residuals, p, args=(y,)).cost for p, y in pairs])

    def solved(values: Any) -> Any:
        return (values <= lowest * (1 + 1e-6)).sum(axis=-1)

    found: dict[str, Any] = {}
    calls = {"ocfpa_fit": lambda: found.update(ours=ours(data))}
    calls["SciPy DE"] = lambda: found.update(de=scipy_de(data))
    times = interleaved(calls, options.rounds)
    times |= interleaved({"local": lambda: found.update(local=restarted(data, options.starts))}, 1)

    (values, x, stderr), local = found["ours"], solved(found["local"])
    needed = min(1 + local.searchsorted(solved(values)), options.starts)
    share = needed / options.starts
    rows = [
        ["ocfpa_fit, with compilation", f"{times['ocfpa_fit']:.1f}", solved(values)],
        ["SciPy DE", f"{times['SciPy DE']:.1f}", solved(np.array(found["de"]))],
        [f"least_squares, {needed} starts", f"{share * times['local']:.1f}", local[needed - 1]],
    ]
    header = ["Solver", "Seconds", "Fits within 1e-6 of the least squares"]
    covered = np.abs(x - truth) <= stats.t.ppf(0.975, len(TIMES) - 4) * stderr
    print(hardware(), table(header, rows), sep="\n\n")
    print("95% intervals cover the truth in", *(f"{c:.1%}" for c in covered.mean(axis=0)))


if __name__ == "__main__":
    main()
