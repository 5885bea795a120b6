"""Robust losses, likelihoods and complex residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jocfpa import ocfpa_fit
from tests.helpers import one_descent, opaque, slow

T = np.linspace(0, 4, 60)


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) - y


CLEAN = decay([3, 0.7], 0, np)


@pytest.mark.parametrize("loss", ["huber", *map(slow, ["soft_l1", "cauchy", "arctan"])])
def test_a_robust_fit_matches_least_squares(loss):
    y = CLEAN + np.random.default_rng(0).normal(0, 0.05, len(T)) + 2 * (np.arange(len(T)) % 9 == 4)
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    peer = optimize.least_squares(decay, [3, 0.7], args=(y, np), loss=loss, f_scale=0.1, **tight)
    start = {} if loss == "huber" else one_descent([2.8, 0.8])
    fit = ocfpa_fit(decay, [0, 0], [9, 9], 0, args=y, loss=loss, f_scale=0.1, **start)
    np.testing.assert_allclose(fit.x, peer.x, rtol=1e-5)
    assert fit.fun == pytest.approx(2 * peer.cost)


@pytest.mark.parametrize("through", [jnp.asarray, slow(opaque), slow("host")])
def test_a_likelihood_has_the_errors_of_its_information(through):
    y = np.random.default_rng(0).normal(3, 0.5, 40)

    def terms(p):
        if through == "host":
            p = jax.pure_callback(lambda p: p, p, p, vmap_method="expand_dims")
        else:
            p = through(p)
        return 1e3 + jnp.log(p[1]) + 0.5 * ((y - p[0]) / p[1]) ** 2

    fit = ocfpa_fit(terms, [-9, 0.01], 9, 0, loss="likelihood", **one_descent([2, 1]))
    np.testing.assert_allclose(fit.x, [y.mean(), y.std()], rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, y.std() / np.sqrt([40, 80]), rtol=2e-3)
    assert fit.fun == pytest.approx(40 * (1e3 + np.log(y.std()) + 0.5))
    assert "−log L" in repr(fit)


@pytest.mark.slow
def test_a_complex_residual_counts_as_two(lenient):
    def circuit(p):
        return p[0] / (1 + 1j * T * p[1])

    y = circuit([2, 0.6]) + np.random.default_rng(0).normal(0, 0.01, (len(T), 2)) @ [1, 1j]
    fit = ocfpa_fit(lambda p: circuit(p) - y, [0, 0], 9, 0, **one_descent([1, 1]))
    x, covariance = optimize.curve_fit(
        lambda _, a, b: circuit([a, b]).view(float), T, y.view(float)
    )
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l2"}, "`loss` must be.*soft_l1.*likelihood"),
        ({"loss": "huber", "f_scale": 0}, "`f_scale` must be"),
        ({"intervals": 95}, "`intervals` must be a level between 0 and 1"),
        ({"intervals": True}, "`intervals` must be a level"),
    ],
)
def test_a_mistake_names_the_choices(options, message):
    with pytest.raises(ValueError, match=message):
        ocfpa_fit(decay, [0, 0], 9, 0, args=CLEAN, **options)
