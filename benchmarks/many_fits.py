"""Many fits in one call, warm, beside loops over other libraries' solvers.

A fit is right if its sum of squares is within 1e-6 of the lowest that any solver found. A loop on
the host is timed on the first data sets only, and scaled.
"""

import argparse
import resource
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import optimize, stats

import jocfpa
from benchmarks.support import datasets
from benchmarks.support.common import hardware, interleaved, seconds, table
from benchmarks.support.models import MODELS, Model

TIMED = 100  # data sets


def ours(model: Model, data: NDArray, **options: Any) -> Any:
    def fit(y: jax.Array, key: jax.Array) -> Any:
        fit = jocfpa.ocfpa_fit(model.residuals, model.lower, model.upper, key, args=y, **options)
        return fit.fun, fit.x, fit.stderr, fit.intervals and fit.intervals[:2]

    inputs = data, np.arange(len(data))
    return partial(jax.jit(jax.vmap(fit)).lower(*inputs).compile(), *inputs)


def restarted(model: Model, data: NDArray, starts: int = 5) -> NDArray:
    """Return the best of ``least_squares`` from random starts, for each data set."""
    solve = partial(optimize.least_squares, model.residuals, bounds=model.bounds)
    points = np.random.default_rng(1).uniform(*model.bounds, (len(data), starts, len(model.lower)))
    pairs = zip(points, data, strict=True)
    return np.array([min(2 * solve(p, args=(y, np)).cost for p in row) for row, y in pairs])


def right(*found: Any) -> list[str]:
    lowest = np.fmin.reduce(found)
    return [f"{np.mean(values <= lowest * (1 + 1e-6)):.1%}" for values in found]


def thousand(options: argparse.Namespace) -> None:
    rows = []
    for name in ("wave", "peak", "dose"):
        model = MODELS[name]
        truths, data = model.data(1000)
        calls = {"ours": ours(model, data), "SciPy": partial(restarted, model, data[:TIMED])}
        own, other = interleaved(calls, options.rounds).values()
        other *= len(data) / TIMED
        values, x, stderr, _ = calls["ours"]()
        covered = np.abs(x - truths) <= stats.t.ppf(0.975, data.shape[1] - 4) * stderr
        shares = right(values, restarted(model, data))
        rows.append([name, f"{own:.2f}", f"{other:.0f}", f"{other / own:.0f}", *shares])
        rows[-1].append(f"{covered.mean():.1%}")
    header = ["1,000 fits", "Seconds", "SciPy, 5 starts", "Ratio", "Right", "SciPy", "Coverage"]
    print(table(header, rows), flush=True)


def pixels(options: argparse.Namespace) -> None:
    """Optimistix takes no bounds, so a sine maps its variables into the box."""
    import optimistix

    model = MODELS["ivim"]
    truths, data = model.data(20_000)

    def descend(y: jax.Array, start: jax.Array) -> jax.Array:
        def mapped(angles: jax.Array, _: None) -> jax.Array:
            return model.residuals(
                model.lower + np.ptp(model.bounds, axis=0) * (1 + jnp.sin(angles)) / 2, y
            )

        solver = optimistix.LevenbergMarquardt(1e-8, 1e-10)
        found = optimistix.least_squares(mapped, solver, start, max_steps=100, throw=False)
        return (mapped(found.value, None) ** 2).sum()

    def peer(starts: int) -> Any:
        points = np.arcsin(np.random.default_rng(1).uniform(-1, 1, (len(data), starts, 4)))
        run = jax.jit(jax.vmap(lambda y, row: jnp.nanmin(jax.vmap(descend, (None, 0))(y, row))))
        return partial(run.lower(data, points).compile(), data, points)

    calls = {"ocfpa_fit under vmap": ours(model, data), "Optimistix, 3 starts": peer(3)}
    times = interleaved(calls, options.rounds)
    own, other = (call() for call in calls.values())
    thorough = ours(model, data, tol=0, max_evals=3000)()[0]
    shares = right(own[0], other, thorough)
    rows = (
        [name, f"{t:.1f}", share] for (name, t), share in zip(times.items(), shares, strict=False)
    )
    print(table([f"{len(truths):,} pixels", "Seconds", "Right"], rows), flush=True)


def intervals(options: argparse.Namespace) -> None:
    """lmfit starts at the truth, and so does no search."""
    import lmfit

    model = MODELS["dose"]
    truths, data = model.data(1000)

    def peer(count: int) -> NDArray:
        ends = []
        for truth, y in zip(truths[:count], data, strict=False):
            start = lmfit.Parameters()
            start.add_many(*zip("abcd", truth, [True] * 4, *model.bounds, strict=True))
            fitter = lmfit.Minimizer(lambda p, y=y: model.residuals(np.array(p), y, np), start)
            found = lmfit.conf_interval(fitter, fitter.leastsq(), sigmas=[0.95])
            ends.append([[rows[side][1] for rows in found.values()] for side in (0, 2)])
        return np.array(ends)

    calls = {"ours": ours(model, data, intervals=0.95), "lmfit": partial(peer, TIMED // 5)}
    with warnings.catch_warnings(action="ignore"):
        own, other = interleaved(calls, options.rounds).values()
        other, theirs = other * len(data) / (TIMED // 5), peer(TIMED)
    _, x, _, (lower, upper) = calls["ours"]()
    reach = np.stack([lower - x, upper - x], axis=1)[:TIMED]
    misses = np.abs((theirs - x[:TIMED, None]) / reach - 1)
    covered = np.mean((lower <= truths) & (truths <= upper))
    row = [f"{own:.2f}", f"{other:.0f}", f"{other / own:.0f}", f"{np.mean(misses < 0.01):.1%}"]
    header = ["1,000 fits with intervals, seconds", "lmfit", "Ratio", "Ends within 1%", "Coverage"]
    print(table(header, [[*row, f"{covered:.1%}"]]), flush=True)


def survey(options: argparse.Namespace) -> None:
    """Run it alone: the peak memory is the process's."""
    model = MODELS["peak"]
    _, data = model.data(200_000)
    run = partial(jocfpa.ocfpa_run, model.residuals, *model.bounds, 0, fit=True, datasets=data)
    took, peak = seconds(run), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(data):,} data sets: {took:.0f} s with compilation, and {peak:.2f} GB at most\n")


def bootstrap(options: argparse.Namespace) -> None:
    """Add resampled residuals to the fitted one-diode model. SciPy starts at that fit."""
    problem = datasets.solar(options.data, "one diode")
    box = problem.lower, problem.upper
    fit = jocfpa.ocfpa_fit(problem.residuals, *box, 0)
    left = np.asarray(problem.residuals(fit.x))
    noise = (left - left.mean()) * (len(left) / (len(left) - len(fit.x))) ** 0.5
    shifts = np.random.default_rng(0).choice(noise, (10_000, len(left))) - left
    start = time.perf_counter()
    fits = jocfpa.ocfpa_run(
        lambda x, shift: problem.residuals(x) + shift, *box, 0, fit=True, datasets=shifts, x0=fit.x
    )
    own, start, residuals = (
        time.perf_counter() - start,
        time.perf_counter(),
        jax.jit(problem.residuals),
    )
    solve = partial(optimize.least_squares, bounds=box, x_scale=np.asarray(fit.x))
    theirs = [
        2 * solve(lambda x, s=s: np.array(residuals(x)) + s, fit.x).cost for s in shifts[:300]
    ]
    other = (time.perf_counter() - start) * len(shifts) / len(theirs)
    columns = ["Iph", "Rs", "Rsh", "I0", "n"], fit.x, fit.stderr, fits.x.std(axis=0)
    rows = ([name, *(f"{n:.4g}" for n in numbers)] for name, *numbers in zip(*columns, strict=True))
    print(table(["One diode", "Value", "stderr", f"Spread of {len(shifts):,} resamples"], rows))
    shares = right(fits.fun[: len(theirs)], np.array(theirs))
    print(
        f"{own:.1f} s with compilation, {shares[0]} right; SciPy {other:.0f} s, {shares[1]} right"
    )


def main() -> None:
    parts = {part.__name__: part for part in (thousand, pixels, intervals, survey, bootstrap)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts)[:3])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, help="the folder that holds solar/, for the bootstrap")
    options = parser.parse_args()
    if "bootstrap" in options.parts and options.data is None:
        parser.error("the bootstrap needs --data")
    jax.config.update("jax_enable_x64", True)
    print(hardware(), end="\n\n")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
