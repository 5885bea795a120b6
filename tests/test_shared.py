"""Fits with shared parameters, beside one dense fit of them all."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jocfpa import Status, band, ocfpa_fit, ocfpa_run

T = np.linspace(0, 8, 30)
BOX = [0, -5, 0.05], [50, 5, 20]
SHARED = [False, False, True]


def decay(p, xp=jnp):
    return p[0] * xp.exp(-T / p[2]) + p[1]


def curves(count):
    rng = np.random.default_rng(0)
    own = rng.uniform([5, 1], [20, 3], (count, 2))
    return np.array([decay([*p, 2.0], np) for p in own]) + rng.normal(0, 0.2, (count, len(T)))


def joined(x):
    return np.r_[np.ravel(x[:, :2]), x[0, 2]]


def rows_of(v):
    return np.c_[v[:-1].reshape(-1, 2), np.full(len(v) // 2, v[-1])]


def dense(data, x, **options):
    def residuals(v):
        return np.ravel([decay(p, np) for p in rows_of(v)] - data)

    found = optimize.least_squares(residuals, joined(x) * 1.02, ftol=1e-14, xtol=1e-14, **options)
    variance = 2 * found.cost / (data.size - len(found.x))
    return found, variance * np.linalg.inv(found.jac.T @ found.jac)


def fit(data, **options):
    return ocfpa_fit(lambda p, y: decay(p) - y, *BOX, 0, datasets=data, shared=SHARED, **options)


def weighted_fit(data, weights):
    return ocfpa_fit(
        lambda p, d: (decay(p) - d[0]) * d[1], *BOX, 0, datasets=(data, weights), shared=SHARED
    )


def test_it_matches_a_dense_fit_and_a_bad_row_spoils_no_other():
    data = curves(21)
    data[[0, 7]] = np.nan
    fits, good = weighted_fit(data, np.ones_like(data)), ~np.isnan(data[:, 0])
    found, covariance = dense(data[good], fits.x[good])
    assert (np.array(fits.status) == np.where(good, Status.CONVERGED, Status.NO_FINITE_VALUE)).all()
    np.testing.assert_allclose(fits.x[good], rows_of(found.x), rtol=1e-6)
    np.testing.assert_allclose(
        fits.covariance[1], covariance[np.ix_([0, 1, -1], [0, 1, -1])], rtol=1e-4
    )
    np.testing.assert_allclose(fits.stderr[good], rows_of(np.diag(covariance) ** 0.5), rtol=1e-4)
    np.testing.assert_allclose(
        fits.fun[good], (found.fun.reshape(19, -1) ** 2).sum(axis=1), rtol=1e-5
    )
    assert (fits.dof == 19 * 28 - 1).all() and np.isnan(fits.x[~good, :2]).all()
    assert "2 of 21 data sets have no finite sum, and are left out." in str(fits)
    assert f"Sum of squares {fits.fun[good].sum():.8g} in all. Degrees of freedom: 531" in str(fits)
    lower, upper = band(lambda p: p[2], fits)
    np.testing.assert_allclose((upper - lower)[good], 2 * 1.9645 * fits.stderr[good, 2], rtol=1e-3)


def test_more_curves_than_one_block_match_a_dense_fit():
    data = curves(70)
    fits = fit(data)
    found, covariance = dense(data, fits.x)
    assert (fits.status == Status.CONVERGED).all() and "left out" not in str(fits)
    np.testing.assert_allclose(fits.x, rows_of(found.x), rtol=1e-6)
    np.testing.assert_allclose(fits.stderr, rows_of(np.diag(covariance) ** 0.5), rtol=1e-4)


@pytest.mark.parametrize("budget", [1, 2, 5, 12])
def test_a_short_budget_is_kept_and_does_not_blame_the_data(budget):
    fits = fit(curves(70), max_evals=budget)
    assert (fits.status == Status.BUDGET_USED).all() and fits.nfev.max() <= budget


@pytest.mark.slow
def test_known_noise_gives_criteria_from_chi_squared():
    data = curves(5)
    fits = ocfpa_fit(
        lambda p, y: (decay(p) - y) / 0.2,
        *BOX,
        0,
        datasets=data,
        shared=SHARED,
        absolute_sigma=True,
    )
    np.testing.assert_allclose(fits.aic, fits.fun.sum() + 2 * 11)
    np.testing.assert_allclose(fits.bic, fits.fun.sum() + 11 * np.log(data.size))


@pytest.mark.slow
def test_float32_resolves_what_many_curves_determine():
    data, times = curves(20_000), np.float32(T)
    rough = ocfpa_fit(
        lambda p, y: p[0] * jnp.exp(-times / p[2]) + p[1] - y,
        *np.float32(BOX),
        0,
        datasets=np.float32(data),
        shared=SHARED,
    )

    def squares(lifetime):
        return np.linalg.lstsq(np.c_[np.exp(-T / lifetime), np.ones(len(T))], data.T)[1].sum()

    exact = optimize.minimize_scalar(squares, (1.9, 2.1)).x
    assert rough.x.dtype == np.float32 and (rough.status == Status.CONVERGED).all()
    assert abs(float(rough.x[0, 2]) - exact) < 0.2 * float(rough.stderr[0, 2]) < 1e-4


def test_a_row_that_does_not_determine_its_own_parameters_is_flagged():
    data, weights = curves(21), np.ones((21, len(T)))
    weights[2, 1:] = 0
    fits, others = weighted_fit(data, weights), np.arange(21) != 2
    assert not np.isfinite(fits.stderr[2, :2]).any()
    np.testing.assert_allclose(
        fits.stderr[others],
        rows_of(np.diag(dense(data[others], fits.x[others])[1]) ** 0.5),
        rtol=1e-3,
    )


@pytest.mark.slow
def test_profile_intervals_a_log_scale_and_one_start():
    data = curves(4)
    fits = fit(data, intervals=0.95, log_scale=SHARED, starts=1, x0=[10, 0, 5])
    assert (fits.status == Status.LOCAL_MINIMUM).all() and np.isnan(
        fits.intervals.upper[:, :2]
    ).all()

    assert f"x[2] has the 95% interval {fits.intervals.lower[0, 2]:.7g} to" in str(fits)

    def squares(lifetime):
        return np.linalg.lstsq(np.c_[np.exp(-T / lifetime), np.ones(len(T))], data.T)[1].sum()

    for end in (fits.intervals.lower[0, 2], fits.intervals.upper[0, 2]):
        rise = (squares(float(end)) / fits.fun.sum() - 1) * fits.dof[0]
        assert rise**0.5 == pytest.approx(
            1.9816, rel=2e-3
        )  # Student's t for 111 degrees of freedom


@pytest.mark.slow
def test_a_robust_loss_matches_least_squares():
    data = curves(4)
    data[:, 5] += 9
    fits = fit(data, loss="soft_l1", f_scale=0.3)
    np.testing.assert_allclose(
        fits.x, rows_of(dense(data, fits.x, loss="soft_l1", f_scale=0.3)[0].x), rtol=1e-4
    )

    # Huber's covariance, for the influence ψ(z) = z / √(1 + z²) of all residuals together.
    def scaled(v):
        return np.ravel([decay(p, np) for p in rows_of(v)] - data) / 0.3

    v = joined(fits.x)
    z, jacobian = scaled(v), optimize.approx_fprime(v, scaled)
    influence, slope = z / np.sqrt(1 + z**2), (1 + z**2) ** -1.5
    correction = 1 + len(v) / len(z) * slope.var() / slope.mean() ** 2
    noise = correction * np.sqrt(influence @ influence / (len(z) - len(v))) / slope.mean()
    errors = noise * np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5
    np.testing.assert_allclose(fits.stderr, rows_of(errors), rtol=1e-3)


@pytest.mark.slow
def test_poisson_counts_in_a_masked_cube():
    counts = np.random.default_rng(0).poisson(curves(6).clip(0)).reshape(2, 3, -1)
    where = np.arange(6).reshape(2, 3) != 4
    fits = ocfpa_run(
        lambda p, y: (decay(p), y),
        [0, 0, 0.05],
        BOX[1],
        0,
        fit=True,
        loss="poisson",
        datasets=counts,
        core_dims=1,
        where=where,
        shared=SHARED,
    )
    assert (fits.status == np.where(where, Status.CONVERGED, Status.SKIPPED)).all()

    def expected(v):
        return jnp.ravel(jax.vmap(lambda own: decay(jnp.append(own, v[-1])))(v[:-1].reshape(-1, 2)))

    v = joined(fits.x[where])
    jacobian, means = np.asarray(jax.jacfwd(expected)(v)), np.asarray(expected(v))
    errors = np.diag(np.linalg.inv(jacobian.T @ (jacobian / means[:, None]))) ** 0.5
    np.testing.assert_allclose(
        errors * (jacobian.T @ (1 - counts[where].ravel() / means)), 0, atol=1e-3
    )
    np.testing.assert_allclose(fits.stderr[where], rows_of(errors), rtol=1e-3)


@pytest.mark.slow
def test_theophylline_has_a_solution_in_each_box(data):
    def residuals(p, rows):
        shape = jnp.exp(-p["ke"] * rows["Time"]) - jnp.exp(-p["ka"] * rows["Time"])
        return rows["Dose"] * p["ka"] / (p["V"] * (p["ka"] - p["ke"])) * shape - rows["conc"]

    def solution(least_ka, most_ke):
        box = {"ka": least_ka, "ke": 0.001, "V": 0.01}, {"ka": 20, "ke": most_ke, "V": 10}
        subjects = pd.read_csv(data / "groups" / "Theoph.csv").groupby("Subject")
        fits = ocfpa_fit(residuals, *box, 0, datasets=subjects, shared={"ka": True})
        assert (fits.status == Status.CONVERGED).all()
        return fits.fun.sum(), fits.x["ka"][0], fits.stderr["ka"][0]

    np.testing.assert_allclose(solution(0.5, 0.4), [112.25, 1.529, 0.125], rtol=3e-3)
    np.testing.assert_allclose(solution(0.01, 5)[:2], [61.892, 0.0914], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"datasets": None}, "give those too"),
        ({"shared": False}, "marks no parameter"),
        ({"loss": "likelihood"}, 'does not take `loss="likelihood"`'),
        ({"constraints": lambda p, y: p[0]}, "does not take `constraints`"),
        ({"x0": np.ones((2, 3))}, "With `shared`, all begin alike"),
        ({"seeds": 2}, "does not take `seeds`"),
        ({"devices": 1}, "does not take `devices`"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        ocfpa_run(
            lambda p, y: decay(p) - y,
            *BOX,
            0,
            fit=True,
            **{"datasets": curves(2), "shared": SHARED} | options,
        )


@pytest.mark.parametrize("names", ["rate", ["rate"], {"rate"}])
def test_names_in_place_of_booleans_are_explained(names):
    with pytest.raises(TypeError, match=r'write it as {"name": True}'):
        ocfpa_fit(lambda p, y: p["rate"] - y, 0, {"rate": 1}, 0, datasets=curves(2), shared=names)
