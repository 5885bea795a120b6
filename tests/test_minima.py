"""A fit's search: its starts, its stopping rule, its list of minima, and Poisson counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from jocfpa import Status, black_box, ocfpa_fit, ocfpa_run
from jocfpa.inputs.linearity import interactions, linear_parameters
from tests.helpers import one_descent, slow

T = np.linspace(0, 4, 40)


def noise(shape, size=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, size, shape)


def peak(t, height, centre, width):
    return height * jnp.exp(-0.5 * ((t - centre) / width) ** 2)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda p: p[0] * jnp.exp(-p[1] * T) + p[2], [0, 2]),
        (lambda p: (p[0] * T + p[1]) / (1 + p[2] * T), [0, 1]),
        (lambda p: p[0] * p[1] * T + p[2], [0, 2]),
        (lambda p: jnp.dot(np.vander(T, 3), p), [0, 1, 2]),
        (lambda p: jnp.where(T > p[0], p[1], p[2]), [1, 2]),
        (lambda p: jax.jit(lambda a, b, c: a * jnp.sin(b * T) + c**2)(*p), [0]),
        (lambda p: jnp.abs(p[0]) + p[1].astype(int).astype(float) + p[2:].sum() * T, [2]),
    ],
)
def test_linear_parameters_are_found_and_never_invented(model, expected):
    linear = linear_parameters(interactions(jax.make_jaxpr(model)(np.ones(3)).jaxpr, 3))
    assert np.flatnonzero(linear).tolist() == expected
    hessian = jax.hessian(lambda p: jnp.sum(model(p)))(np.array([0.3, 0.7, 1.1]))
    assert not hessian[np.ix_(linear, linear)].any()


@pytest.mark.parametrize(("centre", "hump"), [(71.0, 30.0), (12.0, 60.0)])
def test_a_narrow_line_beside_a_broad_hump(centre, hump):
    t = np.linspace(0, 100, 300)
    y = peak(t, 5, centre, 0.5) + peak(t, 0.4, hump, 10) + noise(300, 0.1)
    fit = ocfpa_fit(lambda p: peak(t, *p[:3]) + p[3] - y, [0, 0, 0.1, -1], [10, 100, 30, 1], 0)
    assert fit.status == Status.CONVERGED
    assert fit.x[1] == pytest.approx(centre, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("true", [1.0, 359.5])
def test_an_angle_near_the_seam(true):
    angles = np.deg2rad(np.arange(0, 360, 10.0))
    data = np.cos(angles - np.deg2rad(true)) + noise((200, 36), 0.3)
    fits = ocfpa_run(
        lambda p, y: p[0] * jnp.cos(angles - jnp.deg2rad(p[1])) - y,
        [0, 0],
        [5, 360],
        0,
        fit=True,
        datasets=data,
    )
    np.testing.assert_allclose(
        fits.x[:, 1], np.angle(data @ np.exp(1j * angles), deg=True) % 360, atol=1e-3
    )


def two_wells(x):
    return jnp.append(3 * (x**2 - 1), noise(20, 1.0) + 0.01 * x)


def test_the_minima_are_listed_and_a_rival_is_named():
    fit = ocfpa_fit(two_wells, -3, 3, 0)
    wells = [
        optimize.minimize_scalar(lambda x: (two_wells(x) ** 2).sum(), (s, 1.1 * s)) for s in (1, -1)
    ]
    wells.sort(key=lambda well: well.fun)
    np.testing.assert_allclose(fit.minima.x, [wells[0].x, wells[1].x, np.nan, np.nan], rtol=1e-3)
    np.testing.assert_allclose(
        fit.minima.fun, [wells[0].fun, wells[1].fun, np.inf, np.inf], rtol=1e-4
    )
    assert (fit.minima.count[:2] > 0).all() and not fit.minima.count[2:].any()
    assert f"{fit.minima.count[0]} of {fit.nit} descents" in repr(fit)
    assert "cannot tell this minimum from another" in repr(fit)


@pytest.mark.parametrize(
    ("starts", "x0"), [(1, 0.7), slow(1, -0.7), (3, np.array([[0.7], [-0.7]]))]
)
def test_starts_makes_just_those_descents(starts, x0):
    lower = np.full(np.shape(x0)[1:], -3)
    fit = ocfpa_fit(lambda p: two_wells(p.sum()), lower, 3, 0, x0=x0, starts=starts)
    assert (fit.status, fit.success, fit.nit, fit.minima.count.sum()) == (
        Status.LOCAL_MINIMUM,
        True,
        starts,
        starts,
    )
    found = np.sign(fit.minima.x[fit.minima.count > 0])
    assert set(found.ravel().tolist()) == set(np.sign(np.ravel(x0)).tolist())
    assert np.isfinite(fit.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, black_box], ids=["jax", "black box"])
def test_any_budget_gives_an_answer_within_it(wrap):
    residuals, last = wrap(lambda p: p[0] + p[1] * T - (1 + 2 * T)), np.inf
    for budget in (1, 2, 10, 30):
        fit = ocfpa_fit(residuals, [-9, -9], 9, 0, x0=[1.1, 2.1], max_evals=budget)
        assert 0 < fit.nfev <= budget and fit.fun <= last and np.isfinite(fit.fun)
        last = fit.fun
        assert fit.success == (fit.fun < 1e-20)
    np.testing.assert_allclose(fit.x, [1, 2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("linear", [[True, True, True], [False, True, False], False])
def test_a_wrong_linear_mask_gives_the_right_answer(linear):
    y = 2 * np.exp(-T / 2) * np.cos(7 * T) + noise(40, 0.05)

    def fit(key):
        return ocfpa_fit(
            lambda p: p[0] * jnp.exp(-p[1] * T) * jnp.cos(p[2] * T) - y,
            [0, 0, 0],
            [9, 9, 20],
            key,
            linear=linear,
        )

    np.testing.assert_allclose([fit(key).x[2] for key in range(10)], 7, atol=0.05)


def test_poisson_counts_match_a_generalized_linear_model(lenient):
    sm = pytest.importorskip("statsmodels.api")
    design = np.c_[np.ones(40), T]
    counts = np.random.default_rng(1).poisson(np.exp(2 - 1.2 * T))
    assert (counts == 0).any()
    glm = sm.GLM(counts, design, sm.families.Poisson()).fit(tol=1e-13)
    fit = ocfpa_fit(
        lambda p, y: (jnp.exp(design @ p), y), [-9, -9], 9, 0, args=counts, loss="poisson"
    )
    assert fit.status == Status.CONVERGED and "Deviance" in repr(fit)
    np.testing.assert_allclose([fit.x, fit.stderr], [glm.params, glm.bse], rtol=1e-4)
    np.testing.assert_allclose(
        [fit.fun, fit.aic, fit.bic, fit.dof], [glm.deviance, glm.aic, glm.bic_llf, 38]
    )

    with pytest.raises(ValueError, match="must not be negative"):
        ocfpa_fit(
            lambda p, y: (jnp.exp(design @ p), y), [-9, -9], 9, 0, args=counts - 1, loss="poisson"
        )
    traced = jax.jit(
        lambda y: ocfpa_fit(
            lambda p, y: (jnp.exp(design @ p), y),
            [-9, -9],
            9,
            0,
            args=y,
            loss="poisson",
            **one_descent([0, 0]),
        )
    )
    assert traced(counts - 1).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_poisson_fits_take_zero_counts_and_zero_expectations():
    shape = np.array([0.0, 0.4, 1.1, 0.5])

    def fit(counts):
        return ocfpa_fit(
            lambda s, y: (s * shape, y),
            0,
            50,
            0,
            args=np.array(counts),
            loss="poisson",
            intervals=0.95,
            **one_descent(1.0),
        )

    some, none = fit([0.0, 3, 0, 5]), fit([0.0, 0, 0, 0])
    np.testing.assert_allclose([some.x, some.stderr], [4, 2**0.5], rtol=1e-5)
    assert none.at_bound and none.x == 0
    assert none.intervals.upper == pytest.approx(stats.chi2.ppf(0.95, 1) / 4, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("bend", [0.02, 0.2])
def test_a_fit_that_runs_away_has_no_finite_error(bend):
    y = T + bend * T**2 + noise(40, 0.02)
    fit = ocfpa_fit(lambda p: p[0] * (1 - jnp.exp(-T / p[1])) - y, 0, [np.inf] * 2, 0, x0=[1, 1])
    # The best curve is the limit of the model, a straight line through the origin.
    slope = T @ y / (T @ T)
    assert fit.x[0] / fit.x[1] == pytest.approx(slope, rel=0.02) and fit.x[1] > 1e3
    assert fit.fun <= 1.001 * ((slope * T - y) ** 2).sum()
    assert (fit.stderr == np.inf).all() and "do not determine" in repr(fit)


@pytest.mark.slow
def test_a_black_box_ode_of_six_parameters_takes_few_calls():
    t, truth = np.linspace(0, 12, 30), np.array([1.1, 0.35, 0.12, 0.6, 4.0, 0.4])
    calls = []

    def states(p):
        def change(y, _):
            return (
                -p[0] * y[0],
                p[0] * y[0] - (p[1] + p[3]) * y[1] + p[2] * y[2],
                p[1] * y[1] - p[2] * y[2],
            )

        return integrate.odeint(change, [p[4], p[5], 0], t, rtol=1e-10, atol=1e-12).T

    y = states(truth) + noise((3, 30), 0.03)
    fit = ocfpa_fit(
        black_box(lambda p: calls.append(0) or states(p) - y), [0.01] * 6, [5] * 4 + [10] * 2, 0
    )
    assert fit.status == Status.CONVERGED and len(calls) == fit.nfev + 1 <= 1000
    assert (np.abs(fit.x - truth) < 4 * fit.stderr).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "`starts` must be at least 1"),
        ({"max_evals": 0}, "`max_evals` must be at least 1"),
        ({"linear": [True]}, "`linear` has shape"),
        ({"loss": "poisson"}, "must return a pair"),
        ({"lower": np.zeros(40_000)}, "would not fit in memory"),
    ],
)
def test_a_mistake_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ocfpa_fit(jnp.sin, **{"lower": [0, 0], "upper": 1, "key": 0} | options)
