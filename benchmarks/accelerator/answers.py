"""Right answers in both precisions, on the device and on the CPU.

Each check returns its error against an answer that does not come from JAX. A NaN fails it.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import jocfpa
from benchmarks.accelerator.rows import SMALL, Row, Sizes, attempted
from benchmarks.support.models import MODELS

HEADER = ["Call", "Error", "Precision", "On the device", "On the CPU", "Limit", "Verdict"]
SEEDS = 16
COMPARED_FITS = 50  # spread over the batch


def papers_method(_: Sizes) -> float:
    problem = jocfpa.problems.get("sphere", 10, shift=1)
    call = problem.fun, problem.lower, problem.upper
    solve = jax.vmap(lambda key: jocfpa.ocfpa_solve(*call, key, method="ocfpa"))
    errors = np.abs(np.asarray(solve(np.arange(SEEDS)).x) - problem.solution).max(axis=1)
    return np.median(errors)  # the paper's method is slow to finish from some seeds


def adaptive_method(_: Sizes) -> float:
    """The product would show a GPU's coarse float32 multiplication."""
    rng = np.random.default_rng(0)
    matrix = np.logspace(0, 2, 10)[:, None] * np.linalg.qr(rng.normal(size=(10, 10)))[0]
    centre = rng.uniform(-4, 4, 10)

    def ellipsoid(x: jax.Array, matrix: jax.Array, image: jax.Array) -> jax.Array:
        return jnp.sum((matrix @ x - image) ** 2)

    def solve(key: jax.Array) -> jax.Array:
        options = {"args": (matrix, matrix @ centre), "method": "adaptive", "max_evals": 10_000}
        return jocfpa.ocfpa_solve(ellipsoid, np.full(10, -5), 5, key, **options).x

    return np.abs(np.asarray(jax.vmap(solve)(np.arange(SEEDS))) - centre).max()


def disagreement(x: Any, stderr: Any, true_x: Any, true_stderr: Any) -> float:
    """Return the largest difference in a value or its standard error, in standard errors."""
    return (np.abs([x - true_x, stderr - true_stderr]) / true_stderr).max()


def least_squares(sizes: Sizes) -> float:
    model = MODELS["peak"]
    truths, curves = model.data(sizes.checked_fits)
    fits = jocfpa.ocfpa_fit(model.residuals, *jnp.asarray(model.bounds), 0, datasets=curves)
    x, stderr, errors = np.asarray(fits.x), np.asarray(fits.stderr), []
    for i in np.linspace(0, len(curves) - 1, COMPARED_FITS).astype(int):
        best, covariance = curve_fit(lambda _, *p: model.curve(p, np), None, curves[i], truths[i])
        errors.append(disagreement(x[i], stderr[i], best, np.diag(covariance) ** 0.5))
    return np.max(errors)


def likelihoods(sizes: Sizes) -> float:
    samples = np.random.default_rng(0).normal(3, 0.5, (sizes.checked_fits, 40))

    def terms(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.log(p[1]) + 0.5 * ((y - p[0]) / p[1]) ** 2

    fits = jocfpa.ocfpa_fit(terms, jnp.array([-9, 0.01]), 9, 0, datasets=samples, loss="likelihood")
    best = np.c_[samples.mean(axis=1), samples.std(axis=1)]
    errors = best[:, 1:] / np.sqrt([40, 80])
    return disagreement(np.asarray(fits.x), np.asarray(fits.stderr), best, errors)


def front(_: Sizes) -> float:
    def zdt2(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        height = 1 + 9 * x[1:].mean()
        return x[0], height * (1 - (x[0] / height) ** 2)

    found = np.asarray(jocfpa.ocfpa_pareto(zdt2, [0] * 6, 1, 0, max_evals=12_000).fun)
    t = np.linspace(0, 1, 4001)
    distances = np.linalg.norm(np.c_[t, 1 - t**2][:, None] - found[None], axis=2)
    return np.max([distances.min(axis=0).max(), distances.min(axis=1).mean()])


class Check(NamedTuple):
    call: str
    meaning: str  # of the error
    error: Callable[[Sizes], float]
    limits: dict[str, float]  # by the precision


CHECKS = [
    Check("ocfpa", "In x, for the median seed", papers_method, {"float32": 1e-3, "float64": 1e-6}),
    Check(
        "adaptive", "In x, for the worst seed", adaptive_method, {"float32": 1e-3, "float64": 1e-6}
    ),
    Check(
        "Least squares",
        "Against `curve_fit`, in standard errors",
        least_squares,
        {"float32": 5e-2, "float64": 1e-2},
    ),
    Check(
        "Likelihoods",
        "Against the closed form, in standard errors",
        likelihoods,
        {"float32": 5e-2, "float64": 1e-2},
    ),
    Check("A front", "The distance from the true one", front, {"float32": 1e-2, "float64": 1e-2}),
]


def compared(check: Check, precision: str, sizes: Sizes) -> Row:
    errors, limit = [], check.limits[precision]
    for device, own in ((jax.devices()[0], sizes), (jax.devices("cpu")[0], SMALL)):
        with jax.enable_x64(precision == "float64"), jax.default_device(device):
            errors.append(check.error(own))
    is_right = all(error <= limit for error in errors)
    cells = [f"{number:.2g}" for number in (*errors, limit)]
    return Row([*cells, "Right" if is_right else "**Wrong**"], is_right)


def checked(precision: str, sizes: Sizes) -> Iterator[Row]:
    """Nothing is timed here, so the checks may compile side by side.

    Each precision needs its own process: JAX cannot trace one NumPy array in both at once.
    """

    def row(check: Check) -> Row:
        return attempted([check.call, check.meaning, precision], compared, check, precision, sizes)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        yield from pool.map(row, CHECKS)


def in_float32(sizes: Sizes) -> Iterator[Row]:
    return checked("float32", sizes)


def in_float64(sizes: Sizes) -> Iterator[Row]:
    return checked("float64", sizes)
