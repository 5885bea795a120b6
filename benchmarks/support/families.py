"""Families of ordinary fits, and their data under each loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

T = np.linspace(0, 1, 100)
LONG = np.linspace(0, 100, 400)
UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 100, 60))
SHUFFLED = np.random.default_rng(1).permutation(T)
ANGLES, DOSES = np.arange(0, 360, 10.0), np.geomspace(1e-3, 1e3, 24)
ROW, COLUMN = np.divmod(np.arange(121.0), 11)


class Family(NamedTuple):
    model: Callable[[Any], Any]
    box: tuple[list[float], list[float]]
    truths: tuple[list[float], list[float]]  # the range that they are drawn from
    noise: float | None  # None for Poisson counts
    options: dict[str, Any] = {}  # noqa: RUF012
    extra: Any = 0.0  # a part of the data that the model lacks


def gauss(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * jnp.exp(-0.5 * ((t - centre) / width) ** 2)


def lorentz(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height / (1 + ((t - centre) / width) ** 2)


def spot(p: Any) -> Any:
    return gauss(ROW, p[0], p[1], p[3]) * gauss(COLUMN, 1, p[2], p[3]) + p[4]


TUNED = {
    "a narrow line beside a broad hump": Family(
        lambda p: gauss(LONG, *p[:3]) + p[3],
        ([0, 0, 0.1, -1], [10, 100, 30, 1]),
        ([3, 60, 0.3, 0], [6, 90, 0.6, 0.1]),
        0.1,
        extra=0.4 * np.exp(-0.5 * ((LONG - 30) / 10) ** 2),
    ),
    "a faint line beside a faint hump": Family(
        lambda p: gauss(LONG, *p[:3]) + p[3],
        ([0, 0, 0.1, -5], [9, 100, 30, 5]),
        ([0.5, 5, 0.25, 0], [0.6, 95, 0.3, 1]),
        0.1,
        extra=0.1 * np.exp(-0.5 * ((LONG - 50) / 4) ** 2),
    ),
    "a line beside a hump, in no order": Family(
        lambda p: gauss(SHUFFLED, *p[:3]) + p[3],
        ([0, 0, 0.001, -5], [50, 1, 0.3, 5]),
        ([6, 0.6, 0.006, 0], [7, 0.95, 0.007, 1]),
        0.3,
        extra=np.exp(-0.5 * ((SHUFFLED - 0.3) / 0.08) ** 2),
    ),
    "three peaks": Family(
        lambda p: gauss(T, *p[:3]) + gauss(T, *p[3:6]) + gauss(T, *p[6:]),
        ([0, 0, 0.005] * 3, [5, 1, 0.3] * 3),
        (
            [0.5, 0.1, 0.02, 0.5, 0.4, 0.02, 0.5, 0.7, 0.02],
            [3, 0.3, 0.08, 3, 0.6, 0.08, 3, 0.9, 0.08],
        ),
        0.05,
    ),
    "a damped wave with a phase": Family(
        lambda p: p[0] * jnp.exp(-p[1] * T) * jnp.cos(p[2] * T + p[3]),
        ([0, 0, 1, -np.pi], [5, 10, 150, np.pi]),
        ([1, 0.5, 10, -3.1], [4, 4, 120, 3.1]),
        0.2,
    ),
    "a period at uneven times": Family(
        lambda p: (
            p[0] * jnp.sin(2 * np.pi * UNEVEN / p[2]) + p[1] * jnp.cos(2 * np.pi * UNEVEN / p[2])
        ),
        ([-5, -5, 1], [5, 5, 100]),
        ([0.5, 0.5, 1.2], [2, 2, 10]),
        0.7,
        {"log_scale": [False, False, True]},
    ),
    "two decays in a very wide box": Family(
        lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T),
        ([0] * 4, [1e4] * 4),
        ([1, 1, 1, 10], [3, 3, 3, 40]),
        0.02,
    ),
    "Poisson spots in a wide box": Family(
        spot,
        ([0, 0, 0, 0.3, 0], [65535, 10, 10, 5, 65535]),
        ([8, 2, 2, 0.8, 0.5], [60, 8, 8, 1.5, 3]),
        None,
    ),
    "a narrow and a broad Lorentzian": Family(
        lambda p: lorentz(LONG, *p[:3]) + lorentz(LONG, *p[3:6]) + p[6],
        ([0, 0, 0.1, 0, 0, 0.1, -1], [10, 100, 30, 10, 100, 30, 1]),
        ([0.6, 10, 0.2, 1, 30, 8, 0], [2, 90, 0.6, 3, 70, 20, 0.3]),
        0.1,
    ),
    "an angle near the seam": Family(
        lambda p: p[0] * jnp.cos(jnp.deg2rad(ANGLES - p[1])) + p[2],
        ([0, 0, -2], [5, 360, 2]),
        ([0.7, 0, -1], [2, 4, 1]),
        0.3,
    ),
    "two tones": Family(
        lambda p: p[0] * jnp.sin(p[1] * T + p[2]) + p[3] * jnp.sin(p[4] * T + p[5]),
        ([0, 5, 0] * 2, [4, 150, 2 * np.pi] * 2),
        ([1, 10, 0, 0.2, 70, 0], [3, 60, 6.2, 0.6, 140, 6.2]),
        0.2,
    ),
    "a dose response from a poor x0": Family(
        lambda p: p[0] + p[1] / (1 + (p[2] / DOSES) ** p[3]),
        ([-100, -100, 1e-6, 0.1], [100, 100, 1e6, 10]),
        ([0, 1, 0.05, 0.7], [0.3, 3, 20, 2]),
        0.05,
        {"x0": [50, -50, 9e5, 9]},
    ),
    "a transit's dip": Family(
        lambda p: p[0] - p[1] * jax.nn.sigmoid(8 * (1 - ((LONG - p[2]) / p[3]) ** 2)),
        ([0, 0, 0, 0.3], [2, 1, 100, 20]),
        ([0.9, 0.03, 10, 0.6], [1.1, 0.08, 90, 2]),
        0.02,
    ),
    "a step and a peak, in no order": Family(
        lambda p: p[0] * jnp.tanh((SHUFFLED - p[1]) / p[2]) + gauss(SHUFFLED, *p[3:]),
        ([-5, 0, 0.005, 0, 0, 0.005], [5, 1, 0.5, 5, 1, 0.3]),
        ([1, 0.2, 0.03, 0.4, 0.6, 0.01], [2, 0.4, 0.1, 1, 0.9, 0.03]),
        0.08,
    ),
    "a peak on a step": Family(
        lambda p: p[0] * jax.nn.sigmoid((T - p[1]) / p[2]) + lorentz(T, *p[3:]),
        ([-9, 0, 0.003, 0, 0, 0.003], [9, 1, 0.3, 9, 1, 0.3]),
        ([1, 0.3, 0.01, 0.5, 0.1, 0.008], [3, 0.7, 0.05, 2, 0.9, 0.04]),
        0.06,
    ),
}
HELD_OUT = {
    "a chirp": Family(
        lambda p: p[0] * jnp.sin(p[1] * T + p[2] * T**2 + p[3]),
        ([0, 0, 0, 0], [5, 60, 60, 2 * np.pi]),
        ([0.7, 5, 5, 0], [2, 50, 50, 6.28]),
        0.3,
    ),
    "a narrow dip in a broad line": Family(
        lambda p: gauss(LONG, *p[:3]) - gauss(LONG, *p[3:]),
        ([0, 0, 0.2] * 2, [10, 100, 40] * 2),
        ([2, 40, 12, 0.6, 25, 0.3], [4, 60, 25, 1.5, 75, 1]),
        0.1,
    ),
    "an eclipse with its period": Family(
        lambda p: p[0] - p[1] * jnp.exp(8 * (jnp.cos(2 * np.pi * (LONG / p[2] - p[3])) - 1)),
        ([0, 0, 4, 0], [2, 1, 40, 1]),
        ([0.9, 0.1, 5, 0], [1.1, 0.3, 30, 1]),
        0.04,
    ),
    "a power law in a very wide box": Family(
        lambda p: p[0] * (T + p[1]) ** -p[2] + p[3],
        ([0, 1e-3, 0, -1e5], [1e6, 1e3, 8, 1e5]),
        ([1, 0.05, 0.5, 0], [5, 0.3, 2, 3]),
        0.1,
    ),
    "a rise and a decay from a poor x0": Family(
        lambda p: (
            p[0]
            * jax.nn.sigmoid((LONG - p[1]) / p[2])
            * jnp.exp(-jnp.maximum(LONG - p[1], 0) / p[3])
        ),
        ([0, 0, 0.1, 1], [100, 100, 20, 500]),
        ([1, 15, 0.5, 5], [4, 70, 3, 30]),
        0.15,
        {"x0": [90, 99, 0.2, 2]},
    ),
    "a doublet of Poisson counts": Family(
        lambda p: gauss(T, p[0], p[1], p[4]) + gauss(T, p[2], p[3], p[4]) + p[5],
        ([0, 0, 0, 0, 0.004, 0], [1e4, 1, 1e4, 1, 0.3, 1e3]),
        ([30, 0.1, 10, 0.55, 0.01, 1], [90, 0.45, 25, 0.9, 0.04, 4]),
        None,
    ),
    "a resonance with a phase": Family(
        lambda p: (
            jnp.real(p[0] * jnp.exp(1j * p[1]) / (1 + 1j * (LONG - p[2]) / p[3]))
            + p[4]
            + p[5] * LONG
        ),
        ([0, -np.pi, 0, 0.1, -5, -1], [9, np.pi, 100, 30, 5, 1]),
        ([0.5, -3.14, 10, 0.3, -1, -0.02], [2, 3.14, 90, 3, 1, 0.02]),
        0.1,
    ),
    "a tone and its harmonic": Family(
        lambda p: p[0] * jnp.sin(p[1] * UNEVEN + p[2]) + p[3] * jnp.sin(2 * p[1] * UNEVEN + p[4]),
        ([0, 0.05, 0, 0, 0], [5, 3, 2 * np.pi, 5, 2 * np.pi]),
        ([1, 0.2, 0, 0.4, 0], [2, 2.5, 6.28, 1, 6.28]),
        0.3,
    ),
    "two breaks in a line": Family(
        lambda p: (
            p[0] * T
            + p[1] * jax.nn.softplus(200 * (T - p[2])) / 200
            + p[3] * jax.nn.softplus(200 * (T - p[4])) / 200
        ),
        ([-50, -50, 0, -50, 0], [50, 50, 1, 50, 1]),
        ([1, -9, 0.2, 3, 0.6], [4, -4, 0.4, 9, 0.8]),
        0.05,
    ),
    "a rotated elliptical spot": Family(
        lambda p: (
            p[0]
            * jnp.exp(
                -((((ROW - p[1]) * jnp.cos(p[5]) + (COLUMN - p[2]) * jnp.sin(p[5])) / p[3]) ** 2)
                - (((COLUMN - p[2]) * jnp.cos(p[5]) - (ROW - p[1]) * jnp.sin(p[5])) / p[4]) ** 2
            )
        ),
        ([0, 0, 0, 0.4, 0.4, 0], [100, 10, 10, 8, 8, np.pi / 2]),
        ([2, 3, 3, 2, 0.8, 0], [6, 7, 7, 3, 1.4, 3.14]),
        0.15,
    ),
    "a stretched decay on a log scale": Family(
        lambda p: p[0] * jnp.exp(-((DOSES / p[1]) ** p[2])) + p[3],
        ([1e-6, 1e-8, 0.1, -1e3], [1e6, 1e8, 4, 1e3]),
        ([1, 0.05, 0.4, 0], [3, 30, 1.5, 1]),
        0.03,
        {"log_scale": [True, True, False, False]},
    ),
}


def lens(p: Any) -> Any:
    squared = p[1] ** 2 + ((LONG - p[2]) / p[3]) ** 2
    return p[0] * (squared + 2) / jnp.sqrt(squared * (squared + 4)) + p[4]


def relaxations(p: Any) -> Any:
    return p[0] / (1 + (DOSES * p[1]) ** 2) + p[2] / (1 + (DOSES * p[3]) ** 2) + p[4]


# These were written after the last change to the search.
NEW = {
    "a Fano line on a slope": Family(
        lambda p: (
            p[0] * (p[1] * p[3] + LONG - p[2]) ** 2 / (p[3] ** 2 + (LONG - p[2]) ** 2)
            + p[4]
            + p[5] * LONG
        ),
        ([0, -5, 0, 0.1, -9, -1], [9, 5, 100, 30, 9, 1]),
        ([0.3, 0.5, 10, 0.4, 0, -0.01], [1, 2, 90, 2, 1, 0.01]),
        0.1,
    ),
    "the fringes of a thin film": Family(
        lambda p: p[0] / (1 + p[1] * jnp.sin(p[2] * (1 + T)) ** 2) + p[3],
        ([0, 0, 2, -2], [5, 30, 60, 2]),
        ([0.8, 1, 5, 0], [2, 8, 50, 0.3]),
        0.08,
    ),
    "a microlensing event": Family(
        lens,
        ([0, 0.01, 0, 0.2, -9], [9, 2, 100, 100, 9]),
        ([0.3, 0.1, 10, 1, 0], [1, 0.6, 90, 8, 1]),
        0.08,
    ),
    "two relaxations on a log scale": Family(
        relaxations,
        ([0, 1e-5, 0, 1e-5, -50], [50, 1e5, 50, 1e5, 50]),
        ([1, 0.01, 0.3, 2, 0], [3, 0.2, 1, 80, 1]),
        0.03,
        {"log_scale": [False, True, False, True, False]},
    ),
    "a pulse and its echo": Family(
        lambda p: (
            (gauss(LONG, p[0], p[1], p[2]) * jnp.cos(p[3] * (LONG - p[1])))
            + gauss(LONG, p[4], p[5], p[2]) * jnp.cos(p[3] * (LONG - p[5]))
        ),
        ([0, 0, 0.5, 0.2, 0, 0], [9, 100, 15, 4, 9, 100]),
        ([1.5, 10, 1.5, 1, 0.4, 55], [3, 40, 4, 3, 1, 90]),
        0.1,
    ),
}
GROUPS = {"tuned": TUNED, "held-out": HELD_OUT, "new": NEW}
FAMILIES = {name: family for group in GROUPS.values() for name, family in group.items()}

LOSSES = ("linear", "poisson", "cauchy")
OUTLIERS, OUTLIER_SIZE = 0.03, 8  # under Cauchy's loss: their share, and their size in deviations


class Fits(NamedTuple):
    """A function of the parameters and one data set, the data sets, and a fit's options."""

    residuals: Callable[..., Any]
    data: np.ndarray
    truths: np.ndarray
    options: dict[str, Any]


def fits_of(family: Family, loss: str, runs: int, seed: int) -> Fits:
    """Make data that suit a loss. The signal stands as far above the noise under each."""
    rng = np.random.default_rng(seed)
    truths = rng.uniform(*family.truths, (runs, len(family.box[0])))
    means = np.asarray(jax.vmap(family.model)(truths)) + family.extra
    options = family.options | {"loss": loss} | ({"f_scale": 1.0} if loss == "cauchy" else {})
    if loss == "poisson":
        floor, gain = 0.0, 1.0
        if family.noise is not None:  # the signal rides on a background that keeps it positive
            floor = (2 * np.abs(means).max() / family.noise) ** 2
            gain = floor**0.5 / family.noise
        counts = rng.poisson(floor + gain * means).astype(float)
        return Fits(lambda p, y: (floor + gain * family.model(p), y), counts, truths, options)
    if family.noise is None:
        data = rng.poisson(means).astype(float)
        sigma = np.sqrt(means)
    else:
        data = means + family.noise * rng.normal(size=means.shape)
        sigma = np.full(means.shape, family.noise)
    if loss == "cauchy":
        is_outlier = rng.uniform(size=means.shape) < OUTLIERS
        data = data + is_outlier * OUTLIER_SIZE * sigma * rng.normal(size=means.shape)
    both = np.stack([data, sigma], axis=1)
    return Fits(lambda p, y: (family.model(p) - y[0]) / y[1], both, truths, options)
