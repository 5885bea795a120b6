import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jocfpa.local.quasi_newton import Inverse
from jocfpa.numerics import ranking
from jocfpa.numerics.box import Box
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Score
from jocfpa.solvers.adaptive.cma.folding import fold, unfold
from jocfpa.solvers.ocfpa import orthogonal
from jocfpa.solvers.ocfpa.catfish import catfish_count
from jocfpa.solvers.ocfpa.levy import distribution
from tests import reference

worst_for_each_count = jax.jit(jax.vmap(ranking.worst, (None, 0)))


def draws(seed=0, step=0):
    return Draws(jnp.stack([0 * seed, seed]).astype(jnp.uint32), jnp.asarray(step))


@pytest.mark.parametrize(("dim", "rows"), [(1, 3), (2, 9), (4, 9), (5, 27), (30, 81), (41, 243)])
def test_every_pair_of_columns_is_balanced(dim, rows):
    array = orthogonal.orthogonal_array(dim)
    assert array.shape == (rows, dim)
    np.testing.assert_array_equal(array, reference.leung_wang(dim))
    for a, b in itertools.combinations(array.T, 2):
        assert (np.bincount(3 * a + b, minlength=9) == rows // 9).all()


def test_grouped_variables_share_a_column():
    array = orthogonal.grouped_array(10, 4)
    np.testing.assert_array_equal(
        array, orthogonal.orthogonal_array(4)[:, [0, 0, 0, 1, 1, 2, 2, 2, 3, 3]]
    )


@pytest.mark.parametrize("dim", [1, 4, 7])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-200, 0), (1e307, 0), (1, 1e9)])
def test_factor_analysis_finds_the_best_of_all_combinations(dim, scale, offset):
    effects = np.random.default_rng(dim).normal(size=(3, dim))
    array = orthogonal.orthogonal_array(dim)
    values = scale * effects[array, np.arange(dim)].sum(axis=1) + offset
    best = min(itertools.product(range(3), repeat=dim), key=lambda c: effects[c, range(dim)].sum())
    assert tuple(orthogonal.best_levels(array, Score(jnp.asarray(values), None)).tolist()) == best


@pytest.mark.parametrize(("dim", "factors"), [(41, 41), (400, 400), (500, 130)])
def test_factor_analysis_of_a_large_array(dim, factors):
    array = orthogonal.grouped_array(dim, factors)
    values = np.random.default_rng(dim).normal(size=len(array))
    expected = np.argmin([values @ (array == level) for level in range(3)], axis=0)
    np.testing.assert_array_equal(orthogonal.best_levels(array, Score(values, None)), expected)


@pytest.mark.parametrize("infeasible", [False, True])
def test_factor_analysis_avoids_the_level_that_fails(infeasible):
    array = orthogonal.orthogonal_array(4)
    values = (array != 1).sum(axis=1).astype(float)
    fails = array[:, 0] == 1
    score = Score(jnp.where(fails, jnp.inf, values), None)
    if infeasible:
        score = Score(jnp.asarray(values - 100 * fails), jnp.asarray(1e-9 * fails))
    levels = orthogonal.best_levels(array, score).tolist()
    assert levels[0] != 1
    assert levels[1:] == [1, 1, 1]


@pytest.mark.parametrize("exponent", [0.3, 1.0, 1.5, 1.99])
def test_levy_steps_follow_mantegna(exponent):
    steps = np.asarray(distribution(exponent).steps(draws().uniform(0, (2_000_000,))), float)
    theirs = reference.mantegna(np.random.default_rng(0), exponent, len(steps))
    assert stats.ks_2samp(steps[:200_000], theirs[:200_000]).pvalue > 0.01
    for share in (1e-2, 1e-3, 1e-4):
        beyond = (np.abs(steps) > np.quantile(np.abs(theirs), 1 - share)).sum()
        assert abs(beyond - share * len(steps)) < 5 * np.sqrt(share * len(steps))


@pytest.mark.parametrize("tail", [2.0**-k for k in (1, 3, 7, 13, 22)])
def test_levy_quantiles_match_quadrature_far_into_the_tail(tail):
    step = float(distribution(1.5).steps(jnp.float32(1 - tail / 2)))

    def density(u):  # of |u| / σ, times the chance that |v| is small enough
        return 2 * stats.norm.pdf(u) * special.erf((0.69657 * u / step) ** 1.5 / np.sqrt(2))

    assert integrate.quad(density, 0, 10, epsabs=0)[0] == pytest.approx(tail, rel=2e-3)


@pytest.mark.parametrize("across", ["position", "step", "seed", "stream"])
def test_random_bits_are_uniform_and_independent(across):
    counts = jnp.arange(1000)
    bits = {
        "position": lambda: draws().bits(0, (1000, 1000)).T,
        "step": lambda: jax.vmap(lambda step: draws(0, step).bits(0, (1000,)))(counts),
        "seed": lambda: jax.vmap(lambda seed: draws(seed).bits(0, (1000,)))(counts),
        "stream": lambda: [draws().bits(stream, (20_000,)) for stream in range(50)],
    }[across]()
    bits = np.asarray(bits)
    for shift in range(0, 32, 4):
        digits = (bits >> shift) % 16
        assert stats.chisquare(np.bincount(digits.ravel())).pvalue > 1e-4
        neighbours = 16 * digits[::2] + digits[1::2]
        assert stats.chisquare(np.bincount(neighbours.ravel())).pvalue > 1e-4
    correlations = np.corrcoef(bits.astype(float))
    sigmas = correlations[np.triu_indices(len(bits), 1)] * np.sqrt(bits.shape[1])
    assert stats.kstest(sigmas, "norm").pvalue > 1e-4
    assert np.abs(sigmas).max() < stats.norm.isf(1e-4 / (2 * len(sigmas)))


def test_other_below_is_uniform_over_the_others():
    index = np.asarray(draws().other_below(0, jnp.full(40_000, 2, jnp.int32), 5))
    counts = np.bincount(index)
    assert (len(counts), counts[2]) == (5, 0)
    assert stats.chisquare(np.delete(counts, 2)).pvalue > 0.001


@pytest.mark.parametrize("size", [20, ranking.PAIRWISE_LIMIT + 1])
@given(seed=st.integers(0, 10**6))
def test_ranks_order_by_violation_then_value_then_position(size, seed):
    values, violations = np.random.default_rng(seed).choice([0, 1, 2, np.inf], (2, size))
    score = Score(jnp.asarray(values), jnp.asarray(np.where(values == np.inf, np.inf, violations)))
    order = np.lexsort((score.value, score.violation))
    np.testing.assert_array_equal(jax.jit(ranking.ranks)(score), np.argsort(order))


@pytest.mark.parametrize("size", [20, ranking.QUICKSELECT_ABOVE + 1])
@given(seed=st.integers(0, 10**6), levels=st.sampled_from([1, 3, 1000]), constrained=st.booleans())
def test_worst_marks_the_last_in_rank_for_every_count(size, seed, levels, constrained):
    values, violations = np.random.default_rng(seed).choice([np.inf, *range(levels)], (2, size))
    score = Score(jnp.asarray(values), jnp.asarray(violations) if constrained else None)
    places = np.argsort(np.lexsort(jax.tree.leaves(score)))
    counts = np.arange(size + 1)
    marked = worst_for_each_count(score, counts.astype(np.int32))
    np.testing.assert_array_equal(marked, places >= size - counts[:, None])


@pytest.mark.parametrize(("fraction", "size", "count"), [(0.1, 20, 2), (0.1, 5, 1), (0.35, 20, 7)])
def test_catfish_count(fraction, size, count):
    assert catfish_count(fraction, size) == count


def test_folding_covers_the_box_and_can_be_undone():
    box = Box(jnp.array([0.0, 3.0]), jnp.array([10.0, 3.0]))
    folded = np.asarray(fold(jnp.linspace(-40, 40, 8001)[:, None] * np.ones((1, 2)), box))
    assert (folded.min(axis=0).tolist(), folded.max(axis=0).tolist()) == ([0, 3], [10, 3])
    assert np.abs(np.diff(folded[:, 0], 2)).max() < 2e-4  # no kink
    np.testing.assert_allclose(fold(unfold(folded, box), box), folded, atol=1e-12)


def test_a_quasi_newton_move_is_the_models_minimum_along_the_walls_that_it_meets():
    rng, walk, bounds = np.random.default_rng(0), jax.jit(Inverse.move), 0
    for _ in range(30):
        root, gradient = rng.normal(size=(6, 6)), rng.normal(size=6)
        hessian = root @ root.T + 0.01 * np.eye(6)
        low, high = -rng.uniform(0, 2, 6), rng.uniform(0, 2, 6)
        move = np.array(
            walk(Inverse(np.linalg.inv(hessian)), gradient, np.zeros(6, bool), low, high)
        )
        free = (low + 1e-9 < move) & (move < high - 1e-9)
        bounds += (~free).sum()
        assert ((low - 1e-9 <= move) & (move <= high + 1e-9)).all()
        assert gradient @ move + move @ hessian @ move / 2 < 0
        np.testing.assert_allclose((gradient + hessian @ move)[free], 0, atol=1e-9)
    assert 30 < bounds < 150
