"""Without JAX's x64 flag, fits, black boxes and ``AskTell`` still compute in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jocfpa import AskTell, Status, band, black_box, ocfpa_fit, ocfpa_run, ocfpa_solve
from tests.helpers import one_descent, slow

pytestmark = pytest.mark.usefixtures("float32", "lenient")


def peak(p, t, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def misfit(p, t, y):
    return peak(p, t) - y


def a_peak(centre, width, noise):
    """Return a fit's arguments, and SciPy's values and errors for data that are moved to 0."""
    t, truth = centre + width * np.linspace(-9, 9, 100), np.array([2, 0.1 * width, width, 1])
    y = peak(truth, t - centre, np) + noise * np.random.default_rng(0).normal(size=100)
    x, covariance = optimize.curve_fit(lambda t, *p: peak(p, t, np), t - centre, y, truth)
    call = {"lower": [0, t[0], width / 9, 0], "upper": [9, t[-1], 9 * width, 9], "args": (t, y)}
    start = one_descent([1.5, centre, 1.2 * width, 1.2])
    return call | start, x + np.array([0, centre, 0, 0]), np.diag(covariance) ** 0.5


COARSE = [(5890, 0.1, 0.002), (2.46e6, 8, 0.1), (1.7e9, 30, 0.05), (60_000, 0.02, 0.01)]


@pytest.mark.parametrize("data", COARSE)
def test_a_fit_agrees_with_scipy(data):
    call, x, errors = a_peak(*data)
    fit = ocfpa_fit(misfit, key=0, **call)
    assert type(fit.x) is np.ndarray and fit.x.dtype == np.float64 and fit.success
    assert (abs(fit.x - x) < 0.01 * errors).all()
    np.testing.assert_allclose(fit.stderr, errors, rtol=0.01)
    low, high = band(lambda p: p[1], fit)
    assert high - low == pytest.approx(2 * 1.985 * errors[1], rel=0.01)
    assert jnp.zeros(()).dtype == np.float32  # the flag is as it was


@pytest.mark.parametrize("data", COARSE)
def test_in_float32_such_a_fit_is_no_success(data):
    call = a_peak(*data)[0]
    fit = jax.vmap(lambda key: ocfpa_fit(misfit, key=key, **call))(np.arange(1))
    assert fit.x.dtype == np.float32 and not fit.success and fit.status == Status.ROUNDED


@pytest.mark.parametrize("data", [(0, 1, 0.05), (550, 20, 0.01), (3, 1, 0), (2020, 5, 0.1)])
def test_in_float32_an_ordinary_fit_is_a_success(data):
    call, x, errors = a_peak(*data)
    fit = jax.vmap(lambda key: ocfpa_fit(misfit, key=key, **call))(np.arange(1))
    assert fit.success and (abs(fit.x - x) < 0.3 * errors + 1e-5).all()


@pytest.mark.parametrize(("data", "success"), [((2.46e6, 3, 1e-3), False), ((550, 20, 0.01), True)])
def test_a_fit_in_float64_knows_that_float32_has_spoilt_its_data(data, success):
    call = a_peak(*data)[0]
    fit = ocfpa_fit(misfit, key=0, **call | {"args": tuple(map(jnp.array, call["args"]))})
    assert fit.x.dtype == np.float64 and fit.success == success


def test_a_factor_that_underflows_is_no_success():
    assert (
        ocfpa_solve(lambda r: 6e-39 / r**2 - 2e-28 / r, 1e-11, 1e-9, 0, method="fpa").status
        == Status.ROUNDED
    )


T = np.arange(30.0)


@pytest.mark.parametrize(
    ("residuals", "success"),
    [
        # The tanh changes no value. It keeps XLA from multiplying the two factors to infinity.
        (lambda p: jnp.tanh((p[0] * 1e-24) ** 2 * 1e24) * 1e24 * T + p[1] - T - np.sin(T), False),
        slow(lambda p: p[0] * (1e6 + T / 3) / 1e6 + p[1] - np.sin(T), False),
        slow(lambda p: p[0] * p[1] * T - T - np.sin(T), True),  # float64 could not tell either
    ],
    ids=["underflow", "offset", "redundant"],
)
def test_a_parameter_that_only_float32_cannot_determine_is_no_success(residuals, success):
    fit = ocfpa_fit(residuals, np.float32([-9, -9]), 9, 0, **one_descent([2, 2]))
    assert fit.stderr[0] == np.inf and fit.success == success


def test_a_solve_over_dates_that_float32_has_merged_is_no_success():
    def loss(rate, table):
        return ((rate * (table["t"] - table["t"][0]) - T) ** 2).sum()

    dates = 1.7e9 + 60 * T
    for t, status in ((dates, Status.ROUNDED), (2.46e6 + T, Status.BUDGET_USED)):
        table = {"t": t, "unread": dates}
        assert ocfpa_solve(loss, 0, 1, 0, args=table, method="fpa").status == status


@pytest.mark.parametrize("chosen", [{"lower": np.float32([0])}, {"x0": np.float32([1])}])
@pytest.mark.parametrize("x64", [False, True])
def test_float32_bounds_or_starts_choose_float32(chosen, x64):
    with jax.enable_x64(x64):
        assert AskTell(**{"lower": [0]} | chosen, upper=2, key=0, method="fpa").ask().dtype == "f4"


def test_a_float32_model_gets_an_error_that_names_both_cures():
    first = jnp.zeros(())

    def residuals(p):
        return jax.lax.scan(lambda total, _: (total + p, total), first, length=3)[1]

    with pytest.raises(TypeError, match=r"float32 bounds.*`jax_enable_x64`"):
        ocfpa_fit(residuals, 0, 1, 0)


@pytest.mark.parametrize(("offset", "scale"), [(-3e9, 1), (0, 1e-50), (0, 1e50)])
@pytest.mark.parametrize("lower", [[-5, -5], np.float32([-5, -5])])
def test_ask_tell_keeps_the_told_values(offset, scale, lower):
    opt = AskTell(lower, 5, 0, method="fpa", max_evals=3000)
    while not opt.done:
        opt.tell(offset + scale * ((opt.ask().astype(float) - 1) ** 2).sum(axis=1))
    assert type(opt.result.x) is np.ndarray
    np.testing.assert_allclose(opt.result.x, 1, atol=0.01)


def test_a_black_box_that_uses_jax_has_float64_too():
    box = black_box(lambda x: (jnp.asarray(1.7e9 + x) - 1.7e9 - 0.3) ** 2, vectorized=True)
    assert ocfpa_solve(box, 0, 1, 0, method="fpa", max_evals=1000).x == pytest.approx(0.3, abs=1e-4)


def test_a_fit_goes_on_in_its_precision_and_its_callback_has_the_users(tmp_path):
    call, seen = a_peak(*COARSE[1])[0], []

    def run(**options):
        return ocfpa_run(misfit, key=0, fit=True, **call, **options)

    def note(so_far):
        seen.append((so_far.x.dtype, jnp.zeros(()).dtype))

    paused = run(pause_at=2, checkpoint=tmp_path / "fit.npz", callback=note)
    assert paused.status == Status.PAUSED and seen[0] == (np.float64, np.float32)
    np.testing.assert_array_equal(run(state=paused.state).x, run().x)
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "fit.npz").x, run().x)
