"""The adaptive method finds known optima. The benchmarks measure how often."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import datasets
from jocfpa import ocfpa_solve, problems
from tests.helpers import slow


def solve(problem, seeds, **options):
    box, options = (problem.lower, problem.upper), problem.options | options
    solve = jax.vmap(lambda key: ocfpa_solve(problem.fun, *box, key, method="adaptive", **options))
    return solve(jnp.arange(seeds))


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), slow(np.float32, 1e-4)])
def test_a_rotated_ellipsoid(dtype, error):
    rng = np.random.default_rng(0)
    matrix = (np.logspace(0, 3, 10)[:, None] * np.linalg.qr(rng.normal(size=(10, 10)))[0]).astype(
        dtype
    )
    centre, upper = rng.uniform(-4, 4, 10).astype(dtype), np.full(10, 5, dtype)
    problem = problems.Problem(lambda x: jnp.sum((matrix @ (x - centre)) ** 2), -upper, upper, 0)
    assert solve(problem, 5, max_evals=10_000).fun.max() < error


@pytest.mark.slow
def test_a_shifted_rastrigin_over_several_seasons():
    result = solve(
        problems.get("rastrigin", 5, shift=1), 5, max_evals=10**9, target=1e-8, pause_at=300_000
    )
    assert result.fun.max() <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.names()[14:20])
def test_design_problems(name):
    problem = problems.get(name)
    result = solve(problem, 9)
    assert result.success.all()
    assert result.fun.min() > problem.optimum * (1 - 1e-7)  # or the formulas are wrong
    assert np.median(result.fun) < problem.optimum * (1 + 1e-4)


@pytest.mark.slow
def test_seven_atoms():
    problem = problems.get("lennard_jones", 21)
    result = solve(problem, 3, polish=True, max_evals=40_000)
    np.testing.assert_allclose(result.fun, problem.optimum, atol=1e-6)


@pytest.mark.slow
def test_a_measured_solar_cell(data):
    problem = datasets.solar(data, "one diode")
    np.testing.assert_allclose(solve(problem, 3, max_evals=50_000).fun, problem.optimum, rtol=1e-5)


def test_the_nist_models_give_their_certified_sums(data):
    for name in datasets.NIST:
        problem = datasets.nist(data, name)
        assert jax.jit(problem.fun)(problem.solution) == pytest.approx(
            problem.optimum, rel=1e-6, abs=1e-18
        )
        assert ((problem.lower <= problem.solution) & (problem.solution <= problem.upper)).all()
