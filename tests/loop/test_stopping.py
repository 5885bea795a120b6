"""``tol``, and the other ends of a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import AskTell, Status, ocfpa_solve
from tests.helpers import CENTRE, LOWER, UPPER, bowl, slow

BUDGET = 10**6


def moved(x, scale, offset):
    return scale * bowl(x) + offset


@pytest.mark.parametrize("method", ["ocfpa", "adaptive"])
def test_tol_stops_at_the_optimum_whatever_the_scale_and_offset(method):
    def solve(scale, offset, tol):
        options = {"args": (scale, offset), "method": method, "max_evals": BUDGET, "tol": tol}
        return ocfpa_solve(moved, LOWER, UPPER, 1, **options)

    lanes = np.array([[1, 0, 1e-8], [2.0**-60, 0, 1e-8], [1, 1e3, 1e-8], [1, 0, 1e-2]])
    result = jax.vmap(solve)(*lanes.T)
    assert (result.status == Status.CONVERGED).all()
    assert result.success.all()
    np.testing.assert_allclose(result.x[:3], np.tile(CENTRE, (3, 1)), atol=1e-3)
    nfev = np.asarray(result.nfev)
    assert nfev[3] <= nfev[0] == nfev[1] < BUDGET / 20
    assert 0.5 < nfev[2] / nfev[0] < 2


def test_ask_tell_stops_too():
    opt = AskTell(LOWER, UPPER, 0, method="fpa", tol=1e-4, max_evals=BUDGET)
    while not opt.done:
        opt.tell(((opt.ask() - CENTRE) ** 2).sum(axis=1))
    assert (opt.result.status, opt.result.fun < 1e-2) == (Status.CONVERGED, True)


@pytest.mark.parametrize("options", [{}, slow({"method": "adaptive", "polish": True})], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinitely_good_value_is_no_success(options, sign):
    def fun(x, sign):
        return sign * jnp.log(jnp.maximum(x, 0)).sum()

    result = ocfpa_solve(fun, [-1, 1], 9, 0, args=float(sign), maximize=sign < 0, **options)
    assert (result.status, result.success, result.fun) == (Status.UNBOUNDED, False, -sign * np.inf)
    assert result.x[0] <= 0
    assert result.nfev < 2000


def test_ask_tell_ends_on_an_infinitely_good_value():
    opt = AskTell(LOWER, UPPER, 0)
    opt.tell([-np.inf, *opt.ask()[1:, 0]])
    assert (opt.done, opt.result.status, opt.result.success) == (True, Status.UNBOUNDED, False)


def test_a_pause_falls_inside_the_polish():
    for pause_at in (4300, 4301, 4950):
        options = {"method": "fpa", "polish": True, "max_evals": 5000, "pause_at": pause_at}
        assert ocfpa_solve(bowl, LOWER, UPPER, 0, **options).nfev == pause_at


@pytest.mark.slow
def test_tol_stops_on_a_convex_problem_with_an_equality():
    factors = np.random.default_rng(3).normal(size=(20, 5))
    risk = factors @ factors.T + np.eye(20)
    options = {"method": "adaptive", "equalities": lambda w: w.sum() - 2, "tol": 1e-8}
    result = ocfpa_solve(lambda w: w @ risk @ w, np.full(20, -1), 1, 0, **options)
    assert result.status == Status.CONVERGED and result.nfev < 40_000
    assert result.fun == pytest.approx(4 / np.linalg.inv(risk).sum(), rel=1e-3)


def seeds(count, *call, **options):
    return jax.vmap(lambda key: ocfpa_solve(*call, key, **options))(jnp.arange(count))


@pytest.mark.parametrize("method", [slow("ocfpa"), "adaptive"])
def test_a_plateau_is_no_minimum(method):
    def fails_mostly(x, failed):  # with two constants, a search can step down from one to the other
        distance = jnp.sum((x - 1) ** 2)
        return jnp.where(distance < 1, distance, jnp.where(x[0] < 0, 2 * failed, failed))

    options = {"args": 50.0, "method": method, "tol": 1e-6, "max_evals": 20_000}
    result = seeds(12, fails_mostly, [-5] * 5, 5, **options)
    assert (result.fun[result.status == Status.CONVERGED] < 1e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "ocfpa", "adaptive"])
def test_the_floor_of_a_valley_in_a_wide_box_is_no_minimum(method):
    def valley(x):
        return 30 * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2

    def solve(upper):
        return seeds(8, valley, [-300, -300], upper, method=method, tol=1e-8)

    result = jax.vmap(solve)(jnp.array([10, 1e6, 1e12, 1e20]))
    claims = result.status == Status.CONVERGED
    assert (result.fun[1:][claims[1:]] <= 1).all()
    assert claims[0].any() or method == "ocfpa"


@pytest.mark.parametrize("start", [1 + 1e-9, np.nan])
def test_a_traced_start_outside_the_box_gives_no_answer(start):
    def solve(x0):
        return ocfpa_solve(jnp.sum, [0, 0], 1, 0, x0=x0, method="fpa", max_evals=100)

    result = jax.jit(solve)(jnp.array([start, 0.5]))
    assert result.status == Status.INVALID_INPUT
    assert np.isnan(result.x).all() and np.isnan(result.fun)
