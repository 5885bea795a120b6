"""SciPy's contract for a custom method of ``minimize``."""

import multiprocessing
import os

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
        assert not jax.config.jax_enable_x64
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        optimize.LinearConstraint([[1, 1], [1, -1]], [1, 0.2], [5, 0.2]),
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


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, [(0, None), (None, 7)]])
def test_bounds_may_be_missing(bounds):
    goal = np.array([4e5, -3e-4])
    result = minimize(lambda x: ((x / goal - 1) ** 2).sum(), [1, -1], bounds=bounds)
    np.testing.assert_allclose(result.x, goal, rtol=1e-4)


@pytest.mark.slow
def test_an_infeasible_problem_is_no_success():
    result = minimize(constraints={"type": "ineq", "fun": lambda x: x - [4, -9]})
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


@pytest.mark.slow
def test_options_and_arguments_that_it_does_not_use():
    def with_gradient(x):
        return optimize.rosen(x - 0.3), optimize.rosen_der(x - 0.3)

    with pytest.warns(optimize.OptimizeWarning, match="popsize"):
        result = minimize(with_gradient, jac=True, options={"integer": [True, False], "popsize": 3})
    assert result.x[0] == 1
    first, again, other = [], [], []
    for seed, seen in ((1, first), (1, again), (2, other)):
        options = {"seed": seed, "maxiter": 30}
        minimize(lambda x, seen: seen.extend(x) or optimize.rosen(x), args=(seen,), options=options)
    assert first == again != other


def evolution(fun, **options):
    options = {"maxiter": 3, "polish": False, "updating": "deferred", "rng": 0} | options
    return optimize.differential_evolution(fun, BOUNDS, **options)


def test_tol_stops_the_run():
    result = minimize(tol=1e-7, options={"maxfev": None})
    assert (result.success, result.status) == (True, 0)
    assert result.fun < 1e-6
    assert result.nfev < 5000


@pytest.mark.parametrize("maxiter", [0, 1])
def test_running_out_of_iterations_is_no_success(maxiter):
    ours, theirs = (
        minimize(options={"maxiter": maxiter}),
        evolution(optimize.rosen, maxiter=maxiter),
    )
    assert (ours.success, ours.nit) == (theirs.success, theirs.nit) == (False, maxiter)
    assert ours.fun == optimize.rosen(ours.x)


def test_a_start_of_integers_is_clipped_to_the_true_bounds():
    seen = []
    box = [(0.5, 2.5), (-1.5, 1.5)]
    minimize(lambda x: seen.append(x) or 0, [0, 7], {"maxiter": 0}, bounds=box)
    assert seen[0].tolist() == [0.5, 1.5]


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        optimize.LinearConstraint([[1, 1], [1, -1]], [1, 0.2], np.inf, keep_feasible=[True, False]),
        optimize.NonlinearConstraint(
            lambda x: [x[0] + x[1], x[0] - x[1]], [1, 0.2], np.inf, keep_feasible=True
        ),
    ],
)
def test_keep_feasible_guards_the_objective(constraints):
    calls = []

    def fun(x):
        assert x[0] + x[1] >= 1
        calls.append(x)
        return x @ x

    result = minimize(fun, constraints=constraints)
    np.testing.assert_allclose(result.x, [0.6, 0.4], atol=1e-3)
    assert result.nfev == len(calls)
    assert evolution(fun, constraints=constraints).fun > result.fun


@pytest.mark.slow
def test_vectorized_has_the_shapes_of_differential_evolution():
    shapes = set()

    def fun(x, shift):
        shapes.add(x.shape[:-1])
        return ((x - shift) ** 2).sum(axis=0)

    floor = optimize.NonlinearConstraint(
        lambda x: np.array([x[0] + x[1], x[0] - x[1]]), [1, 0.2], 9
    )
    result = minimize(fun, args=(0,), constraints=floor, options={"vectorized": True})
    np.testing.assert_allclose(result.x, [0.6, 0.4], atol=1e-3)
    ours = shapes.copy()
    shapes.clear()
    evolution(fun, args=(0,), constraints=floor, vectorized=True)
    assert ours == shapes == {(2,)}


@pytest.mark.slow
def test_workers_may_be_any_map_and_widen_the_batch():
    sizes = []

    def counting_map(fun, points):
        sizes.append(len(points))
        return map(fun, points)

    result = minimize(options={"workers": counting_map})
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert sum(sizes) == result.nfev
    evolution(optimize.rosen, workers=counting_map)
    assert set(sizes) == {30}
    with pytest.warns(optimize.OptimizeWarning, match="vectorized"):
        minimize(options={"workers": counting_map, "vectorized": True, "maxiter": 1})


def elsewhere(x, home):
    assert os.getpid() != home
    return optimize.rosen(x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
def test_a_count_a_process_pool_and_a_dask_cluster_give_the_serial_result():
    distributed = pytest.importorskip("distributed")

    def run(fun, workers, *args):
        return minimize(fun, args=args, options={"workers": workers, "min_batch": 30, "maxiter": 9})

    expected = run(optimize.rosen, 1).fun
    assert run(elsewhere, 2, os.getpid()).fun == expected
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        assert run(elsewhere, pool.map, os.getpid()).fun == expected
    with distributed.Client(n_workers=2, host="127.0.0.1", dashboard_address=None) as client:
        assert run(elsewhere, client.map, os.getpid()).fun == expected


@pytest.mark.slow
@pytest.mark.parametrize("unused", [{"hess": optimize.rosen_hess}, {"options": {"atol": 0}}])
def test_what_is_not_honoured_gets_a_warning(unused):
    with pytest.warns(optimize.OptimizeWarning, match="hess|atol"):
        minimize(**unused)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"bounds": [(0, np.nan), (0, 1)]}, "must be finite"),
        ({"bounds": [(0, 1)] * 3}, "`bounds` has 3 entries"),
        ({"options": {"workers": 0}}, "`workers` must be at least 1"),
        ({"options": {"maxiter": -1}}, "`maxiter` must be at least 0"),
        ({"fun": np.sum, "options": {"vectorized": True}}, "one number for each point"),
        ({"constraints": {"fun": np.sum}}, "'eq' or 'ineq'"),
    ],
)
def test_a_mistake_is_explained(mistake, message):
    with pytest.raises(ValueError, match=message):
        minimize(**mistake)
