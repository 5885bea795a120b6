"""Constraints, integers and log scales."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp
from scipy.stats import chisquare

from jocfpa import OCFPA, AskTell, Status, ocfpa_solve
from tests.helpers import LOWER, UPPER, Spy, bowl, slow

methods = pytest.mark.parametrize("method", [slow("ocfpa"), "adaptive"])


@methods
def test_constraints_under_jit_and_vmap(method):
    def solve(radius):
        return ocfpa_solve(
            lambda x, r: 1e9 * jnp.where(x[0] > 4, jnp.nan, x.sum()),
            [-5, -5],
            5,
            0,
            args=radius,
            constraints=lambda x, r: [jnp.linalg.norm(x) - r, jnp.where(x[1] > 4, jnp.nan, -1.0)],
            method=method,
            history=4,
        )

    result = jax.jit(jax.vmap(solve))(jnp.array([2.0, 0.01, -1.0]))
    np.testing.assert_allclose(result.fun[:2], -1e9 * np.sqrt(2) * np.array([2, 0.01]), rtol=1e-3)
    assert result.success.tolist() == [True, True, False]
    np.testing.assert_allclose(result.violation, [0, 0, 1], rtol=1e-6)
    assert result.status[2] == Status.INFEASIBLE
    np.testing.assert_allclose(result.x[2], 0, atol=1e-6)  # the least violating point
    assert (result.history[2] == np.inf).all()


@pytest.mark.parametrize("method", ["ocfpa", slow("adaptive")])
def test_equalities_hold_to_their_tolerance(method):
    def solve(tolerance):
        options = {"equalities": lambda x: x @ x - 1, "equality_tol": tolerance, "method": method}
        return ocfpa_solve(jnp.sum, [-2, -2, -2], 2, 0, **options)

    for tolerance in (1e-4, 0.1):
        warning = pytest.warns(UserWarning, match='method="adaptive"')
        with warning if method == "ocfpa" else contextlib.nullcontext():
            result = solve(tolerance)
        assert result.success
        assert abs(result.x @ result.x - 1) <= tolerance * (1 + 1e-9)
        if method == "adaptive" or tolerance == 0.1:
            assert result.fun == pytest.approx(-np.sqrt(3 * (1 + tolerance)), rel=1e-3)


AXES = np.array([1, 2, 5, 0.5, 9.0])


@pytest.mark.slow
@pytest.mark.parametrize("polish", [False, True])
def test_an_ellipsoids_surface_with_redundant_constraints_of_any_scale(polish):
    def solve(key, unit):
        return ocfpa_solve(
            lambda x, unit: x.sum(),
            np.full(5, -10.0),
            10,
            key,
            args=unit,
            method="adaptive",
            constraints=lambda x, unit: [unit * (0.3 - x[0]), 0.3 - x[0], x[1] - 20, 0 * x[2]],
            equalities=lambda x, _: [((x / AXES) ** 2).sum() - 1] * 2,
            equality_tol=1e-6,
            polish=polish,
            max_evals=3000,
        )

    best = 0.3 - np.linalg.norm(AXES[1:]) * np.sqrt(1 - 0.3**2)
    for key, unit in enumerate([1.0, 1.0, 1e6, 1e6, 1e-6, 1e-6]):
        result = solve(key, unit)
        assert result.success
        assert result.fun == pytest.approx(best, abs=1e-4)


@pytest.mark.slow
def test_ask_tell_follows_an_equality():
    opt = AskTell(LOWER, UPPER, 0, method="adaptive", max_evals=1500)
    while not opt.done:
        x = opt.ask()
        opt.tell(x @ AXES[:4], equalities=(x**2).sum(axis=1) - 9)
    assert opt.result.success
    assert opt.result.fun == pytest.approx(-3 * np.linalg.norm(AXES[:4]), abs=1e-3)


@pytest.mark.slow
def test_whole_numbers_that_must_add_up():
    costs = np.random.default_rng(3).integers(1, 20, 9) * 1.0
    sums = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    totals = np.array([17, 8, 25, 11, 30, 9.0])
    best = milp(costs, integrality=1, constraints=LinearConstraint(sums, totals, totals)).fun
    options = {"method": "adaptive", "integer": True, "equalities": lambda x: sums @ x - totals}
    solve = jax.vmap(lambda key: ocfpa_solve(lambda x: costs @ x, np.zeros(9), 30, key, **options))
    assert solve(jnp.arange(3)).fun.tolist() == [best] * 3


@pytest.mark.parametrize("method", ["ocfpa", slow("adaptive")])
def test_the_violation_leads_to_where_the_objective_is_defined(method):
    def room(x):  # positive in a millionth of the box
        return 0.25 - ((x - 2) ** 2).sum()

    options = {"constraints": lambda x: -room(x), "method": method, "max_evals": 10_000}
    result = ocfpa_solve(lambda x: -jnp.sqrt(room(x)), np.full(5, -5.0), 5, 0, **options)
    assert result.fun == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.slow
def test_an_infeasible_point_does_not_reach_the_target():
    result = ocfpa_solve(jnp.sum, [0, 0], 1, 0, constraints=lambda x: 1.5 - x.sum(), target=1.0)
    assert result.status == Status.BUDGET_USED
    assert result.fun == pytest.approx(1.5)


@pytest.mark.parametrize("options", [{}, slow({"method": "adaptive", "polish": True})], ids=str)
def test_the_objective_sees_whole_values_inside_the_bounds(options):
    spy = Spy(lambda x: jnp.sum((x - np.array([2.4, -9, 0.8, 0.3, 37.2])) ** 2))
    lower, upper = np.array([-3.5, -2.5, 0, 0, 1]), np.array([7.9, 2, 1, 1, 1000])
    integer, log_scale = np.array([True, True, True, False, True]), np.arange(5) == 4
    result = ocfpa_solve(
        spy, lower, upper, 0, integer=integer, log_scale=log_scale, max_evals=8000, **options
    )
    points = spy.watch(result)[0]
    assert (points[:, integer] % 1 == 0).all()
    assert ((lower <= points) & (points <= upper)).all()
    np.testing.assert_allclose(result.x, [2, -2, 1, 0.3, 37], atol=1e-4)


def test_end_values_and_decades_are_equally_likely():
    lower, upper = {"n": 0, "bit": 0, "rate": 1e-9}, {"n": 4, "bit": 1, "rate": 1e3}
    integer, log_scale = (
        {"n": True, "bit": True, "rate": False},
        {"n": False, "bit": False, "rate": True},
    )
    x = AskTell(lower, upper, 0, method=OCFPA(20_000), integer=integer, log_scale=log_scale).ask()
    decades = np.floor(np.log10(x["rate"])) + 9
    for values, count in [(x["n"], 5), (x["bit"], 2), (decades, 12)]:
        counts = np.bincount(values.astype(int))
        assert len(counts) == count
        assert chisquare(counts).pvalue > 0.001


def test_log_scale_finds_a_tiny_parameter_and_keeps_a_fixed_one_exact():
    def fun(x):
        return jnp.log(x[0] / 3e-25) ** 2

    result = ocfpa_solve(fun, [1e-30, 0.1], [1e10, 0.1], 0, log_scale=True, max_evals=4000)
    assert result.x[0] == pytest.approx(3e-25, rel=1e-6, abs=0)
    assert result.x[1] == 0.1


@pytest.mark.slow
def test_a_traced_mask_that_is_invalid_is_reported():
    result = jax.vmap(lambda m: ocfpa_solve(bowl, LOWER, UPPER, 0, log_scale=m, method="fpa"))(
        jnp.array([False, True])
    )
    assert result.status.tolist() == [Status.BUDGET_USED, Status.INVALID_INPUT]
