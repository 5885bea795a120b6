"""The adaptive method finds known optima. The benchmarks measure how often."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from benchmarks.support import datasets
from jocfpa import AdaptiveOCFPA, AskTell, ocfpa_solve, problems
from jocfpa.numerics.ranking import Score, Scored
from jocfpa.solvers.adaptive import schedule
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
def test_wide_batches_are_put_to_use():
    rng = np.random.default_rng(1)
    matrix = np.logspace(0, 1, 10)[:, None] * np.linalg.qr(rng.normal(size=(10, 10)))[0]
    opt = AskTell(np.full(10, -5.0), 5, 0, method=AdaptiveOCFPA(min_batch=96), target=1e-8)
    for _ in range(120):
        if not opt.done:
            x = opt.ask()
            assert len(x) == 96 < 1.1 * len(np.unique(x, axis=0))
            opt.tell((((x - 1.3) @ matrix.T) ** 2).sum(axis=1))
    assert opt.result.fun <= 1e-8


@pytest.mark.slow
def test_a_good_start_is_refined_in_a_wide_box_and_a_bad_one_does_no_harm():
    t, truth = np.linspace(0, 3, 40), np.array([0.02, 30, 4])

    def loss(p):
        curves = [size * jnp.exp(-rate * t / 20) * jnp.sin(w * t) for size, rate, w in (p, truth)]
        return jnp.sum((curves[0] - curves[1]) ** 2)

    def solve_from(x0, upper, budget):
        return ocfpa_solve(loss, np.zeros(3), upper, 0, method="adaptive", x0=x0, max_evals=budget)

    assert solve_from(truth * [1.1, 0.9, 1.05], np.full(3, 1e6), 600).fun < 1e-16
    assert solve_from(truth * 5, truth * 5, 6000).fun < 1e-16


@pytest.mark.slow
def test_integers_among_coupled_variables_do_not_stall():
    matrix = np.logspace(0, 2, 8)[:, None] * (np.eye(8) + 0.3 * np.eye(8, k=1))
    centre, box = np.array([3, 0.5, -7, 2.2, 0, -1.5, 12, 4.1]), np.full(8, 20.0)
    problem = problems.Problem(lambda x: jnp.sum((matrix @ (x - centre)) ** 2), -box, box, 0)
    assert solve(problem, 6, integer=np.arange(8) % 2 == 0, max_evals=20_000).fun.max() < 1e-10


@pytest.mark.slow
def test_choices_whose_numbers_carry_no_order():
    costs = jnp.asarray(np.random.default_rng(5).uniform(size=(5, 20)))

    def total(x):  # not a plain sum, so no test of separability helps
        return jnp.prod(1 + costs[np.arange(5), x.astype(int)])

    problem = problems.Problem(total, np.zeros(5), np.full(5, 19.0), 0)
    assert (
        solve(problem, 6, integer=True, max_evals=4000).x.tolist() == [costs.argmin(1).tolist()] * 6
    )


@pytest.mark.slow
def test_a_shifted_rastrigin_with_an_endless_budget():
    result = solve(
        problems.get("rastrigin", 5, shift=1), 5, max_evals=10**9, target=1e-8, pause_at=300_000
    )
    assert result.fun.max() <= 1e-8


def test_the_nist_models_give_their_certified_sums(data):
    for name in datasets.NIST:
        problem = datasets.nist(data, name).summed()
        assert jax.jit(problem.fun)(problem.solution) == pytest.approx(
            problem.optimum, rel=1e-6, abs=1e-18
        )
        assert ((problem.lower <= problem.solution) & (problem.solution <= problem.upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize("cap", [1, 4])
def test_capped_batches_spend_nothing_on_padding(cap):
    opt = AskTell(np.full(8, -5.0), 5, 0, method=AdaptiveOCFPA(max_batch=cap), max_evals=1200)
    seen = []
    while not opt.done:
        seen.append(points := opt.ask())
        opt.tell(optimize.rosen(points.T))
    assert {len(points) for points in seen} == {cap}
    assert opt.result.nfev == 1200 and opt.result.fun < 1e-6
    if cap == 1:
        assert len(np.unique(np.concatenate(seen[:500]), axis=0)) > 495


def test_a_search_that_gains_gets_a_larger_share():
    def scored(value):
        return Scored(jnp.zeros(1), Score(jnp.float64(value), None))

    def gain_after(found, pauses=False, paused_at=np.nan):
        spent = jnp.full(len(schedule.KINDS), 100, jnp.float32)
        paused = jnp.where(schedule.KINDS == schedule.POPULATION, paused_at, jnp.nan)
        accounts = schedule.Accounts(spent, 0 * spent, paused, *[None] * 5)
        kind = jnp.int32(schedule.POPULATION)
        episode = schedule.Episode(kind, kind, 0, scored(found), to_beat=scored(1))
        best = scored(min(found, 1)).score
        after = schedule.charged(accounts, episode, jnp.float32(50), jnp.array(pauses), best)
        assert after.spent[kind] == 150 and after.paused[kind] == pauses
        return after.gain[kind]

    assert (gain_after(0.5), gain_after(1), gain_after(3)) == (1, 0, 0)
    assert 0 == gain_after(9, True, 9) < gain_after(5, True, 9) < gain_after(2, True, 9) < 1


@pytest.mark.parametrize("method", ["adaptive", slow(AdaptiveOCFPA(max_batch=3))], ids=str)
def test_ask_tell_does_not_repeat_integer_points(method):
    opt, asked = AskTell([0] * 4, 7, 1, method=method, integer=True, max_evals=300), []
    while not opt.done:
        points = opt.ask()
        asked.append(points)
        opt.tell(np.abs(points - [6, 1, 3, 4]).sum(axis=1))
    assert len({len(points) for points in asked}) == 1
    asked = np.concatenate(asked)
    assert opt.result.nfev == len(asked) > 290
    assert len(np.unique(asked, axis=0)) > 0.98 * len(asked)
    assert opt.result.x.tolist() == [6, 1, 3, 4]


@pytest.mark.slow
def test_ask_tell_goes_on_when_every_integer_point_is_known():
    opt = AskTell([0, 0], 2, 0, integer=True, max_evals=120)
    while not opt.done:
        opt.tell(((opt.ask() - [2, 1]) ** 2).sum(axis=1))
    assert (opt.result.nfev, opt.result.fun) == (120, 0)


@pytest.mark.slow
def test_integers_that_must_all_differ(lenient):
    angles = np.random.default_rng(7).uniform(0, 2 * np.pi, 11)
    distances = jnp.abs(jnp.exp(1j * angles)[:, None] - jnp.exp(1j * angles)[None])

    def tour(x):
        return distances[x.astype(int), jnp.roll(x, 1).astype(int)].sum()

    problem = problems.Problem(tour, np.zeros(11), np.full(11, 10.0), 0)
    result = solve(problem, 5, integer=True, constraints=lambda x: (x[:, None] == x).sum() - 11)
    assert result.success.all()
    assert np.median(result.fun) == pytest.approx(tour(np.argsort(angles)))


@pytest.mark.slow
@pytest.mark.parametrize("integer", [True, None])
def test_a_polish_that_cannot_descend_leaves_the_budget_to_the_method(integer, lenient):
    def staircase(x):
        return jnp.sum(jnp.round(jnp.cumsum(x) - 3 * jnp.arange(1, 16)) ** 2)

    problem = problems.Problem(staircase, np.full(15, -50.0), np.full(15, 50.0), 0)
    clock = solve(problem, 4, polish=True, integer=integer, max_evals=5000).state.clock
    assert (clock.searched > 3500).all()
