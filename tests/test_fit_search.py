"""Fits that have fooled a search: each gets the right answer, or does not claim to have it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, stats

from jocfpa import Status, black_box, ocfpa_fit, ocfpa_run
from tests.helpers import one_descent, slow

T = np.linspace(0, 4, 40)


def noise(shape, size, seed=0):
    return np.random.default_rng(seed).normal(0, size, shape)


def peak(t, height, centre, width):
    return height * jnp.exp(-0.5 * ((t - centre) / width) ** 2)


def ripples(p, y):
    return p[0] * jnp.sin(p[1] * T) - y


def fit_of_ripples(y, key=0, **options):
    return ocfpa_fit(ripples, [0, 1], [5, 25], key, args=y, **options)


# The sample and the stopping rule


def test_the_sample_depends_on_the_key():
    ends = {float(fit_of_ripples(noise(40, 1), key, max_evals=60).x[1]) for key in range(6)}
    assert len(ends) > 1


@pytest.mark.slow
@pytest.mark.parametrize("centre", [70, 15])
def test_poor_starts_take_nothing_from_the_search(centre):
    t = np.linspace(0, 100, 300)
    data = 5 * np.exp(-t / 40) + np.asarray(peak(t, 0.12, centre, 3)) + noise((40, 300), 0.1)

    def residuals(p, y):
        return p[0] * jnp.exp(-t / p[1]) + peak(t, p[2], p[3], 3) - y

    call = residuals, [0, 1, 0, 0], [10, 200, 2, 100], 0
    started = ocfpa_fit(*call, datasets=data, x0=np.array([[5, 40, 0.1, 40], [4, 30, 0.2, 41]]))
    assert (started.fun > 1.001 * ocfpa_fit(*call, datasets=data).fun).sum() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [0.3164994, 2.71])
def test_a_period_search_never_converges_on_another_period(frequency):
    t = np.sort(np.random.default_rng(1).uniform(0, 1500, 150))
    y = 12 + 0.3 * np.sin(2 * np.pi * frequency * t + 1) + noise(150, 0.05)

    def fit(key):
        return ocfpa_fit(
            lambda p, y: p[0] + p[1] * jnp.sin(2 * np.pi * p[2] * t + p[3]) - y,
            [0, 0, 0.01, -np.pi],
            [30, 5, 10, np.pi],
            key,
            args=y,
        )

    fits = jax.vmap(fit)(np.arange(8))
    converged = np.asarray(fits.status == Status.CONVERGED)
    assert converged.any() and np.allclose(fits.x[converged, 2], frequency, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "poisson", "cauchy"])
def test_a_narrow_line_is_found_under_each_loss(loss):
    rng, t = np.random.default_rng(4), np.linspace(0, 10, 100)
    centres = rng.uniform(1, 9, 200)
    counts = rng.poisson(1e4 + peak(t[None], 500, centres[:, None], 0.1)).astype(float)

    def residuals(p, y):
        mean = p[0] + peak(t, *p[1:])
        return (mean, y) if loss == "poisson" else (mean - y) / jnp.sqrt(y)

    options = {"loss": loss, "f_scale": 1.0 if loss == "cauchy" else None, "datasets": counts}
    fits = ocfpa_fit(residuals, [5e3, 0, 0, 0.05], [2e4, 5e3, 10, 3], 0, **options)
    assert ((fits.status == Status.CONVERGED) & (abs(fits.x[:, 2] - centres) > 0.2)).sum() <= 2


def test_unseen_is_the_share_of_descents_that_were_alone_in_their_minimum():
    fit = fit_of_ripples(noise(40, 1))
    assert fit.status == Status.CONVERGED and fit.minima.unseen <= 0.02
    assert fit.minima.count.sum() >= 49
    short = fit_of_ripples(noise(40, 1), max_evals=150)
    assert short.status == Status.BUDGET_USED and short.minima.unseen > 0.2


def test_a_clean_signal_takes_few_descents():
    fit = fit_of_ripples(2 * np.sin(9 * T) + noise(40, 0.05))
    assert fit.status == Status.CONVERGED and fit.x[1] == pytest.approx(9, abs=0.01)
    assert fit.nit < 49


@pytest.mark.slow
def test_a_blank_spot_costs_a_limited_multiple_of_a_bright_one():
    row, column = np.divmod(np.arange(49.0), 7)

    def spot(p):
        return peak(row, p[0], p[1], p[3]) * peak(column, 1, p[2], p[3]) + p[4]

    means = np.stack([spot([height, 3, 3, 1.1, 10]) for height in [500] * 20 + [0] * 20])
    counts = np.random.default_rng(0).poisson(means).astype(float)
    box = [0, 0, 0, 0.3, 0], [2000, 6, 6, 4, 200]
    fits = ocfpa_fit(lambda p, y: (spot(p), y), *box, 0, datasets=counts, loss="poisson")
    assert np.median(fits.nfev[20:]) < 200 * np.median(fits.nfev[:20])


@pytest.mark.parametrize("degree", [1, slow(4)])
def test_a_linear_model_takes_two_descents(degree):
    basis, y = np.vander(T, degree + 1), 1 + 2 * T + noise(40, 0.05)
    fit = ocfpa_fit(lambda p: jnp.dot(basis, p) - y, [-9] * (degree + 1), 9, 0)
    assert (fit.status, fit.nit, fit.minima.unseen) == (Status.CONVERGED, 2, 0)
    np.testing.assert_allclose(fit.x, np.polyfit(T, y, degree), atol=1e-6)


@pytest.mark.slow
def test_any_number_of_linear_parameters_is_solved_for():
    t = np.linspace(-1, 1, 200)
    y = 3 + 2 * t + np.sin(np.linspace(30, 190, 20)[:, None] * t + 1) + noise((20, 200), 0.1)

    def evaluations(count):
        basis = np.polynomial.legendre.legvander(t, count - 3)

        def residuals(p, y):
            return jnp.dot(basis, p[3:]) + p[1] * jnp.sin(p[0] * t) + p[2] * jnp.cos(p[0] * t) - y

        fits = ocfpa_fit(residuals, [20] + [-50] * count, [200] + [50] * count, 0, datasets=y)
        return np.median(fits.nfev)

    assert evaluations(18) <= 2 * evaluations(8)


def test_a_linear_model_is_searched_beyond_a_start_on_a_plateau():
    y = 3 * T + 2 + noise(40, 0.1)
    options = {"x0": [1e-16, 0], "log_scale": [True, False]}
    fit = ocfpa_fit(lambda p: p[0] * T + p[1] - y, [1e-30, -100], [1e3, 100], 0, **options)
    np.testing.assert_allclose(fit.x, np.polyfit(T, y, 1), rtol=1e-6)


@pytest.mark.slow
def test_a_linear_model_with_many_active_bounds_matches_nnls():
    rng, decays = np.random.default_rng(7), np.exp(-np.outer(2.5 * T, np.geomspace(0.05, 10, 12)))
    data = (rng.random((40, 12)) * (rng.random((40, 12)) < 0.3)) @ decays.T + noise((40, 40), 3e-3)
    call = lambda p, y: jnp.dot(decays, p) - y, np.zeros(12), 10, 0
    fits = ocfpa_fit(*call, datasets=data, max_evals=3000)
    least = np.array([optimize.nnls(decays, y, maxiter=10_000)[1] ** 2 for y in data])
    converged = np.asarray(fits.status == Status.CONVERGED)
    assert converged.sum() >= 30
    np.testing.assert_allclose(fits.fun[converged], least[converged], rtol=1e-3)


@pytest.mark.slow
def test_a_line_is_found_beside_a_hump_in_data_without_order():
    t = np.random.default_rng(2).permutation(np.linspace(0, 10, 200))
    centres = t[t > 6][:60]
    data = np.stack([peak(t, 6.5, c, 0.03) + peak(t, 1, 3, 0.8) for c in centres])
    call = lambda p, y: peak(t, *p[:3]) + p[3] - y, [0, 0, 0.01, -5], [50, 10, 3, 5], 0
    fits = ocfpa_fit(*call, datasets=data + noise(data.shape, 0.3))
    assert ((fits.status == Status.CONVERGED) & (abs(fits.x[:, 1] - centres) > 0.1)).sum() <= 1


@pytest.mark.slow
def test_a_fit_with_starts_goes_on_to_more_starts_or_to_a_search():
    y = np.sin(9 * T) + noise(40, 0.1)
    first = fit_of_ripples(y, x0=np.array([[1, 2.0], [1, 3.0]]), starts=2)
    assert first.x[1] < 5 and fit_of_ripples(y, state=first.state, starts=30).nit == 30
    searched = fit_of_ripples(y, state=first.state)
    assert searched.status == Status.CONVERGED and searched.x[1] == pytest.approx(9, abs=0.05)


# The list of minima


@pytest.mark.slow
def test_a_likelihood_with_one_minimum_lists_one():
    def terms(p, waits):
        return (waits / p[1]) ** p[0] - jnp.log(p[0] / p[1]) - (p[0] - 1) * jnp.log(waits / p[1])

    data = 40 * np.random.default_rng(1).weibull(1.7, (30, 300))
    fits = ocfpa_fit(terms, [0.1, 0.1], [20, 1000], 0, datasets=data, loss="likelihood")
    assert (fits.status == Status.CONVERGED).all() and (fits.minima.fun[:, 1] == np.inf).all()


@pytest.mark.parametrize("ordered", [False, slow(True)])
def test_peaks_that_swap_places_are_one_minimum(ordered):
    def two(p):
        return peak(T, p[0], p[1], 0.3) + peak(T, p[2], p[3], 0.3)

    y = two([2, 1, 3, 2.5]) + noise(40, 0.03)
    order = (lambda p: p[1] - p[3]) if ordered else None
    fit = ocfpa_fit(lambda p: two(p) - y, [0] * 4, [9, 4] * 2, 0, constraints=order)
    assert fit.status == Status.CONVERGED and fit.minima.fun[1] > 2 * fit.fun
    assert "cannot tell" not in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [7, 3])
def test_a_minimum_with_an_integer_is_listed_once(shape):
    draws = np.random.default_rng(1).negative_binomial(shape, 0.35, 3000)
    k, often = (array.astype(float) for array in np.unique(draws, return_counts=True))

    def terms(p):
        ways = gammaln(k + p[0]) - gammaln(p[0]) - gammaln(k + 1)
        return -often * (ways + p[0] * jnp.log(p[1]) + k * jnp.log1p(-p[1]))

    fit = ocfpa_fit(terms, [1, 0], [60, 1], 0, loss="likelihood", integer=[True, False])
    assert fit.x[0] == shape and (fit.minima.x[:, 0] == shape).sum() == 1


def test_a_rival_minimum_shows_in_the_table():
    pytest.importorskip("pandas")
    # The sign of x shows only in the second residual, which the second data set leaves in doubt.
    data = np.stack([np.append(target, noise(20, 0.1)) for target in (1.0, 0.0)])

    def residuals(x, y):
        return jnp.concatenate([jnp.stack([3 * (x**2 - 1), y[0] * (x - 1) + 0.01 * x]), y[1:]])

    fits = ocfpa_fit(residuals, -3, 3, 0, datasets=data)
    assert fits.to_frame()["ambiguous"].tolist() == [False, True]
    assert "In 1 of 2 fits, the data cannot rule out" in repr(fits)


# Descents


@pytest.mark.parametrize(("answer", "x0"), [(1e16, 1.0), (-1e12, 1e-3), (5.0, 1e-14)])
def test_a_descent_goes_far_beyond_the_size_of_its_start(answer, x0):
    fit = ocfpa_fit(
        lambda p, y: (p - y) * (1 + T), -np.inf, np.inf, 0, args=answer, x0=x0, starts=1
    )
    assert fit.success and fit.x == pytest.approx(answer, rel=1e-6)


@pytest.mark.parametrize("x0", [1e-8, 1e-20])
def test_a_tiny_start_moves_in_float32(x0, float32):
    t, box = T.astype(np.float32), np.float32([0, 10])
    fit = ocfpa_fit(lambda p: p * t - 2 * t + 0.05, *box, 0, **one_descent(np.float32(x0)))
    assert fit.success and fit.x == pytest.approx(2, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("largest", [1e40, 1e15])
def test_a_prefactor_may_have_a_huge_range(largest):
    energy = np.arange(379.0, 447)
    data = 1e9 * (energy - 300) ** -2.0 + 1e4 * np.random.default_rng(0).random((10, 68))
    data *= 1 if largest == 1e40 else 1e-15

    def least(y):
        def squares(power):
            shape = (energy / 400) ** -power
            return ((shape * (shape @ y) / (shape @ shape) - y) ** 2).sum()

        return optimize.minimize_scalar(squares, bounds=(0, 15), options={"xatol": 1e-10}).fun

    fits = ocfpa_fit(lambda p, y: p[0] * energy ** -p[1] - y, 0, [largest, 15], 0, datasets=data)
    np.testing.assert_allclose(fits.fun, [least(y) for y in data], rtol=1e-6)


@pytest.mark.slow
def test_a_small_network_does_not_leap_to_infinity():
    t, good = np.linspace(-2, 2, 80), 0
    for seed in range(10, 18):
        y, first = np.exp(-(t**2)) + 0.3 * t + noise(80, 0.03, seed), noise((3, 5), 1, seed)

        def residuals(p, y):
            return jax.nn.sigmoid(jnp.outer(t, p[0]) + p[1][None]) @ p[2] - y

        fit = ocfpa_fit(residuals, -np.inf, np.inf, 0, args=y, **one_descent(first))
        good += bool(fit.fun < 0.15)
    assert good >= 7


def test_a_descent_that_cannot_converge_is_no_success():
    def residuals(p):  # it fails beyond a diagonal, which no single variable can follow
        return jnp.where(p.sum() > 1, jnp.nan, jnp.append(p - np.array([3.0, 1]), 0.1))

    fit = ocfpa_fit(residuals, [-5, -5], 5, 0, **one_descent([0.0, 0.0]))
    assert (fit.status, fit.success) == (Status.STALLED, False)


# Errors


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 4])
def test_a_likelihood_may_be_best_at_the_edge_of_its_support(seed):
    x = 5 * (1 + np.random.default_rng(seed).pareto(2.5, 200))
    shape = len(x) / np.log(x / x.min()).sum()

    def terms(p, x):
        return -jax.scipy.stats.pareto.logpdf(x, p[0], scale=p[1])

    fit = ocfpa_fit(terms, [0.01, 0.01], [50, 100], 0, args=x, loss="likelihood")
    assert fit.status == Status.CONVERGED and np.isnan(fit.stderr[1])
    np.testing.assert_allclose([*fit.x, fit.stderr[0]], [shape, x.min(), shape / 200**0.5], 1e-3)


@pytest.mark.slow
def test_a_kink_is_noticed_however_it_is_written():
    x = stats.laplace.rvs(size=201, random_state=0)

    def error(absolute):
        options = {"loss": "likelihood"} | one_descent(0.3)
        return ocfpa_fit(lambda m: absolute(x - m), -5, 5, 0, **options).stderr

    by_minimum = error(lambda r: -jnp.stack([r, -r]).min(axis=0))
    assert by_minimum == pytest.approx(error(jnp.abs))
    assert by_minimum == pytest.approx(201**-0.5, rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [5865.25, 20_000])
def test_a_model_that_rounds_to_float32_gives_no_wrong_errors(offset):
    energy = (offset + 0.5 * np.arange(120)).astype(np.float32)

    def line(e, height, centre, width):
        return float(height) / (1 + ((e - float(centre)) / float(width)) ** 2)

    true = [6000, offset + 33, 1.9]
    y = line(energy.astype(float), *true) + noise(120, 30)
    errors = np.diag(optimize.curve_fit(line, energy.astype(float), y, true)[1]) ** 0.5
    box = [0, offset, 0.01], [1e6, offset + 60, 50]
    fit = ocfpa_fit(black_box(lambda p: line(energy, *p) - y), *box, 0, **one_descent(true))
    assert (np.isnan(fit.stderr) | (abs(fit.stderr / errors - 1) < 0.25)).all()


@pytest.mark.slow
def test_a_fit_that_starts_at_its_target_still_has_errors_in_a_run():
    y = 2 * np.exp(-T / 2) + noise(40, 0.05)
    call = lambda p: p[0] * jnp.exp(-p[1] * T) - y, [0, 0], 9, 0
    options = {"loss": "huber", "f_scale": 0.1, "target": 1.0} | one_descent([2, 0.5])
    errors = ocfpa_fit(*call, **options).stderr
    assert np.isfinite(errors).all()
    np.testing.assert_allclose(ocfpa_run(*call, fit=True, **options).stderr, errors, rtol=1e-3)
