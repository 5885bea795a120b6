"""The errors of likelihoods and robust fits, beside closed forms and other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jocfpa import band, black_box, ocfpa_fit
from tests.helpers import one_descent, slow

T = np.linspace(0, 10, 200)
DESIGN = np.c_[np.ones(200), T]


@pytest.mark.parametrize("loss", ["cauchy", slow("arctan")])
def test_a_small_f_scale_is_named_where_no_error_holds(loss):
    y = 1 + 2 * T + np.random.default_rng(0).normal(0, 20, 200)
    fit = ocfpa_fit(
        lambda p: DESIGN @ p - y, [-50, -50], 50, 0, loss=loss, f_scale=1, **one_descent([1, 2])
    )
    assert np.isnan(fit.stderr).all() and "`f_scale`" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 0.25])
def test_a_quantile_regression_matches_statsmodels(share, lenient):
    sm = pytest.importorskip("statsmodels.api")
    rng, t = np.random.default_rng(2), np.linspace(0, 10, 2000)
    excess = np.where(
        rng.uniform(size=2000) < share, -1 / (1 - share), 1 / share
    ) * rng.exponential(size=2000)
    design, y = np.c_[np.ones(2000), t], 1 + 2 * t + excess  # the asymmetric Laplace distribution

    def terms(p, share):
        return jnp.maximum(share * (y - design @ p), (share - 1) * (y - design @ p))

    fit, peer = (
        ocfpa_fit(terms, [-50, -50], 50, 0, args=np.array(share), loss="likelihood"),
        sm.QuantReg(y, design).fit(share),
    )
    np.testing.assert_allclose(fit.x, peer.params, atol=0.1 * peer.bse.min())
    np.testing.assert_allclose(fit.stderr, peer.bse, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [60_000.0, 0.0])
def test_a_logistic_regression_matches_statsmodels(offset, lenient):
    sm = pytest.importorskip("statsmodels.api")
    z = 1.0 * (np.random.default_rng(0).logistic(size=200) < 0.5 * (T - 4))
    peer, shift = sm.Logit(z, DESIGN).fit(disp=0), np.array([[1, -offset], [0, 1]])

    t = T + offset

    def terms(p):
        return jnp.logaddexp(0, p[0] + p[1] * t) - z * (p[0] + p[1] * t)

    fit = ocfpa_fit(terms, [-1e5, -2], [1e5, 2], 0, loss="likelihood")
    np.testing.assert_allclose(fit.x, shift @ peer.params, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, shift @ peer.cov_params() @ shift.T, rtol=5e-3)
    np.testing.assert_allclose([fit.aic, fit.bic, fit.dof], [peer.aic, peer.bic, 198], rtol=1e-6)


@pytest.mark.slow
def test_poisson_intervals_match_minos():
    iminuit = pytest.importorskip("iminuit")
    t = np.linspace(0, 4, 15)
    counts = np.random.default_rng(4).poisson(6 * np.exp(-t)).astype(float)
    fit = ocfpa_fit(
        lambda p: (p[0] * jnp.exp(-p[1] * t), counts),
        [0, 0],
        [99, 9],
        0,
        loss="poisson",
        intervals=0.95,
        **one_descent([1, 2]),
    )
    peer = iminuit.Minuit(
        lambda a, k: -2 * stats.poisson.logpmf(counts, a * np.exp(-k * t)).sum(), 6, 1
    )
    peer.limits["a"] = (0.01, None)
    peer.migrad().minos(cl=0.95)
    reach = [[getattr(peer.merrors[name], side) for name in "ak"] for side in ("lower", "upper")]
    np.testing.assert_allclose(
        [fit.intervals.lower - fit.x, fit.intervals.upper - fit.x], reach, rtol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[200.0, 300, 500], [15.0, 5, 80]])
def test_a_curved_equality_adds_its_curvature(counts):
    n = np.array(counts)
    fit = ocfpa_fit(
        lambda q: -n * jnp.log(q**2),
        [0.01] * 3,
        1,
        0,
        loss="likelihood",
        equalities=lambda q: (q**2).sum() - 1,
        **one_descent([0.5] * 3),
    )
    np.testing.assert_allclose(fit.stderr, np.sqrt((1 - n / n.sum()) / (4 * n.sum())), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, black_box], ids=["jax", "black box"])
def test_a_kink_has_the_curvature_of_its_neighbourhood(wrap):
    x = np.random.default_rng(1).laplace(-2, 3, 600)
    fit = ocfpa_fit(
        wrap(lambda centre: abs(x - centre) / 3), -20, 20, 0, loss="likelihood", max_evals=2000
    )
    assert fit.stderr == pytest.approx(3 / 600**0.5, rel=0.25)


@pytest.mark.slow
def test_a_background_of_zero_leaves_the_other_errors():
    t = np.linspace(-5, 5, 21)
    counts = np.r_[np.zeros(7), 1, 4, 9, 12, 7, 5, 1, np.zeros(7)]

    def terms(p):
        expected = p[0] * jnp.exp(-0.5 * (t - p[1]) ** 2) + p[2]
        return expected - counts * jnp.log(expected)

    fit = ocfpa_fit(terms, [0, -5, 0], [1e3, 5, 1e2], 0, loss="likelihood")
    assert fit.at_bound.tolist() == [False, False, True]
    hessian = jax.hessian(lambda p: terms(jnp.append(p, 0.0)).sum())(fit.x[:2])
    np.testing.assert_allclose(
        fit.stderr, [*np.diag(np.linalg.inv(hessian)) ** 0.5, np.nan], rtol=1e-3
    )


@pytest.mark.slow
def test_no_counts_have_an_upper_limit():
    expected = np.array([0.3, 2.0, 0.2])
    fit = ocfpa_fit(
        lambda s: s * expected - 0 * jnp.log(s * expected),
        0,
        50,
        0,
        loss="likelihood",
        intervals=0.9,
        **one_descent(1.0),
    )
    assert fit.intervals.upper == pytest.approx(stats.chi2.ppf(0.9, 1) / 5, rel=0.01)


@pytest.mark.slow
def test_float32_says_when_its_rounding_hides_an_interval(float32):
    def fit(count):
        return ocfpa_fit(
            lambda m, n: m - n * jnp.log(m),
            np.float32(1),
            1e8,
            0,
            args=np.full(4, count, np.float32),
            loss="likelihood",
            intervals=0.95,
            log_scale=True,
            **one_descent(1e3),
        )

    few, many = fit(100), fit(1e6)
    assert few.intervals.upper - few.x == pytest.approx(1.96 * 5, rel=0.05)
    assert np.isnan(many.intervals.upper) and "use float64" in repr(many)


@pytest.mark.slow
def test_the_degrees_of_freedom_do_not_depend_on_the_key():
    def model(t, rate, onset):
        return rate * jnp.maximum(t - onset, 0)

    y = np.random.default_rng(5).poisson(np.asarray(model(T, 20, 7.0))).astype(float)
    fits = jax.vmap(lambda key: ocfpa_fit(lambda p: model(T, *p) - y, [0, -0.2], [40, 9], key))(
        np.arange(8)
    )
    assert (fits.dof == 198).all()
    # There is a minimum on each side of a kink, and they are 0.02 apart in χ².
    errors = [np.diag(optimize.curve_fit(model, T, y, x)[1]) ** 0.5 for x in np.asarray(fits.x)]
    np.testing.assert_allclose(fits.stderr, errors, rtol=5e-3)
    by_numpy = band(lambda p: p[0] * np.maximum(T - p[1], 0), fits)
    np.testing.assert_allclose(by_numpy, band(lambda p: model(T, *p), fits), rtol=1e-5, atol=1e-9)


def test_the_criteria_match_lmfit():
    lmfit = pytest.importorskip("lmfit")
    y = 1 + 2 * T + np.random.default_rng(0).normal(size=200)
    peer = lmfit.Model(lambda t, a, b: a + b * t).fit(y, t=T, a=0, b=0)
    fit = ocfpa_fit(lambda p: DESIGN @ p - y, [-50, -50], 50, 0, x0=[0, 0], starts=1)
    np.testing.assert_allclose([fit.dof, fit.aic, fit.bic], [peer.nfree, peer.aic, peer.bic])
