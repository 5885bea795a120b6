"""How often a joint fit ends at the lowest minimum, on families of curves with known truth.

The reference is SciPy's ``least_squares`` from the true parameters. A fit is right if its χ² is
at most 1 above that. It converges falsely if it is not right, and every curve says ``CONVERGED``.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jocfpa
from benchmarks.support.common import hardware, table

T, NOISE = np.linspace(0, 10, 50), 0.1


class Family(NamedTuple):
    """The shared parameters come first. The truth is drawn from ``true``."""

    model: Callable[[Any], Any]
    shared: int
    box: tuple[list[float], list[float]]
    true: tuple[list[float], list[float]]
    rare: int | None = None  # an amplitude that only one curve in 25 has
    noisy: float = 0  # the share of curves with three times the noise


def peak(centre: Any, width: Any) -> Any:
    return jnp.exp(-(((T - centre) / width) ** 2) / 2)


TUNED = {
    "two lifetimes": Family(
        lambda p: p[2] * jnp.exp(-T / p[0]) + p[3] * jnp.exp(-T / p[1]) + p[4],
        2,
        ([0.05, 0.05, 0, 0, -5], [20, 20, 20, 20, 5]),
        ([0.4, 2, 1, 1, 0], [1, 4, 5, 5, 1]),
    ),
    "a frequency, own phases": Family(
        lambda p: p[1] * jnp.sin(p[0] * T + p[2]),
        1,
        ([0.1, 0, -4], [14, 5, 4]),
        ([1, 0.3, -3], [13, 2, 3]),
    ),
    "a frequency in few curves": Family(
        lambda p: p[1] * jnp.sin(p[0] * T) + p[2],
        1,
        ([0.1, -5, -5], [14, 5, 5]),
        ([1, 0.2, -1], [13, 0.3, 1]),
        rare=1,
        noisy=0.3,
    ),
    "a width, own centres": Family(
        lambda p: p[1] * peak(p[2], p[0]) + p[3],
        1,
        ([0.1, 0, 0, -5], [5, 10, 10, 5]),
        ([0.2, 1, 1, 0], [0.6, 3, 9, 1]),
    ),
}
HELD_OUT = {
    "a Hill slope, own potencies": Family(
        lambda p: p[1] / (1 + jnp.exp(p[0] * (p[2] - T))) + p[3],
        1,
        ([0.1, 0, 0, -5], [20, 10, 10, 5]),
        ([0.8, 1, 3, 0], [3, 4, 7, 1]),
    ),
    "two lines, one in few curves": Family(
        lambda p: p[2] * peak(p[0], 0.5) + p[3] * peak(p[1], 0.2) + p[4],
        2,
        ([0, 0, 0, 0, -5], [10, 10, 10, 10, 5]),
        ([1, 1, 1, 1, 0], [9, 9, 5, 2, 1]),
        rare=3,
    ),
    "a frequency, own damping and phases": Family(
        lambda p: p[1] * jnp.exp(-p[2] * T) * jnp.cos(p[0] * T + p[3]),
        1,
        ([0.1, 0, 0, -4], [14, 10, 5, 4]),
        ([1, 1, 0.05, -3], [13, 3, 0.5, 3]),
    ),
    "a lifetime, and a ripple in few curves": Family(
        lambda p: p[2] * jnp.exp(-T / p[0]) + p[3] * jnp.cos(p[1] * T),
        2,
        ([0.05, 0.1, 0, -5], [20, 14, 20, 5]),
        ([1, 2, 1, 0.3], [4, 13, 9, 0.6]),
        rare=3,
        noisy=0.1,
    ),
    "a splitting, own centres and widths": Family(
        lambda p: p[1] * (peak(p[2], p[3]) + peak(p[2] + p[0], p[3]) / 2),
        1,
        ([-5, 0, 0, 0.1], [5, 10, 10, 2]),
        ([1, 1, 1, 0.2], [3, 3, 6, 0.5]),
    ),
}


def data_of(family: Family, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    truth = rng.uniform(*family.true, (count, len(family.true[0])))
    truth[:, : family.shared] = truth[0, : family.shared]
    if family.rare is not None:
        truth[rng.permutation(count)[count // 25 :], family.rare] = 0
    noise = NOISE * np.where(rng.random((count, 1)) < family.noisy, 3, 1)
    return truth, np.array(jax.vmap(family.model)(truth)) + noise * rng.normal(size=(count, len(T)))


def reference(family: Family, truth: np.ndarray, data: np.ndarray) -> float:
    count, shared, each = len(truth), family.shared, jax.jit(jax.vmap(family.model))

    def flat(rows: Any) -> np.ndarray:
        rows = np.broadcast_to(rows, truth.shape)
        return np.append(rows[0, :shared], rows[:, shared:])

    def residuals(v: np.ndarray) -> np.ndarray:
        rows = np.c_[np.tile(v[:shared], (count, 1)), v[shared:].reshape(count, -1)]
        return np.ravel(each(rows) - data)

    own = sparse.coo_array(np.ones((len(T), truth.shape[1] - shared)))
    pattern = sparse.hstack([np.ones((data.size, shared)), sparse.block_diag([own] * count)])
    bounds = tuple(map(flat, family.box))
    return (
        2
        * optimize.least_squares(
            residuals, flat(truth), bounds=bounds, jac_sparsity=pattern, max_nfev=30
        ).cost
    )


def row_of(family: Family, count: int, fits: int) -> list[str]:
    def residuals(p: Any, y: Any) -> Any:
        return family.model(p) - y

    shared, outcomes = np.arange(len(family.box[0])) < family.shared, []
    for seed in range(fits):
        truth, data = data_of(family, count, seed)
        start = time.perf_counter()
        fit = jocfpa.ocfpa_fit(residuals, *family.box, seed, datasets=data, shared=shared)
        seconds, claims = time.perf_counter() - start, (fit.status == jocfpa.Status.CONVERGED).all()
        is_right = fit.fun.sum() <= reference(family, truth, data) + NOISE**2
        outcomes.append([is_right, claims, claims & ~is_right, seconds])
    counts, seconds = np.sum(outcomes, axis=0)[:3], np.median(outcomes, axis=0)[3]
    return [*(f"{number:.0f}" for number in counts), f"{seconds:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=200)
    parser.add_argument("--fits", type=int, default=30)
    parser.add_argument("--only", choices=["tuned", "held out"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    families = {"tuned": TUNED, "held out": HELD_OUT}.get(options.only, TUNED | HELD_OUT)
    rows = [[name, *row_of(one, options.curves, options.fits)] for name, one in families.items()]
    header = ["Shared", f"Right, of {options.fits}", "`CONVERGED`", "Falsely", "Median seconds"]
    print(hardware(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
