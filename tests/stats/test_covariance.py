"""Every standard error is right or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from benchmarks.support import datasets
from jocfpa import Status, ocfpa_fit
from tests.helpers import one_descent, opaque, slow

T = np.linspace(0, 1, 20)
NOISE = np.random.default_rng(0).normal(0, 0.01, 20)


def linear_errors(design, residuals):
    noise = (residuals**2).sum() / (len(design) - design.shape[1])
    return np.sqrt(noise * np.diag(np.linalg.inv(design.T @ design)))


def bent(p, design, bend, y, unit, origin, through):
    line = design @ ((through(p) - origin) / unit)
    return line + bend * jnp.sin(line) - y


def idle(p, design, bend, y, unit, origin, through):
    return ((p - origin) / unit).sum() - 14


@pytest.mark.parametrize(
    ("dtype", "through", "constraints"),
    [
        (np.float32, jnp.asarray, None),
        slow(np.float64, jnp.asarray, None),
        slow(np.float64, opaque, None),
        slow(np.float32, opaque, None),
        slow(np.float64, jnp.asarray, idle),
        slow(np.float32, jnp.asarray, idle),
    ],
)
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32))
def test_no_unit_origin_order_box_or_idle_limit_changes_an_error(dtype, through, constraints, seed):
    rng = np.random.default_rng(seed)
    design, bend = rng.normal(size=(30, 3)), rng.choice([0, 0.3])
    design[:, 0] += rng.choice([0, 3]) * design[:, 1]
    line = design @ rng.uniform(-1, 1, 3)
    y = line + bend * np.sin(line) + rng.normal(0, 0.05, 30)
    best = curve_fit(lambda d, *p: d @ p + bend * np.sin(d @ p), design, y, np.zeros(3))[0]
    line = design @ best
    jacobian = design * (1 + bend * np.cos(line))[:, None]
    expected = linear_errors(jacobian, line + bend * np.sin(line) - y)

    order, unit = rng.permutation(3), 10 ** rng.uniform(-15, 15, 3)
    origin = unit * rng.choice([0, 1, 100], 3) * rng.normal(size=3) - unit * best[order] * (
        seed % 2
    )
    lower, upper = origin + unit * 10 ** rng.uniform(0.5, 3, (2, 3)) * [[-1], [1]]
    data = [np.asarray(a, dtype) for a in (design[:, order], bend, y, unit, origin, lower, upper)]
    fit = ocfpa_fit(bent, *data[5:], seed, args=(*data[:5], through), constraints=constraints)
    np.testing.assert_allclose(fit.stderr, expected[order] * unit, rtol=0.02)


@pytest.mark.parametrize("constraints", [None, slow(lambda p, _: p[1] - 9)])
def test_a_bound_neither_hides_a_valley_nor_minds_an_idle_limit(constraints):
    def fit(key, y):
        call = lambda p, y: (p[0] + p[1]) * T + p[2] - y, [0, 0, 0], [10, 8, 5], key
        return ocfpa_fit(*call, args=y, constraints=constraints, max_evals=3000)

    expected = linear_errors(np.vander(T, 2), NOISE - np.polyval(np.polyfit(T, NOISE, 1), T))
    for key in range(20):
        errors = fit(key, 3 * T + 1 + NOISE).stderr
        assert np.isinf(errors[:2]).all() and errors[2] == pytest.approx(expected[1])
    pressed = fit(0, 3 * T - 1 + NOISE)
    assert np.isnan(pressed.stderr[2])
    assert "on a bound" in repr(pressed) and "do not determine" in repr(pressed)


def stretched(t, size, time, power, xp=np):
    return size * xp.exp(-((t / time) ** power))


def hill(t, size, half, power, xp=np):
    return size * t**power / (half**power + t**power)


def peak(t, size, centre, width, xp=np):
    return size * xp.exp(-0.5 * ((t - centre) / width) ** 2)


def lorentz(t, size, centre, width, xp=np):
    return size / (1 + ((t - centre) / width) ** 2)


def quadratic(t, a, b, c, xp=np):
    return a + b * t + c * t * t


@pytest.mark.parametrize(
    ("model", "t", "truth", "through"),
    [
        (stretched, 40 * T**2, [5, 7, 0.6], jnp.asarray),
        slow(hill, 9 * T, [2, 3, 0.8], jnp.asarray),
        slow(lorentz, 2.4e9 + 3e4 * T, [4, 2.40001e9, 4e3], opaque),
        slow(quadratic, 1990 + 20 * T, [4e4, -40, 0.01], opaque),
    ],
    ids=["NaN derivative", "NaN derivative of a dose", "narrow line", "parallel columns"],
)
def test_awkward_jacobians(model, t, truth, through):
    y, truth = model(t, *truth) + NOISE, np.array(truth)
    box = np.sort([truth / 3, truth * 3], axis=0)
    start = one_descent(truth) if through is opaque else {"x0": truth}
    fit = ocfpa_fit(lambda p: model(t, *through(p), jnp) - y, *box, 0, max_evals=5000, **start)
    with np.errstate(all="ignore"):
        steps = np.asarray(fit.x) + 1e-30j * np.eye(3) * truth[None]  # the complex step is exact
        jacobian = np.nan_to_num([model(t, *p).imag / 1e-30 for p in steps]).T
    left = model(t, *np.asarray(fit.x)) - y
    noise = (left @ left / (len(t) - 3)) ** 0.5
    expected = noise * np.linalg.norm(np.linalg.pinv(jacobian), axis=1) * abs(truth)
    assert fit.fun < NOISE @ NOISE
    np.testing.assert_allclose(fit.stderr, expected, rtol=5e-3)
    assert through is opaque or fit.status == Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-22, 1e22])
def test_float32_holds_tiny_and_huge_data(unit, float32):
    y = peak(T, 4, 0.4, 0.1) + NOISE
    x, covariance = curve_fit(peak, T, y, [4, 0.4, 0.1])
    units, t = np.array([unit, 1, 1]), T.astype(np.float32)
    data = (unit * y).astype(np.float32)
    upper = np.float32([9, 1, 1] * units)
    fit = ocfpa_fit(lambda p: peak(t, *p, jnp) - data, [0, 0, 0.01], upper, 0)
    np.testing.assert_allclose(fit.x, x * units, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)) * units, rtol=1e-2)


@pytest.mark.slow
def test_a_residual_that_happens_to_be_zero_is_a_measurement():
    t = np.arange(600.0)
    y = np.random.default_rng(1).poisson(peak(t, 80, 200, 1.5)).astype(float)
    fit = ocfpa_fit(
        lambda p: peak(t, *p, jnp) - y, [1, 1, 0.5], [200, 599, 300], 0, **one_descent([80, 200, 2])
    )
    covariance = curve_fit(peak, t, y, [80, 200, 2])[1]
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Hahn1", "Thurber"])
def test_certified_errors_by_differences(name, data):
    problem = datasets.nist(data, name)
    call = lambda b: problem.residuals(opaque(b)), problem.lower, problem.upper, 0
    np.testing.assert_allclose(ocfpa_fit(*call, x0=problem.start).stderr, problem.stderr, rtol=1e-2)


@pytest.mark.slow
def test_sharded_data(cpus, lenient):
    with jax.set_mesh(jax.make_mesh((3,), ("d",), devices=cpus)):
        t = jax.device_put(jnp.arange(9.0), jax.P("d"))
        fit = ocfpa_fit(lambda p, t: p[0] + p[1] * t - 2 * t, [-5, -5], 5, 0, args=t)
    np.testing.assert_allclose(fit.x, [0, 2], atol=1e-9)
