"""The polish, and derivatives of the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jocfpa import ocfpa_solve, problems
from tests.helpers import LOWER, UPPER, Spy, bowl


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_polish_finishes_a_badly_scaled_valley(dtype):
    units = np.array([1e-8, 1, 1e6, 1e-3, 1e9], dtype)
    rosenbrock = problems.get("rosenbrock", 5).fun

    def solve(polish):
        options = {"method": "fpa", "max_evals": 3000, "polish": polish}
        return ocfpa_solve(
            lambda x: 1e-12 * rosenbrock(x / units), -3 * units, 3 * units, 0, **options
        )

    assert solve(True).fun < 1e-20 < 1e-17 < solve(False).fun


@pytest.mark.parametrize(
    "optimizer", [True, optax.adam(1e-2), optax.lbfgs()], ids=["default", "adam", "lbfgs"]
)
def test_polish_keeps_every_guarantee(optimizer):
    def fun(x):  # NaN gradients in x[3], and an optimum on the bound of x[0] and the constraint
        return bowl(x) + jnp.where(x[3] > 99, jnp.sqrt(x[3] - 99), 0)

    spy = Spy(fun)
    lower, upper = np.array([2, -5, 1, -5.0]), np.array([5, 5, 1, 5.0])
    options = {"constraints": lambda x: -1 - x[1], "polish": optimizer, "method": "fpa"}
    for budget in (20, 21, 47, 5001):
        result = ocfpa_solve(spy, lower, upper, 0, max_evals=budget, **options)
        points, values = spy.watch(result)
        assert len(points) == result.nfev == budget
        assert ((lower <= points) & (points <= upper)).all()
        assert result.fun == values[points[:, 1] >= -1].min()
    np.testing.assert_allclose(result.x[:3], [2, -1, 1], atol=1e-3)
    assert result.x[3] == pytest.approx(0.5, abs=0.02)  # by the search alone


@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_another_optimizer_does_descend(optimizer):
    def solve(**options):
        return ocfpa_solve(
            jnp.linalg.norm, np.full(200, -1.0), 3, 0, method="fpa", max_evals=1000, **options
        )

    assert solve(polish=optimizer).fun < 0.2 * solve().fun


def test_polish_runs_during_the_search_and_leaves_integers_alone():
    spy = Spy(bowl)
    integer = np.arange(4) == 0
    result = ocfpa_solve(
        spy, LOWER, UPPER, 0, method="fpa", polish=True, integer=integer, max_evals=9000
    )
    jax.block_until_ready(result)
    sizes = np.array([len(batch) for batch in spy.batches])
    assert np.count_nonzero(np.diff(sizes)) >= 3
    assert sizes[-1] == 1
    assert (sizes == 1).sum() == pytest.approx(9000 / 5, abs=20)
    assert {batch[0, 0] for batch in spy.batches if len(batch) == 1} == {1}


def squared_distance(x, centre):
    return (x - centre) ** 2


def coupled(x, a, power):
    return (x[0] - a[0] ** power) ** 2 + (x[1] - x[0] * a[1]) ** 2 + jnp.sin(a[0]) + a[1] * x[2]


def solve_coupled(a, floor=0.5):
    return ocfpa_solve(
        coupled, [-9, -9, floor], 9, 0, args=(a, 2), method="adaptive", max_evals=5000
    )


def test_derivatives_match_closed_forms():
    a = jnp.array([1.2, 0.7])  # x = (a0², a0²·a1, floor) and fun = sin(a0) + a1·floor

    def outputs(a, floor):
        result = solve_coupled(a, floor)
        return result.x, result.fun

    (x_a, x_floor), (fun_a, fun_floor) = jax.jit(jax.jacobian(outputs, (0, 1)))(a, 0.5)
    np.testing.assert_allclose(x_a, [[2.4, 0], [2.4 * 0.7, 1.44], [0, 0]], atol=1e-5)
    np.testing.assert_allclose(x_floor, [0, 0, 1], atol=1e-9)
    np.testing.assert_allclose(fun_a, [np.cos(1.2), 0.5], atol=1e-5)
    assert fun_floor == pytest.approx(0.7)


@pytest.mark.slow
def test_derivatives_match_finite_differences_on_a_fit():
    times = np.linspace(0, 2, 9)
    observed = 3 * np.exp(-1.3 * times) + 0.1 * np.sin(9 * times)

    def likelihood(p, y):
        return -jnp.sum((p["size"] * jnp.exp(-p["rate"] * times) + p["n"] - y) ** 2)

    def fit(y):
        lower, upper = {"size": 0, "rate": 1e-3, "n": -1}, {"size": 9, "rate": 1e3, "n": 1}
        masks = {"log_scale": {"size": False, "rate": True, "n": False}}
        masks["integer"] = {"size": False, "rate": False, "n": True}
        result = ocfpa_solve(
            likelihood, lower, upper, 0, args=y, maximize=True, polish=True, max_evals=6000, **masks
        )
        return jnp.stack([result.fun, *result.x.values()])

    step = 1e-3 * np.cos(times)
    moved = jax.vmap(lambda y: jax.jvp(fit, (y,), (step,)))(observed + np.outer([0, 1, -1], step))
    np.testing.assert_allclose(moved[1][0], (moved[0][1] - moved[0][2]) / 2, rtol=1e-3, atol=1e-9)
    assert np.count_nonzero(moved[1][0]) == 3


@pytest.mark.parametrize(("centre", "expected"), [(-1, 0), (1e-4, 1)])
def test_a_variable_short_of_its_bound_is_held_and_one_just_inside_is_not(centre, expected):
    def solution(centre):  # the budget holds the first batch alone, of which x0 is the best
        start = jnp.maximum(jax.lax.stop_gradient(centre), 1e-7)
        return ocfpa_solve(
            squared_distance, 0, 1, 0, args=centre, x0=start, max_evals=20, method="fpa"
        ).x

    assert jax.grad(solution)(float(centre)) == pytest.approx(expected)


def test_the_optimum_of_a_reverse_mode_objective_has_a_gradient():
    fun = jax.custom_gradient(lambda x, a: (x * x - a * x, lambda g: (g * (2 * x - a), -g * x)))
    gradient = jax.grad(lambda a: ocfpa_solve(fun, -5, 5, 0, args=a, method="fpa").fun)(3.0)
    assert gradient == pytest.approx(-1.5, rel=1e-6)


def test_derivatives_reach_closures_and_second_order():
    def optimum(a):  # −a² / 4, all of it through x
        return ocfpa_solve(lambda x: x**2 - a * x, -5, 5, 0, method="fpa").fun

    assert jax.grad(optimum)(3.0) == pytest.approx(-1.5, rel=1e-6)
    assert jax.grad(jax.grad(optimum))(3.0) == pytest.approx(-0.5, rel=1e-6)


@pytest.mark.parametrize("name", ["constraints", "equalities", "stochastic"])
def test_derivatives_that_would_be_wrong_are_refused(name):
    def optimum(a):
        if name == "stochastic":
            return ocfpa_solve(lambda x, key: a * x**2, -5, 5, 0, stochastic=True).fun
        return ocfpa_solve(jnp.square, -5, 5, 0, **{name: lambda x: a - x}).fun

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(optimum)(1.0)


def test_a_solve_that_is_not_differentiated_takes_no_derivative():
    @jax.custom_jvp
    def fun(x, a):
        return (x - a) ** 2

    @fun.defjvp
    def refuse(primals, tangents):
        raise AssertionError("differentiated")

    assert ocfpa_solve(fun, -5, 5, 0, args=2.0, method="fpa").x == pytest.approx(2)
