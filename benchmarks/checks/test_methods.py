"""How often the methods reach known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.support import constrained_problems, datasets
from benchmarks.support.control import TASKS
from jocfpa import Status, ocfpa_run, ocfpa_solve, problems
from tests.helpers import LOWER, UPPER, rugged
from tests.solvers import test_noise
from tests.solvers.test_adaptive import solve


def median_of_30(name, method):
    problem = problems.get(name, dim=30)
    box = problem.lower, problem.upper
    solve = jax.vmap(
        lambda key: ocfpa_solve(problem.fun, *box, key, method=method, max_evals=200_000)
    )
    return np.median(solve(jnp.arange(30)).fun)


def test_the_papers_settings_give_the_papers_results():
    assert median_of_30("sphere", "ocfpa") < 1e-80
    assert median_of_30("rastrigin", "ocfpa") < 1e-8
    assert median_of_30("rastrigin", "fpa") > 20


def test_a_large_population_descends_among_ripples_of_all_sizes():
    rotation = np.linalg.qr(np.random.default_rng(2).normal(size=(10, 10)))[0]
    matrix, octaves = np.logspace(0, 1, 10)[:, None] * rotation, 2.0 ** np.arange(30)[:, None]

    def ripples(x):  # 0 wherever all the transformed coordinates are whole
        z = octaves * (matrix @ (x - 1.3))[None]
        return jnp.sum(jnp.abs(z - jnp.round(z)) / octaves)

    problem = problems.Problem(ripples, np.full(10, -5.0), np.full(10, 5.0), 0)
    assert (solve(problem, 14, target=1e-6).fun <= 1e-6).sum() >= 13


def test_a_well_beyond_a_plateau():
    centres, depths = np.random.default_rng(3).uniform(-4, 4, (12, 10)), np.array([1] + [0.9] * 11)

    def wells(x):
        return 1 - jnp.max(depths * jnp.exp(-((x[None] - centres) ** 2).sum(axis=1) / 4))

    problem = problems.Problem(wells, np.full(10, -5.0), np.full(10, 5.0), 0)
    # Rounding decides which seeds succeed, so a rate needs many of them.
    assert (solve(problem, 240, target=1e-8).fun <= 1e-8).sum() >= 140


@pytest.mark.parametrize("name", problems.names()[14:20])
def test_design_problems(name):
    problem = problems.get(name)
    result = solve(problem, 9)
    assert result.success.all()
    assert result.fun.min() > problem.optimum * (1 - 1e-7)  # or the formulas are wrong
    solved = (result.fun < problem.optimum * (1 + 1e-4)).sum()
    assert solved >= (5 if name == "gear_train" else 8)


def test_seven_atoms():
    problem = problems.get("lennard_jones", 21)
    result = solve(problem, 3, polish=True, max_evals=40_000)
    np.testing.assert_allclose(result.fun, problem.optimum, atol=1e-6)


def test_a_measured_solar_cell(data):
    problem = datasets.solar(data, "one diode").summed()
    np.testing.assert_allclose(solve(problem, 3, max_evals=50_000).fun, problem.optimum, rtol=2e-5)


@pytest.mark.parametrize("polish", [False, True])
def test_a_chemical_equilibrium(polish, lenient):
    problem = constrained_problems.mixture(10, 3, seed=5)
    options = {"equalities": problem.equalities, "target": problem.optimum + 1e-4, "polish": polish}
    options["equality_tol"] = 1e-4  # as for the best known value
    call = problem.fun, problem.lower, problem.upper
    runs = [ocfpa_solve(*call, key, method="adaptive", **options) for key in range(5)]
    assert sum(run.status == Status.TARGET_REACHED for run in runs) >= 3


@pytest.mark.parametrize("bound", [3.0, np.inf])
def test_a_policy_of_hundreds_of_weights(bound, lenient, float32):
    task = TASKS["cart-pole"]
    weights = task.first_weights(7)
    upper, options = np.full(len(weights), bound), {"method": "adaptive", "max_evals": 30_000}
    result = ocfpa_solve(task.loss, -upper, upper, 7, x0=weights, **options)
    assert -result.fun > 0.75
    assert max(leaf.size for leaf in jax.tree.leaves(result)) < len(weights) ** 2


def test_one_local_minimum_does_not_stop_the_adaptive_method():
    options = {"method": "adaptive", "max_evals": 10**6, "tol": 1e-8}
    result = ocfpa_run(rugged, LOWER, UPPER, 0, seeds=12, **options)
    assert (result.status == Status.CONVERGED).all()
    assert result.fun.max() < 1e-6


def test_noise_of_any_size_in_many_variables():
    test_noise.test_noise_of_any_size(15)


def test_power_dispatch():
    problem = problems.get("dispatch")
    assert np.median(solve(problem, 12, max_evals=200_000).fun) < problem.optimum + 80


def test_hops_find_the_best_cluster_of_26_atoms():
    def energy(x):  # in the usual unit of length, in which a pair's energy is 0 at a distance of 1
        return problems.get("lennard_jones", 78).fun(x / 2 ** (1 / 6))

    call, options = (energy, np.full(78, -2.2), 2.2), {"max_evals": 20_000}
    options |= {"method": "adaptive", "polish": True, "target": -108.315}
    assert sum(ocfpa_solve(*call, key, **options).fun.item() <= -108.315 for key in range(24)) >= 12


def test_integers_are_as_good_as_truncating(lenient):
    """Eight thresholds split a histogram so that the variance between its classes is largest."""
    levels = np.arange(200)
    counts = 1 + sum(np.exp(-(((levels - m) / 12) ** 2)) * 300 for m in (20, 70, 95, 150, 180))
    mass, moment = (np.r_[0, np.cumsum(counts * weight)] / counts.sum() for weight in (1, levels))
    between = mass - mass[:, None]
    gains = (moment - moment[:, None]) ** 2 / np.where(between > 0, between, np.inf)
    best = gains[0]
    for _ in range(8):  # dynamic programming
        best = (best[:, None] + np.where(between > 0, gains, -np.inf)).max(axis=0)

    def lack(thresholds):
        edges = jnp.r_[0, jnp.sort(thresholds).astype(int), 200]
        return best[200] - jnp.asarray(gains)[edges[:-1], edges[1:]].sum()

    problem = problems.Problem(lack, np.ones(8), np.full(8, 199.0), 0)
    whole, truncated = (
        (solve(problem, 100, max_evals=6000, integer=integer).fun < 1e-8).sum()
        for integer in (True, None)
    )
    assert whole >= max(truncated - 10, 25)  # the counts have a standard error of up to 5


def test_tol_stops_soon_on_a_measured_solar_module(data):
    fit = datasets.solar(data, "module")
    result = solve(fit.summed(), 16, tol=1e-8, max_evals=500_000)
    assert (result.status == Status.CONVERGED).all() and (result.fun <= fit.solved_at).all()
    assert np.median(result.nfev) < 50_000
