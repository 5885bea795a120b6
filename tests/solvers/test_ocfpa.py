"""The compiled solver is the paper's algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from jocfpa import OCFPA, AskTell, ocfpa_solve
from tests import reference

DIM, BUDGET, SEEDS = 10, 8000, 40
HALF_WIDTHS = {"sphere": 100, "rastrigin": 5.12, "rosenbrock": 30}


def any_function(x, which, offset):
    functions = [lambda z, name=name: getattr(reference, name)(z, jnp) for name in HALF_WIDTHS]
    return jax.lax.switch(which, functions, x - offset)


def agreement(name, shifted, method, **additions):
    """Return the p-value of a rank test between the two solvers' final values."""
    upper = np.full(DIM, float(HALF_WIDTHS[name]))
    offset = shifted * upper * np.random.default_rng(0).uniform(-0.6, 0.6, DIM)
    options = {"args": (list(HALF_WIDTHS).index(name), offset), "max_evals": BUDGET}
    ours = jax.vmap(
        lambda key: ocfpa_solve(any_function, -upper, upper, key, method=method, **options).fun
    )(jnp.arange(SEEDS))

    def fun(x):
        return getattr(reference, name)(x - offset)

    theirs = [
        reference.reference_ocfpa(fun, -upper, upper, s, BUDGET, **additions) for s in range(SEEDS)
    ]
    return mannwhitneyu(ours, theirs).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("name", HALF_WIDTHS)
def test_agrees_with_the_literal_algorithm(name, shifted):
    assert agreement(name, shifted, "ocfpa") > 0.05 / 6


@pytest.mark.slow
def test_fpa_agrees_with_the_literal_algorithm():
    assert agreement("sphere", True, "fpa", orthogonal=False, catfish=False) > 0.01


@pytest.mark.slow
def test_the_rank_test_tells_another_algorithm_apart():
    assert agreement("rastrigin", True, "ocfpa", orthogonal=False) < 1e-4


@pytest.mark.parametrize(("size", "count"), [(20, 2), (80, 8)])
def test_the_catfish_comes_after_seven_stale_generations_and_replaces_the_worst(size, count):
    opt = AskTell([-1, 0], [3, 10], 0, method=OCFPA(size, orthogonal=False))
    flowers = opt.ask()
    values = np.random.default_rng(0).permutation(size)
    opt.tell(values)
    worst, stirred = values >= size - count, []
    for generation in range(1, 16):
        opposites = np.array([2, 10]) - flowers
        reflected = np.isclose(opt.ask(), opposites, rtol=0, atol=1e-12).all(axis=1)
        opt.tell(np.full(size, 99))  # worse than all, so only a catfish can get in
        if reflected.any():
            stirred.append(generation)
            np.testing.assert_array_equal(reflected, worst)
            flowers[worst] = opposites[worst]
        np.testing.assert_allclose(opt.result.population, flowers, atol=1e-12)
    assert stirred == [8, 15]


def test_an_improvement_keeps_the_catfish_away():
    opt = AskTell([-1, 0], [3, 10], 0, method="cfpa")
    flowers = opt.ask()
    opt.tell(np.arange(20))
    for generation in range(1, 16):
        opt.ask()
        opt.tell([-generation if generation % 7 == 0 else 99] + [99] * 19)
    np.testing.assert_array_equal(opt.result.population[1:], flowers[1:])


@pytest.mark.parametrize(
    ("timing", "switch_prob"), [("even", 0.8), ("even", 0.35), ("random", 0.8)]
)
def test_orthogonal_learning_runs_in_a_share_of_the_generations(timing, switch_prob):
    method = OCFPA(ol_timing=timing, switch_prob=switch_prob)
    result = ocfpa_solve(reference.sphere, -np.ones(4), 1, 0, method=method, max_evals=200_000)
    learnings = int(result.nfev - 20 * result.nit) / 9
    tolerance = 0.001 if timing == "even" else 0.015
    assert learnings / int(result.nit) == pytest.approx(1 - switch_prob, abs=tolerance)


def test_the_prediction_is_evaluated_in_the_next_generation():
    def fun(x):
        return ((x - np.arange(4)) ** 2).sum(-1)

    opt = AskTell(np.full(4, -9.0), 9, 3, method="ocfpa")
    while len(rows := opt.ask()) == 20:
        opt.tell(fun(rows))
    opt.tell(fun(rows))
    best_of_81 = rows[np.abs(rows - np.arange(4)).argmin(axis=0), np.arange(4)]
    assert not (rows == best_of_81).all(axis=1).any()
    assert (opt.ask() == best_of_81).all(axis=1).any()
