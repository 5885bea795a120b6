"""Derivatives of the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import ocfpa_solve
from tests.helpers import slow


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


@pytest.mark.slow
def test_derivatives_reach_closures_and_second_order():
    def optimum(a):  # −a² / 4, all of it through x
        return ocfpa_solve(lambda x: x**2 - a * x, -5, 5, 0, method="fpa").fun

    assert jax.grad(optimum)(3.0) == pytest.approx(-1.5, rel=1e-6)
    assert jax.grad(jax.grad(optimum))(3.0) == pytest.approx(-0.5, rel=1e-6)


def test_a_noisy_solution_is_refused():
    def optimum(a):
        return ocfpa_solve(lambda x, key: a * x**2, -5, 5, 0, stochastic=True).fun

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(optimum)(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_the_nearest_point_of_a_ball_or_a_sphere(kind):
    def solution(goal, radius):
        result = ocfpa_solve(
            lambda x, goal, _: ((x - goal) ** 2).sum(),
            [-9, -9, -9],
            9,
            0,
            args=(goal, radius),
            method="adaptive",
            max_evals=3000,
            equality_tol=1e-10,
            **{kind: lambda x, _, radius: x @ x - radius**2},
        )
        return result.x, result.fun

    def exact(goal, radius):
        length = jnp.linalg.norm(goal)
        radius = jnp.minimum(radius, length) if kind == "constraints" else radius
        return goal * radius / length, (length - radius) ** 2

    derivatives = jax.jit(jax.jacobian(solution, (0, 1)))
    for radius in (1.5, 4.0):  # the goal lies outside, and then inside
        at = jnp.array([1.0, 2, -2]), radius
        found, expected = derivatives(*at), jax.jacobian(exact, (0, 1))(*at)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), found, expected)


def both_derivatives(fun, a, **options):
    def solution(a):
        result = ocfpa_solve(fun, [-5, -5], 5, 0, args=a, **{"method": "fpa"} | options)
        return jnp.stack([result.x[0], result.fun])

    return jax.jit(jax.jacfwd(solution))(a)


SHAPES = {
    "smooth": lambda x, a: jnp.cosh(x - a).sum() + a * x[0],
    "kink": lambda x, a: jnp.maximum(x[0] - a, 3 * (a - x[0])) + x @ x / 9,
    "corner": lambda x, a: jnp.abs(x - a).sum() + a**2,
    "flat": lambda x, a: ((x - a) ** 4).sum() + a**2,
    "valley": lambda x, a: (x.sum() - a) ** 2 + a**2,
}


@jax.jit
def derivatives_of_shape(index, budget):
    def fun(x, a):
        return jax.lax.switch(index, list(SHAPES.values()), x, a)

    return both_derivatives(fun, 1.0, max_evals=budget)


@pytest.mark.parametrize(
    ("shape", "budget", "expected"),
    [
        ("smooth", 20_000, [1 - 0.5**0.5, 2 - np.arcsinh(1)]),
        ("smooth", 20, [np.nan, np.nan]),
        ("kink", 20_000, [np.nan, np.nan]),
        ("corner", 20_000, [np.nan, np.nan]),
        ("flat", 20_000, [np.nan, np.nan]),
        ("valley", 20_000, [np.nan, 2]),
    ],
)
def test_a_derivative_is_nan_just_where_it_cannot_be_trusted(shape, budget, expected):
    found = derivatives_of_shape(list(SHAPES).index(shape), budget)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_without_a_feasible_point_there_is_no_derivative():
    infeasible = both_derivatives(lambda x, a: a * x @ x, 1.0, constraints=lambda x, a: 6 - x)
    assert np.isnan(infeasible).all()


@pytest.mark.parametrize("mode", [jax.jacfwd, slow(jax.jacrev)])
def test_an_infinite_slope_that_nobody_asked_for_does_no_harm(mode):
    def fun(x, a, variances):
        return ((x - 3 * a) ** 2 * (1 + jnp.sqrt(variances))).sum()

    def solution(a):
        return ocfpa_solve(fun, -5, 5, 0, args=(a, jnp.arange(2.0)), method="fpa").x

    assert jax.jit(mode(solution))(1.0) == pytest.approx(3)


def test_a_solve_that_is_not_differentiated_takes_no_derivative():
    @jax.custom_jvp
    def fun(x, a):
        return (x - a) ** 2

    @fun.defjvp
    def refuse(primals, tangents):
        raise AssertionError("differentiated")

    assert ocfpa_solve(fun, -5, 5, 0, args=2.0, method="fpa").x == pytest.approx(2)


@pytest.mark.slow
def test_an_optimum_at_a_jump_has_no_false_derivative():
    @jax.jit
    @jax.jacfwd
    def slope(edge, side):
        def fun(x):
            return (x - 1 - edge / 2) ** 2 + jnp.where(side * (x - edge) < 0, 3.0, 0.0)

        return ocfpa_solve(fun, -5, 5, 0, method="fpa", max_evals=4000).x

    for side in (1.0, -1.0):
        assert np.isnan(slope(2 + side / 15, side))  # gradients alone would say 0.5, and it is 1
        assert slope(2 - side / 15, side) == pytest.approx(0.5)  # the jump is beside the optimum
