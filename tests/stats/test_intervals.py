"""Profile intervals and bands, beside closed forms, lmfit and MINOS."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jocfpa
from jocfpa import band, ocfpa_fit
from tests.helpers import one_descent, opaque, slow

T = np.linspace(1, 2, 12)
Y = 1 + 2 * T + np.random.default_rng(0).normal(0, 0.1, len(T))
DOSES = np.linspace(0.2, 2, 8)


def ends(fit):
    return np.array([fit.intervals.lower, fit.intervals.upper])


@pytest.mark.parametrize(
    ("known", "through"), [(False, jnp.asarray), slow(True, jnp.asarray), slow(False, opaque)]
)
def test_a_line_has_its_closed_forms(known, through, pyplot):
    call = lambda p: (jnp.polyval(through(p), T) - Y) / 0.1, [-9, -9], 9, 0
    fit = ocfpa_fit(*call, intervals=0.9, absolute_sigma=known, **one_descent([0, 0]))
    x, covariance = np.polyfit(T, Y, 1, w=np.full(len(T), 10), cov="unscaled" if known else True)
    errors, quantile = np.sqrt(np.diag(covariance)), stats.t.ppf(0.95, np.inf if known else 10)
    np.testing.assert_allclose(ends(fit) - x, quantile * np.array([-errors, errors]), rtol=1e-3)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(errors, errors), rtol=1e-5)
    assert fit.intervals.nfev > 0
    assert "90% from" in repr(fit) and "Strong correlations: x[0] and x[1] -0.97" in repr(fit)

    design = np.vander([-3.0, 1.5, 9], 2)
    width = quantile * np.sqrt(np.diag(design @ covariance @ design.T))
    for model in (lambda p: design @ p, lambda p: design @ np.asarray(p)):
        edges = band(model, fit, level=0.9)
        np.testing.assert_allclose(edges, design @ x + np.array([-width, width]), rtol=1e-5)

    drawn = [
        line for line in jocfpa.plot.profiles(fit).lines if not line.get_label().startswith("_")
    ]
    assert [line.get_label() for line in drawn] == ["x[0]", "x[1]"]
    for line in drawn:  # the profile of a linear parameter is the diagonal, up to the threshold
        offsets, rises = line.get_data()
        np.testing.assert_allclose(offsets, rises, atol=1e-3)
        assert min(-offsets.min(), offsets.max()) > 0.99 * quantile


def saturation(p, y):
    return p[0] * DOSES / (p[1] + DOSES) - y


def fit_saturation(y):
    return ocfpa_fit(saturation, [0, 0], np.inf, 0, x0=[1, 1], args=y, intervals=0.95)


@pytest.mark.slow
def test_lopsided_and_one_sided_intervals():
    lmfit = pytest.importorskip("lmfit")
    noise = np.random.default_rng(1).normal(0, 0.02, len(DOSES))
    fit = fit_saturation(y := saturation([2, 3], 0) + noise)
    start = lmfit.create_params(a=2, b=3)
    peer = lmfit.Minimizer(lambda p: saturation([p["a"].value, p["b"].value], y), start)
    theirs = lmfit.conf_interval(peer, peer.leastsq(), sigmas=[0.95])
    reach = np.array([[rows[side][1] for rows in theirs.values()] for side in (0, 2)]) - fit.x[None]
    np.testing.assert_allclose(ends(fit) - fit.x[None], reach, rtol=1e-2)
    assert (reach[1] > -1.3 * reach[0]).all()

    fit = fit_saturation(saturation([10, 20], 0) + noise)  # the curve has hardly begun to bend
    assert np.isfinite(fit.intervals.lower).all() and (fit.intervals.upper == np.inf).all()


@pytest.mark.slow
def test_few_counts_match_minos():
    iminuit = pytest.importorskip("iminuit")
    t, counts = np.arange(8.0), np.array([4.0, 2, 3, 0, 1, 0, 0, 0])

    def terms(p, xp=jnp):
        return p[0] * xp.exp(-t / p[1]) - counts * (xp.log(p[0]) - t / p[1])

    fit = ocfpa_fit(
        terms, [0.01, 0.1], 50, 0, loss="likelihood", intervals=0.95, **one_descent([3, 3])
    )
    peer = iminuit.Minuit(lambda p: terms(p, np).sum(), [4, 2])
    peer.errordef, peer.limits, peer.tol = iminuit.Minuit.LIKELIHOOD, (0.01, 50), 1e-4
    errors = peer.migrad().hesse().minos(cl=0.95).merrors.values()
    reach = np.array([[error.lower, error.upper] for error in errors]).T
    np.testing.assert_allclose(ends(fit) - fit.x[None], reach, rtol=1e-2)
    np.testing.assert_allclose(fit.stderr, peer.errors, rtol=1e-2)


@pytest.mark.slow
def test_one_count_has_its_closed_form():
    fit = ocfpa_fit(
        lambda mean: mean - 3 * jnp.log(mean),
        1e-3,
        99,
        0,
        loss="likelihood",
        intervals=0.68,
        **one_descent(1.0),
    )

    def excess(mean):
        return 2 * (mean - 3 - 3 * np.log(mean / 3)) - stats.chi2.ppf(0.68, 1)

    expected = [optimize.brentq(excess, 3, far) for far in (1e-3, 99)]
    np.testing.assert_allclose(ends(fit), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_profile_that_finds_a_lower_minimum_says_so():
    def residuals(p):
        return jnp.stack([0.5 * (p**2 - 1), 0.2 * (p + 1)])

    options = {"x0": 0.9, "target": 0.16, "absolute_sigma": True, "intervals": 0.95}
    fit = ocfpa_fit(residuals, -3, 3, 0, **options)
    assert fit.x > 0 > fit.intervals.lowest_at and fit.intervals.lowest < fit.fun
    assert np.isnan(ends(fit)).all() and "found a lower minimum" in repr(fit)


@pytest.mark.slow
def test_a_band_is_finite_only_where_the_data_determine_the_curve(pyplot):
    fit = ocfpa_fit(
        lambda p: (p[0] + p[1]) * T + p[2] - Y, [-9] * 3, 9, 0, **one_descent([1, 2, 3])
    )
    low, high = band(lambda p: jnp.stack([p[0] + p[1], p[0]]), fit)
    error = np.polyfit(T, Y, 1, cov=True)[1][0, 0] ** 0.5
    np.testing.assert_allclose(high - low, [2 * stats.t.ppf(0.975, 10) * error, np.inf], rtol=1e-5)
    with pytest.raises(ValueError, match="`level` must be a level"):
        band(jnp.sum, fit, level=95)
    with pytest.raises(ValueError, match="intervals"):
        jocfpa.plot.profiles(fit)
