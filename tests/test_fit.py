"""``ocfpa_fit``, beside SciPy's ``curve_fit`` and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

from jocfpa import Status, ocfpa_fit, ocfpa_run
from tests.helpers import assert_same, one_descent, slow

T = np.linspace(0, 4, 30)
TRUTH = np.array([2.0, 0.7, 7.0])
LOWER, UPPER = np.array([0.1, 1e-3, 1]), np.array([50, 100, 15.0])


def wave(t, size, decay, frequency, xp=np):
    return size * xp.exp(-decay * t) * xp.cos(frequency * t)


Y = wave(T, *TRUTH) + np.random.default_rng(0).normal(0, 0.05, len(T))


def misfit(p, y, weights):
    return weights * (wave(T, *p, jnp) - y)


def fit_wave(lower=LOWER, upper=UPPER, y=Y, weights=1.0, log_scale=False, integer=False, **options):
    """Only ``options`` compile anew."""
    options |= {"log_scale": np.full(3, log_scale), "integer": np.full(3, integer)}
    return ocfpa_fit(misfit, lower, upper, 0, args=(y, np.full(len(T), weights)), **options)


@pytest.mark.parametrize("absolute_sigma", [False, slow(True)])
def test_it_matches_curve_fit_without_its_start(absolute_sigma):
    sigma = np.linspace(0.02, 0.2, len(T))
    x, covariance = curve_fit(wave, T, Y, TRUTH, sigma, absolute_sigma, xtol=1e-14, ftol=1e-14)
    for log_scale in (False, True):
        fit = fit_wave(weights=1 / sigma, log_scale=log_scale, absolute_sigma=absolute_sigma)
        assert (fit.status, fit.success) == (Status.CONVERGED, True)
        assert fit.nfev < 10_000
        np.testing.assert_allclose(fit.x, x, rtol=1e-6)
        np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
        np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-4)
        assert fit.fun == pytest.approx((((wave(T, *x) - Y) / sigma) ** 2).sum())
    misfit = fit.fun if absolute_sigma else len(T) * np.log(fit.fun / len(T))
    np.testing.assert_allclose([fit.aic, fit.bic], misfit + 3 * np.array([2, np.log(len(T))]))


@pytest.mark.slow
def test_a_start_near_the_answer_is_refined_even_if_random_points_are_better():
    start, upper = TRUTH * [4, 1, 1.02], np.array([50, 1e4, 1e4])
    assert (misfit(start, Y, 1.0) ** 2).sum() > (Y**2).sum()  # worse than no wave at all
    fit = fit_wave(upper=upper, x0=start, max_evals=60)
    # The frequency has aliases in so wide a box, so the curves are compared.
    best = wave(T, *curve_fit(wave, T, Y, TRUTH)[0])
    np.testing.assert_allclose(wave(T, *fit.x), best, atol=1e-5)


def test_masked_points_do_not_count():
    x, covariance = curve_fit(wave, T[:20], Y[:20], TRUTH)
    fit = fit_wave(weights=1.0 * (np.arange(len(T)) < 20))
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "frequency", "error"),
    [
        ({"upper": np.array([50, 100, 6.9])}, 6.9, np.nan),
        ({"lower": np.array([0.1, 1e-3, 7]), "upper": np.array([50, 100, 7.0])}, 7, 0),
        ({"integer": [False, False, True]}, 7, np.nan),
        slow({"constraints": lambda p, *_: p[2] - 6.9}, 6.9, np.nan),
        slow({"equalities": lambda p, *_: p[2] - 6.9, "equality_tol": 1e-9}, 6.9, 0),
    ],
    ids=["bound", "fixed", "integer", "inequality", "equality"],
)
def test_a_parameter_that_is_held_leaves_the_others_their_errors(options, frequency, error):
    x, covariance = curve_fit(lambda t, *p: wave(t, *p, frequency), T, Y, TRUTH[:2])
    fit = fit_wave(**options)
    np.testing.assert_allclose(fit.x, [*x, frequency], rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, [*np.sqrt(np.diag(covariance)), error], 1e-3, 1e-12)


def test_too_few_residuals_give_no_finite_error():
    for count in (2, 3):
        fit = fit_wave(weights=1.0 * (np.arange(len(T)) < count))
        assert fit.fun < 1e-20
        assert not np.isfinite(fit.stderr).any()


def test_nan_in_the_data_is_named():
    fit = fit_wave(y=np.where(T == 0, np.nan, Y))
    assert (fit.status, fit.success) == (Status.NO_FINITE_VALUE, False)
    assert "NaN in the data" in repr(fit)
    assert np.isnan(fit.stderr).all()


def test_named_parameters_some_undetermined_in_a_model_that_partly_fails():
    def residuals(p):
        line = p["offset"] + p["a"] * p["b"] * T + 0 * p["unused"]
        return {"early": (line - Y)[:9], "late": jnp.where(p["a"] > -1, jnp.nan, line - Y)[9:]}

    fit = ocfpa_fit(residuals, dict.fromkeys(["offset", "a", "b", "unused"], -5), 5, 0)
    (slope, offset), covariance = np.polyfit(T, Y, 1, cov=True)
    np.testing.assert_allclose([fit.x["a"] * fit.x["b"], fit.x["offset"]], [slope, offset], 1e-6)
    assert fit.stderr["offset"] == pytest.approx(covariance[1, 1] ** 0.5)
    assert not np.isfinite([fit.stderr[name] for name in ("a", "b", "unused")]).any()
    head, *rows, _, _ = repr(fit).splitlines()
    assert head.split() == ["parameter", "value", "stderr"]
    name, value, error = rows[2].split()
    assert (name, float(value)) == ("offset", pytest.approx(offset, rel=1e-6))
    assert float(error) == pytest.approx(float(fit.stderr["offset"]), rel=1e-3)


@jax.custom_vjp
def reverse_only(p):
    return p


reverse_only.defvjp(lambda p: (p, None), lambda _, g: (g,))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["callback", "reverse"])
def test_a_model_without_forward_derivatives(kind):
    seen = []

    def on_host(p):
        seen.append(np.array(p))
        return wave(T, *seen[-1]) - Y

    def residuals(p):
        if kind == "reverse":
            return misfit(reverse_only(p), Y, 1.0)
        return jax.pure_callback(on_host, Y, p, vmap_method="sequential")

    fit = jax.block_until_ready(ocfpa_fit(residuals, LOWER, UPPER, 0, max_evals=3000))
    x, covariance = curve_fit(wave, T, Y, TRUTH)
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-3 * covariance.diagonal().min())
    if kind == "callback":
        assert len(seen) == fit.nfev <= 3000
        assert ((seen >= LOWER) & (seen <= UPPER)).all()


@pytest.mark.slow
def test_the_derivative_by_the_data_is_the_pseudoinverse():
    design = np.vander(T, 3)

    def fitted(y):
        return ocfpa_fit(
            lambda p, y: design @ p - y, np.full(3, -9.0), 9, 0, args=y, **one_descent([1, 1, 1])
        ).x

    np.testing.assert_allclose(jax.jit(jax.jacrev(fitted))(Y), np.linalg.pinv(design), atol=1e-9)


def test_tol_none_is_the_default_and_tol_0_spends_the_budget():
    default = fit_wave(tol=None)
    assert default.status == Status.CONVERGED
    assert_same(default, fit_wave(tol=1e-8))
    for y in (Y, Y * np.nan):
        assert fit_wave(y=y, tol=None, max_evals=5000).nfev < 4000
        assert fit_wave(y=y, tol=0, max_evals=5000).nfev > 4900


@pytest.mark.slow
def test_ocfpa_run_drives_a_fit(tmp_path):
    def run(**options):
        return ocfpa_run(misfit, LOWER, UPPER, 0, args=(Y, 1.0), fit=True, seeds=4, **options)

    assert (run(checkpoint=tmp_path / "fit.npz", pause_at=40).status == Status.PAUSED).all()
    fits = run(checkpoint=tmp_path / "fit.npz")
    assert_same(fits, run())
    errors = np.sqrt(np.diag(curve_fit(wave, T, Y, TRUTH)[1]))
    np.testing.assert_allclose(fits.stderr, np.tile(errors, (4, 1)), rtol=1e-3)


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (ocfpa_fit, {"absolute_sigma": 1.0}, "`absolute_sigma` must be"),
        (ocfpa_fit, {"tol": -1}, "`tol` must be 0 or more"),
        (ocfpa_fit, {"args": np.zeros(0)}, "`residuals` returned an empty array"),
        (
            ocfpa_fit,
            {"args": np.ones(2, complex), "loss": "likelihood"},
            "must return real numbers",
        ),
        (ocfpa_run, {"fit": True, "maximize": True}, "A fit does not take `maximize`"),
        (ocfpa_run, {"fit": True, "method": "adaptive"}, "A fit does not take `method`"),
        (ocfpa_run, {"absolute_sigma": True}, "Pass `fit=True`"),
    ],
)
def test_a_mistake_is_explained(solver, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver(lambda x, y: y, 0, 1, 0, **{"args": Y} | options)


@pytest.mark.slow
def test_a_descent_leaps_over_a_region_in_which_the_model_fails():
    """The best fits lie in a sliver at one bound, on a slope whose middle is NaN."""

    def residuals(p, side):
        u = side * p[0]
        rest = jnp.append(20 * (p[1:] - 0.3), jnp.exp(-u))
        return jnp.where((u > 0.5) & (u < 4.9999), jnp.nan, rest)

    for key, side in enumerate([1.0, -1.0, 1.0, -1.0]):
        fit = ocfpa_fit(residuals, np.full(6, -5.0), 5, key, args=side, target=1e-4)
        assert side * fit.x[0] > 4.9999 and fit.fun < 1e-4
