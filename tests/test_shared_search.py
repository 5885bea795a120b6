"""A joint fit finds the lowest minimum, and keeps every curve that has a value there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import Status, ocfpa_fit
from tests.helpers import slow

T = np.linspace(0, 10, 50)


def wave(p, d):
    return p[1] + d["amplitude"] * jnp.sin(p[0] * T) - d["y"]


def free_wave(p, y):
    return p[1] * jnp.sin(p[0] * T) + p[2] - y


def logarithm(p, d):
    return p["a"] * jnp.log(d["t"] - p["t0"]) - d["y"]


def rare_waves(seed, carriers, amplitude, count=300):
    """Of the curves that carry no wave, three in ten are three times as noisy."""
    rng, amplitudes = np.random.default_rng(seed), np.zeros((count, 1))
    amplitudes[rng.permutation(count)[:carriers]], frequency = amplitude, rng.uniform(1, 13)
    noise = np.where((rng.random((count, 1)) < 0.3) & (amplitudes == 0), 0.3, 0.1)
    data = amplitudes * np.sin(frequency * T) + noise * rng.normal(size=(count, len(T)))
    return frequency, amplitudes[:, 0], data


@pytest.mark.parametrize("seed", range(3))
def test_a_frequency_that_acts_on_three_curves_of_300(seed):
    frequency, amplitude, y = rare_waves(seed, 3, 0.2)
    data = {"amplitude": amplitude, "y": y}
    fits = ocfpa_fit(wave, [0.1, -5], [14, 5], seed, datasets=data, shared=[True, False])
    assert (fits.status == Status.CONVERGED).all()
    assert fits.x[0, 0] == pytest.approx(frequency, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "amplitude"), [(0, 0.8), (9, 0.3)])
def test_a_frequency_that_two_curves_turn_out_to_have(seed, amplitude):
    """With the weaker wave, the noisy curves leave more to explain than those two."""
    frequency, _, y = rare_waves(seed, 2, amplitude, count=150)
    box = [0.1, -5, -5], [14, 5, 5]
    fits = ocfpa_fit(free_wave, *box, seed, datasets=y, shared=[True, False, False])
    assert fits.x[0, 0] == pytest.approx(frequency, abs=0.05)


@pytest.mark.slow
def test_a_faint_wave_in_every_curve_is_searched_on_a_subset():
    y = 0.05 * np.sin(6 * T) + np.random.default_rng(0).normal(0, 0.1, (150, len(T)))
    fits = ocfpa_fit(
        free_wave, [0.1, -5, -5], [14, 5, 5], 0, datasets=y, shared=[True, False, False]
    )
    assert abs(fits.x[0, 0] - 6) < 0.03 and np.median(fits.nfev) < 500


@pytest.mark.slow
def test_each_curve_finds_its_own_narrow_peak():
    rng = np.random.default_rng(0)
    centres = rng.uniform(1, 9, (80, 1))
    y = np.exp(-(((T - centres) / 0.3) ** 2)) + rng.normal(0, 0.03, (80, len(T)))

    def residuals(p, y):
        return p[2] * jnp.exp(-(((T - p[1]) / p[0]) ** 2)) - y

    fits = ocfpa_fit(residuals, [0.1, 0, 0], [5, 10, 9], 0, datasets=y, shared=[True, False, False])
    assert (fits.status == Status.CONVERGED).all()
    np.testing.assert_allclose(fits.x[:, 1], centres[:, 0], atol=0.05)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (6, {}),
        slow(90, {}),
        slow(90, {"x0": {"a": 1.0, "t0": 5.5}}),
        slow(90, {"x0": {"a": 1.0, "t0": 4.0}, "starts": 1}),
    ],
)
def test_curves_that_fail_on_the_way_count_at_the_answer(count, options):
    """A late onset leaves few curves with a value, whose sum is far below that of all."""
    rng = np.random.default_rng(1)
    t = np.linspace(1, 7, count)[:, None] + np.linspace(0, 6, 25)
    data = {"t": t, "y": rng.uniform(1, 3, (count, 1)) * np.log(t - 0.3)}
    data["y"] += rng.normal(0, 0.02, t.shape)
    box = {"a": 0, "t0": -4}, {"a": 10, "t0": 6.5}
    for key in range(3):
        fits = ocfpa_fit(logarithm, *box, key, datasets=data, shared={"t0": True}, **options)
        assert fits.success.all() and np.isfinite(fits.fun).all()
        assert abs(fits.x["t0"][0] - 0.3) < 4 * fits.stderr["t0"][0] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_curves_with_gaps_do_not_hide_one_that_could_count(order):
    """The last curve has a value only for an onset below 0.1, and the others prefer 0.3."""
    rng = np.random.default_rng(2)
    t = np.linspace(1, 7, 90)[:, None] + np.linspace(0, 6, 25)
    y = rng.uniform(1, 3, (90, 1)) * np.log(t - 0.3) + rng.normal(0, 0.02, t.shape)
    y[:30, 4], t[-1, 0] = np.nan, 0.1
    box, data = ({"a": 0, "t0": -4}, {"a": 10, "t0": 6.5}), {"t": t[::order], "y": y[::order]}
    for key in range(3):
        fits = ocfpa_fit(logarithm, *box, key, datasets=data, shared={"t0": True})
        assert (fits.success == (np.arange(90) >= 30)[::order]).all()


@pytest.mark.slow
def test_a_worse_descent_to_the_same_shared_bound_does_not_change_the_errors():
    y = np.sin(3 * T) + np.random.default_rng(0).normal(0, 0.05, (8, len(T)))

    def residuals(p, y):
        return jnp.sin(p[0] * T) + p[1] - y

    options, starts = {"datasets": y, "shared": [False, True]}, np.array([[3, 0.5], [9, 0.5]])
    first, last = (
        ocfpa_fit(residuals, [0.5, 0.1], [14, 1], 0, starts=2, x0=x0, **options)
        for x0 in (starts, starts[::-1])
    )
    assert "x[1] has no standard error in 8 of them: on a bound" in str(first)
    np.testing.assert_allclose(first.stderr, last.stderr, rtol=1e-6)
    np.testing.assert_allclose(first.aic, y.size * np.log(first.fun.sum() / y.size) + 2 * 9)


@pytest.mark.slow
def test_exact_data_on_a_large_offset_have_one_minimum():
    rng = np.random.default_rng(0)
    y = rng.uniform(1, 3, (50, 1)) * np.exp(-T / 2) + rng.uniform(1e6, 2e6, (50, 1))

    def residuals(p, y):
        return p[1] * jnp.exp(-T / p[0]) + p[2] - y

    fits = ocfpa_fit(
        residuals, [0.1, 0, 0], [9, 9, 3e6], 0, datasets=y, shared=[True, False, False]
    )
    assert (fits.status == Status.CONVERGED).all() and np.isfinite(fits.minima.fun[0]).sum() == 1
    np.testing.assert_allclose(fits.x[:, 0], 2, rtol=1e-6)


@pytest.mark.slow
def test_joint_fits_can_be_mapped():
    def frequency_of(data):
        return ocfpa_fit(wave, [0.1, -5], [14, 5], 0, datasets=data, shared=[True, False]).x[0, 0]

    truth, amplitude, y = map(np.array, zip(*(rare_waves(s, 9, 1) for s in range(2)), strict=True))
    found = jax.jit(jax.vmap(frequency_of))({"amplitude": amplitude, "y": y})
    np.testing.assert_allclose(found, truth, atol=0.01)
