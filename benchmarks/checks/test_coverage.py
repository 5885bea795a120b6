"""How often errors, intervals and bands cover the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks import coverage
from jocfpa import band, ocfpa_fit
from tests import test_fit as waves
from tests.stats.test_intervals import DOSES, fit_saturation, saturation
from tests.stats.test_losses import CLEAN, T, decay


@pytest.mark.parametrize(
    ("loss", "dtype", "exact", "centred", "f_scale"),
    [
        ("huber", "float64", True, False, 1e-3),
        ("soft_l1", "float32", False, True, 0.03),
        ("cauchy", "float64", True, True, 3.0),
        ("logistic", "float64", False, False, 1.0),
        ("laplace", "float64", True, False, 1.0),
        ("laplace", "float64", True, True, 1.0),
        ("laplace", "float32", False, True, 1.0),
        ("poisson", "float32", True, False, 1.0),
    ],
)
def test_intervals_cover_the_truth(loss, dtype, exact, centred, f_scale, lenient):
    finite, covers = coverage.cell(loss, dtype, exact, centred, f_scale, 200)
    assert finite > 0.97 and 0.9 <= covers <= 0.98


@pytest.mark.parametrize("loss", ["soft_l1", "cauchy"])
def test_errors_intervals_and_bands_cover_under_heavy_tails(loss):
    def fit(y):
        return ocfpa_fit(decay, [0, 0], [9, 9], 0, args=y, loss=loss, f_scale=0.1, intervals=0.95)

    fits = jax.vmap(fit)(CLEAN + 0.05 * np.random.default_rng(1).standard_t(2, (2000, len(T))))
    truth, (low, high) = np.array([3, 0.7]), map(np.asarray, band(lambda p: decay(p, 0), fits))
    fits = jax.device_get(fits)
    covered = [
        abs(fits.x - truth) < stats.t.ppf(0.975, len(T) - 2) * fits.stderr,
        (fits.intervals.lower < truth) & (truth < fits.intervals.upper),
        (low < CLEAN) & (CLEAN < high),
    ]
    np.testing.assert_allclose(list(map(np.mean, covered)), 0.95, atol=0.02)


def test_intervals_cover_where_standard_errors_fall_short():
    truth, noise = np.array([2.0, 3.0]), np.random.default_rng(2).normal(0, 0.1, (2000, len(DOSES)))
    fits = jax.device_get(jax.vmap(fit_saturation)(saturation(truth, 0) + noise))
    inside = (fits.intervals.lower < truth) & (truth < fits.intervals.upper)
    np.testing.assert_allclose(inside.mean(axis=0), 0.95, atol=0.02)
    assert (abs(fits.x - truth) > stats.t.ppf(0.975, 6) * fits.stderr).mean() > 0.07


def test_intervals_cover_the_truth_under_vmap_in_float32():
    data = waves.wave(waves.T, *waves.TRUTH) + np.random.default_rng(1).normal(
        0, 0.05, (400, len(waves.T))
    )
    t = waves.T.astype(np.float32)

    def fit(y):
        return ocfpa_fit(
            lambda p: waves.wave(t, *p, jnp) - y, waves.LOWER, waves.UPPER, 0, max_evals=1500
        )

    with jax.enable_x64(False):
        fits = jax.device_get(jax.vmap(fit)(data.astype(np.float32)))
    covered = (
        np.abs(fits.x - waves.TRUTH) < 2.052 * fits.stderr
    )  # Student's t, 27 degrees of freedom
    np.testing.assert_allclose(covered.mean(axis=0), 0.95, atol=0.03)
