"""Fitting problems on measured data, read from a folder that the user supplies."""

import re
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, pi, sin

from jocfpa.problems import Problem

VOLTS_PER_KELVIN = 1.3806503e-23 / 1.60217646e-19

# file, kelvin, diodes, upper bounds of (Iph, Rs, Rsh, I0, n), and the best published RMSE
SOLAR = {
    "one diode": ("rtc_france_33C", 306.15, 1, (1, 0.5, 100, 1e-6, 2), 9.86022e-4),
    "two diodes": ("rtc_france_33C", 306.15, 2, (1, 0.5, 100, 1e-6, 2), 9.82485e-4),
    "module": ("photowatt_pwp201_45C", 318.15, 1, (2, 2, 2000, 5e-5, 50), 2.42507e-3),
}


def solar(folder: Path, name: str) -> Problem:
    """Fit a diode model to a current-voltage curve of Easwarakhanthan et al. (1986)."""
    file, kelvin, diodes, upper, published = SOLAR[name]
    volts, amps = np.loadtxt(folder / "solar" / f"{file}.csv", delimiter=",", skiprows=1).T

    def rmse(x: Array) -> Array:
        photo, series, shunt = x[:3]
        junction = volts + amps * series
        residual = photo - junction / shunt - amps
        for saturation, ideality in x[3:].reshape(diodes, 2):
            residual -= saturation * (exp(junction / (ideality * VOLTS_PER_KELVIN * kelvin)) - 1)
        return jnp.sqrt(jnp.mean(residual**2))

    lower = np.array([0.0, 0, 0] + [0, 1] * diodes)
    return Problem(rmse, lower, np.array(upper[:3] + upper[3:] * diodes), published)


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Array, x: Array) -> Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b: Array, x: Array) -> Array:
    peaks = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _lanczos(b: Array, x: Array) -> Array:
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _rational(b: Array, x: Array) -> Array:
    degree = len(b) // 2
    above = sum(b[i] * x**i for i in range(degree + 1))
    return above / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


def _enso(b: Array, x: Array) -> Array:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


NIST: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


def nist(folder: Path, name: str) -> Problem:
    """Read one of NIST's nonlinear regression sets. Its two starting points give the box."""
    text = (folder / "nist" / f"{name}.dat").read_text()
    rows = np.array(re.findall(r"b\d+ += +(\S+) +(\S+) +(\S+) +\S+ *$", text, re.M), float)
    starts, certified = rows[:, :2], rows[:, 2]
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    if name == "Nelson":
        y = np.log(y)
    reach = 10 * np.abs(starts).max(axis=1)
    lower = np.where((starts > 0).all(axis=1), 0, -reach)
    upper = np.where((starts < 0).all(axis=1), 0, reach)
    if name == "ENSO":  # the certified b8 has the other sign
        lower[7], upper[7] = -reach[7], reach[7]
    rss = float(re.findall(r"Residual Sum of Squares: +(\S+)", text)[0])
    return Problem(lambda b: jnp.sum((NIST[name](b, *x) - y) ** 2), lower, upper, rss, certified)
