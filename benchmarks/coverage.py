"""How often a fit's 95% intervals, value ± t · stderr, cover the truth.

The model is a straight line through 100 points. A cell is one loss, precision, kind of derivative
and place of the covariate, and for a robust loss one ``f_scale`` over the noise. Robust fits have
Student's noise with four degrees of freedom, and the likelihoods are logistic and Laplace's.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jocfpa
from benchmarks.support.common import table

LOSSES = ("linear", "poisson", "logistic", "laplace", "soft_l1", "huber", "cauchy", "arctan")
SCALES = (1e-3, 0.03, 0.3, 1.0, 3.0, 10.0)
TIMES, TRUTH = np.linspace(-1, 1, 100), np.array([1.0, 0.8])
OFFSETS = {"float64": 60_000.0, "float32": 30.0}  # of the uncentred covariate


@jax.custom_vjp
def opaque(p: Any) -> Any:
    """Refuse every derivative, as a black box does."""
    return p


def _refuse(*_: Any) -> Any:
    raise NotImplementedError


opaque.defvjp(_refuse, _refuse)


def simulated(loss: str, count: int) -> np.ndarray:
    rng, line = np.random.default_rng(0), np.tile(TRUTH[0] + TRUTH[1] * TIMES, (count, 1))
    if loss == "poisson":
        return rng.poisson(np.exp(line)).astype(float)
    if loss == "logistic":
        return (rng.logistic(size=line.shape) < line).astype(float)
    draw = {"linear": rng.normal, "laplace": rng.laplace}.get(loss)
    return line + (rng.standard_t(4, line.shape) if draw is None else draw(size=line.shape))


def function_for(loss: str, exact: bool) -> Callable[..., Any]:
    def residuals(p: Any, y: Any, t: Any) -> Any:
        p = p if exact else opaque(p)
        line = p[0] + p[1] * t
        if loss == "poisson":
            return jnp.exp(line), y
        if loss == "logistic":
            return jnp.logaddexp(0, line) - y * line
        return jnp.abs(line - y) if loss == "laplace" else line - y

    return residuals


def cell(
    loss: str, dtype: str, exact: bool, centred: bool, f_scale: float, count: int
) -> tuple[float, float]:
    """Return the share of intervals that are finite, and the share of those that cover."""
    offset = 0.0 if centred else OFFSETS[dtype]
    truth, reach = np.array([TRUTH[0] - offset * TRUTH[1], TRUTH[1]]), np.array([5 + 4 * offset, 4])
    options = {
        "loss": "likelihood" if loss in ("logistic", "laplace") else loss,
        "f_scale": f_scale,
    }
    with jax.enable_x64(dtype == "float64"):
        fits = jocfpa.ocfpa_run(
            function_for(loss, exact),
            -reach.astype(dtype),
            reach.astype(dtype),
            0,
            fit=True,
            datasets=simulated(loss, count),
            args=TIMES + offset,
            x0=[0, 0],
            max_evals=3000,
            **options,
        )
    finite, quantile = np.isfinite(fits.stderr), stats.t.ppf(0.975, len(TIMES) - 2)
    covers = np.abs(fits.x - truth) < quantile * fits.stderr
    return finite.mean(), covers[finite].mean() if finite.sum() >= 100 else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=LOSSES)
    parser.add_argument("--fits", type=int, default=400)
    options, rows = parser.parse_args(), []
    columns = list(itertools.product(OFFSETS, (True, False), (True, False)))
    for loss in options.losses:
        for f_scale in SCALES if loss in LOSSES[4:] else (1.0,):
            cells = (cell(loss, *column, f_scale, options.fits) for column in columns)
            shown = (
                f"{covers:.0%}".replace("nan%", "–") + f" of {finite:.0%}" * bool(finite < 0.995)
                for finite, covers in cells
            )
            rows.append([f"{loss} {f_scale:g}" if loss in LOSSES[4:] else loss, *shown])
    names = (
        f"{d}, {'exact' if e else 'differences'}, {'centred' if c else 'uncentred'}"
        for d, e, c in columns
    )
    print(table(["Coverage, of the finite intervals", *names], rows))


if __name__ == "__main__":
    main()
