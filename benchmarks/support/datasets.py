"""Fitting problems on measured data, read from a folder that the user supplies."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, pi, sin
from numpy.typing import NDArray

from jocfpa.problems import Problem


class Fitting(NamedTuple):
    residuals: Callable[[Array], Array]
    lower: NDArray
    upper: NDArray
    best: float  # the published sum of squares
    solved_at: float
    solution: NDArray | None = None
    stderr: NDArray | None = None
    log_scale: bool | NDArray | None = None
    start: NDArray | None = None  # a published one

    def summed(self) -> Problem:
        """Return the problem as ``ocfpa_solve`` sees it."""
        box = self.lower, self.upper
        return Problem(lambda x: jnp.sum(self.residuals(x) ** 2), *box, self.best, self.solution)


VOLTS_PER_KELVIN = 1.3806503e-23 / 1.60217646e-19

# file, kelvin, diodes, upper bounds of (Iph, Rs, Rsh, I0, n), and the best published RMSE
SOLAR = {
    "one diode": ("rtc_france_33C", 306.15, 1, (1, 0.5, 100, 1e-6, 2), 9.86022e-4),
    "two diodes": ("rtc_france_33C", 306.15, 2, (1, 0.5, 100, 1e-6, 2), 9.82485e-4),
    "module": ("photowatt_pwp201_45C", 318.15, 1, (2, 2, 2000, 5e-5, 50), 2.42507e-3),
}


def solar(folder: Path, name: str) -> Fitting:
    """Fit a diode model to a current-voltage curve of Easwarakhanthan et al. (1986)."""
    file, kelvin, diodes, upper, published = SOLAR[name]
    volts, amps = np.loadtxt(folder / "solar" / f"{file}.csv", delimiter=",", skiprows=1).T

    def residuals(x: Array) -> Array:
        photo, series, shunt = x[:3]
        junction = volts + amps * series
        residual = photo - junction / shunt - amps
        for saturation, ideality in x[3:].reshape(diodes, 2):
            residual -= saturation * (exp(junction / (ideality * VOLTS_PER_KELVIN * kelvin)) - 1)
        return residual

    lower = np.array([0.0, 0, 0] + [0, 1] * diodes)
    upper, best = np.array(upper[:3] + upper[3:] * diodes), len(volts) * published**2
    return Fitting(residuals, lower, upper, best, best * 1.00001**2)


def stat5(folder: Path) -> Fitting:
    """Fit six rates of a stiff ODE to the STAT5 measurements of Boehm et al. (2014)."""
    import diffrax

    minutes, *measured = np.loadtxt(folder / "boehm" / "stat5.csv", delimiter=",", skiprows=1).T
    sigma, ratio, c = np.array([[3.85261198], [6.59147819], [3.15271276]]), 0.45 / 1.4, 0.107

    def change(t: Array, y: Array, rates: Array) -> Array:
        decay, out_mixed, out_pure, in_mixed, in_pure, phosphorylation = rates
        (a, b), dimers, nuclear = y[:2], y[2:5], y[5:]  # in the order AB, AA, BB
        formed = 1.25e-7 * exp(-decay * t) * phosphorylation * jnp.stack([a * b, a * a, b * b])
        imported = jnp.stack([in_mixed, in_pure, in_pure]) * dimers
        exported = jnp.stack([out_mixed, out_pure, out_pure]) * nuclear
        freed = ratio * exported - formed
        monomers = freed[0] + 2 * freed[1:]
        return jnp.concatenate([monomers, formed - imported, imported / ratio - exported])

    def residuals(rates: Array) -> Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(change),
            diffrax.Kvaerno5(),
            0.0,
            minutes[-1],
            None,
            207.6 * jnp.array([0.693, 0.307, 0, 0, 0, 0, 0, 0]),
            rates,
            saveat=diffrax.SaveAt(ts=minutes),
            stepsize_controller=diffrax.PIDController(1e-7, 1e-9),
            max_steps=1000,
            throw=False,
        )
        a, b, ab, aa, bb = solution.ys.T[:5]
        a, b = c * (a + 2 * aa), (1 - c) * (b + 2 * bb)
        shares = [(ab + 2 * c * aa) / (ab + a), (ab + 2 * (1 - c) * bb) / (ab + b)]
        model = 100 * jnp.stack([*shares, (ab + a) / (2 * ab + a + b)])
        return ((model - np.array(measured)) / sigma).ravel()

    best = [0.026982514, 1.000679739e-5, 0.006170228086, 0.01636791845, 97749.3794, 15766.50702]
    box = np.full(6, 1e-5), np.full(6, 1e5)
    return Fitting(residuals, *box, 47.9765, 48.1, np.array(best), log_scale=True)


def battery(folder: Path) -> Fitting:
    """Fit two arcs and a finite diffusion to the example spectrum of the impedance.py project."""
    hertz, real, imaginary = np.loadtxt(folder / "impedance" / "battery.csv", delimiter=",").T
    s, measured = 2j * np.pi * hertz[imaginary < 0], (real + 1j * imaginary)[imaginary < 0]

    def residuals(x: Array) -> Array:
        r0, r1, r2, rw, q1, q2, tau, a1, a2 = x.astype(complex)
        root = jnp.sqrt(s * tau)
        diffusing = r2 + rw / (root * jnp.tanh(root))
        impedance = r0 + 1 / (1 / r1 + q1 * s**a1) + 1 / (1 / diffusing + q2 * s**a2)
        return (impedance - measured) / abs(measured).astype(complex)

    lower = np.array([1e-5] * 4 + [1e-6] * 2 + [1e-3, 0.3, 0.3])
    upper = np.array([100] * 4 + [1000] * 2 + [1e5, 1, 1], float)
    return Fitting(residuals, lower, upper, 0.00962186, 0.009622, log_scale=np.arange(9) < 7)


# file, rows of header, the jitter, planets, the periods' bounds, and the lowest χ² known
ORBITS = {
    "HD 164922": ("hd164922.txt", 1, 2.6, 2, (2, 5000), 431.034),
    "TOI-141": ("toi141.dat", 0, 2.0, 1, (0.5, 100), 487.01),
}


def orbits(folder: Path, name: str) -> Fitting:
    """Circular orbits. The periods come first, then sines, cosines and the instruments' offsets."""
    file, header, jitter, planets, (shortest, longest), best = ORBITS[name]
    table = np.loadtxt(folder / "orbits" / file, str, skiprows=header, usecols=range(4))
    times, velocities, errors = table[:, :3].astype(float).T
    instruments = (table[:, 3:] == np.unique(table[:, 3])[None]).astype(float)
    velocities -= instruments @ (velocities @ instruments / instruments.sum(axis=0))
    times -= times.mean()

    def residuals(x: Array) -> Array:
        periods, sines, cosines, offsets = jnp.split(x, planets * np.arange(1, 4))
        phases = 2 * pi * times[:, None] / periods[None]
        model = sin(phases) @ sines + cos(phases) @ cosines + instruments @ offsets
        return (model - velocities) / np.hypot(errors, jitter)

    is_period = np.arange(3 * planets + instruments.shape[1]) < planets
    lower, upper = np.where(is_period, shortest, -20.0), np.where(is_period, longest, 20.0)
    return Fitting(residuals, lower, upper, best, best + 0.01, log_scale=is_period)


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


def nist(folder: Path, name: str) -> Fitting:
    """Read one of NIST's nonlinear regression sets. Its two starting points give the box."""
    text = (folder / "nist" / f"{name}.dat").read_text()
    rows = np.array(re.findall(r"b\d+ += +(\S+) +(\S+) +(\S+) +(\S+) *$", text, re.M), float)
    starts, certified = rows[:, :2], rows[:, 2:].T
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    if name == "Nelson":
        y = np.log(y)
    reach = 10 * np.abs(starts).max(axis=1)
    lower = np.where((starts > 0).all(axis=1), 0, -reach)
    upper = np.where((starts < 0).all(axis=1), 0, reach)
    if name == "ENSO":  # the certified b8 has the other sign
        lower[7], upper[7] = -reach[7], reach[7]
    rss = float(re.findall(r"Residual Sum of Squares: +(\S+)", text)[0])
    solved_at = rss * (1 + 1e-6) + 1e-18
    return Fitting(
        lambda b: NIST[name](b, *x) - y,
        lower,
        upper,
        rss,
        solved_at,
        *certified,
        start=starts[:, 0],
    )
