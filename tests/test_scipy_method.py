"""SciPy's contract for a custom method of ``minimize``."""

import jax
import numpy as np
import pytest
from scipy import optimize

from jocfpa import scipy_method

BOUNDS = [(-3, 3), (-3, 3)]


def minimize(fun=optimize.rosen, x0=(0, 0), options=None, **arguments):
    options = {"maxfev": 2000} | (options or {})
    return optimize.minimize(
        fun, x0, method=scipy_method, options=options, **{"bounds": BOUNDS} | arguments
    )


@pytest.mark.parametrize("bounds", [BOUNDS, optimize.Bounds(-3, 3)])
def test_it_solves_in_float64_whatever_jax_is_set_to(bounds):
    seen = []

    def fun(x, shift):
        seen.append(x.copy())
        x -= shift  # changing x must do no harm
        return optimize.rosen(x)

    with jax.enable_x64(False):
        result = minimize(fun, x0=[0.25, 9], args=(0.1,), bounds=bounds, tol=1e-3)
        assert not jax.config.jax_enable_x64
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.nfev) == (True, 0, len(seen))
    assert (type(result.x), type(result.fun)) == (np.ndarray, float)
    np.testing.assert_allclose(result.x, 1.1, rtol=1e-9)
    assert seen[0].tolist() == [0.25, 3]


@pytest.mark.parametrize(
    "constraints",
    [
        optimize.LinearConstraint([[1, 1], [1, -1]], [1, 0.2], [np.inf, 0.2]),
        [
            optimize.NonlinearConstraint(np.sum, 1, 5),
            {"type": "eq", "fun": lambda x: x[0] - x[1] - 0.2},
        ],
        ({"type": "ineq", "fun": lambda x, least: x - least, "args": ([0.6, 0.4],)},),
    ],
)
def test_constraints(constraints):
    result = minimize(lambda x: x @ x, constraints=constraints)
    assert (result.success, result.constr_violation) == (True, 0)
    np.testing.assert_allclose(result.x, [0.6, 0.4], atol=1e-3)


def test_an_infeasible_problem_is_no_success():
    result = minimize(constraints={"type": "ineq", "fun": lambda x: x[0] - 4})
    assert not result.success
    assert result.constr_violation == pytest.approx(1)
    assert "feasible" in result.message


def test_both_kinds_of_callback():
    points = []
    result = minimize(callback=points.append, options={"maxiter": 3})
    assert len(points) == result.nit == 3
    np.testing.assert_array_equal(points[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1e-3:
            raise StopIteration

    result = minimize(callback=stop)
    assert (result.success, result.status) == (False, 99)
    assert 1e-9 < result.fun < 1e-3


def test_options_and_arguments_that_it_does_not_use():
    def with_gradient(x):
        return optimize.rosen(x - 0.3), optimize.rosen_der(x - 0.3)

    with pytest.warns(optimize.OptimizeWarning, match="popsize"):
        result = minimize(with_gradient, jac=True, options={"integer": [True, False], "popsize": 3})
    assert result.x[0] == 1
    first, again, other = (minimize(options={"seed": s, "maxiter": 30}).fun for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"bounds": None}, "Pass finite `bounds`"),
        ({"bounds": [(0, None), (0, 1)]}, "must be finite"),
        ({"bounds": [(0, 1)] * 3}, "`bounds` has 3 entries"),
        ({"constraints": {"fun": np.sum}}, "'eq' or 'ineq'"),
    ],
)
def test_a_mistake_is_explained(mistake, message):
    with pytest.raises(ValueError, match=message):
        minimize(**mistake)
