"""How often fits reach the best minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from benchmarks.support import datasets
from jocfpa import Status, ocfpa_fit, ocfpa_run
from tests.test_minima import noise, peak


@pytest.mark.parametrize(("centre", "hump"), [(71.0, 30.0), (12.0, 60.0)])
def test_a_narrow_line_beside_a_broad_hump(centre, hump):
    t = np.linspace(0, 100, 300)
    y = peak(t, 5, centre, 0.5) + peak(t, 0.4, hump, 10) + noise(300, 0.1)
    fits = ocfpa_run(
        lambda p, y: peak(t, *p[:3]) + p[3] - y,
        [0, 0, 0.1, -1],
        [10, 100, 30, 1],
        0,
        fit=True,
        datasets=np.tile(y, (20, 1)),
    )
    assert (fits.status == Status.CONVERGED).all()
    np.testing.assert_allclose(fits.x[:, 1], centre, atol=0.05)


@pytest.mark.parametrize("loss", ["poisson", "likelihood"])
def test_bright_spots_do_not_end_at_no_amplitude(loss):
    rng, (row, column) = np.random.default_rng(3), np.divmod(np.arange(81.0), 9)
    truths = rng.uniform([20, 2, 2, 1, 1], [200, 6, 6, 1.3, 3], (30, 5))

    def spot(p):
        return peak(row, p[0], p[1], p[3]) * peak(column, 1, p[2], p[3]) + p[4]

    def terms(p, y):
        return (spot(p), y) if loss == "poisson" else spot(p) - y * jnp.log(spot(p))

    counts = rng.poisson(jax.vmap(spot)(truths)).astype(float)
    fits = ocfpa_run(
        terms, [0, 0, 0, 0.3, 0], [65535, 8, 8, 5, 65535], 0, fit=True, loss=loss, datasets=counts
    )
    found, true = (special.kl_div(counts, jax.vmap(spot)(x)).sum(axis=1) for x in (fits.x, truths))
    assert (found <= true).all()


def test_two_planets_and_a_rival_period(data):
    problem = datasets.orbits(data, "HD 164922")
    fits = ocfpa_run(
        problem.residuals,
        problem.lower,
        problem.upper,
        0,
        fit=True,
        seeds=4,
        log_scale=problem.log_scale,
    )
    # Few descents end in any one of so many minima, so the fit need not claim to have seen enough.
    is_solved = fits.fun < problem.solved_at
    assert (fits.success & is_solved).sum() >= 3 and (
        fits.status[~is_solved] != Status.CONVERGED
    ).all()
    problem = datasets.orbits(data, "TOI-141")
    fit = ocfpa_fit(problem.residuals, problem.lower, problem.upper, 0, log_scale=problem.log_scale)
    np.testing.assert_allclose(fit.minima.x[:2, 0], [4.73577, 4.74867], atol=1e-4)
    assert "cannot tell this minimum from another" in repr(fit)


def test_a_measured_battery(data):
    problem = datasets.battery(data)
    call, options = problem[:3], {"log_scale": problem.log_scale, "max_evals": 10_000}
    assert sum(ocfpa_fit(*call, key, **options).fun <= problem.solved_at for key in range(10)) >= 9


@pytest.mark.parametrize("name", ["Eckerle4", "MGH10"])  # a wide plateau, and an endless valley
def test_certified_values_and_errors(name, data):
    problem = datasets.nist(data, name)
    for key in range(12):
        fit = ocfpa_fit(problem.residuals, problem.lower, problem.upper, key)
        assert fit.fun <= problem.solved_at
        np.testing.assert_allclose(fit.stderr, problem.stderr, rtol=1e-3)
