"""Under noise, every method answers by the evidence of many draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import AskTell, Status, black_box, ocfpa_run, ocfpa_solve
from tests.helpers import CENTRE, LOWER, UPPER, Spy, assert_same, slow


def distance(x):
    return ((x - 1.5) ** 2).sum(axis=-1)


def noisy(x, key, relative, added):
    first, second = jax.random.normal(key, (2,))
    return distance(x) * (1 + relative * first) + added * second


@pytest.mark.parametrize("dim", [4, slow(1)])
def test_noise_of_any_size(dim):
    def solve(key, relative, added):
        options = {"args": (relative, added), "stochastic": True, "method": "adaptive"}
        return ocfpa_solve(noisy, np.full(dim, -5.0), 5, key, **options)

    relative, added = np.repeat([[0, 0], [0.2, 0], [0, 1e-3], [0, 0.3], [0, 3]], 6, axis=0).T
    result = jax.vmap(solve)(jnp.arange(30), relative, added)
    true = np.asarray(distance(result.x))
    assert (true <= 1e-8 + 0.1 * added).all()
    # The luckiest draw would lie about four deviations below the truth.
    errors = ((result.fun - true) / np.maximum(added, 1e-6))[added > 0]
    assert abs(errors.mean()) < 0.05
    assert np.abs(errors).max() < 0.3


@pytest.mark.parametrize("method", [None, slow("ocfpa")])
def test_the_papers_method_reports_a_mean_of_fresh_draws(method):
    def solve(key, budget, target, pause):
        options = {"args": (0.0, 1.0), "stochastic": True, "method": method, "target": target}
        return ocfpa_solve(noisy, LOWER, UPPER, key, max_evals=budget, pause_at=pause, **options)

    # Many draws lie below the target of −2, but no mean does.
    for limits in [(30, -9.0, 30), (5000, -2.0, 5000), (5000, 3.0, 5000), (5000, -9.0, 1000)]:
        runs = jax.vmap(solve, (0, None, None, None))(jnp.arange(40), *limits)
        errors = runs.fun - distance(runs.x)
        assert abs(errors.mean()) < 0.2 and abs(errors).max() < 1.2
        assert ((runs.status == Status.TARGET_REACHED) == (limits[1] > 0)).all()


def test_a_budget_without_room_for_fresh_draws_is_refused():
    with pytest.raises(ValueError, match="at least 30"):
        ocfpa_solve(noisy, LOWER, UPPER, 0, args=(0.0, 1.0), stochastic=True, max_evals=25)


def test_the_default_method_refuses_equalities_under_noise():
    options = {"args": (0.0, 1.0), "stochastic": True, "equalities": lambda x, *_: x.sum()}
    with pytest.raises(ValueError, match='method="adaptive"'):
        ocfpa_solve(noisy, LOWER, UPPER, 0, **options)


def test_a_noisy_state_goes_on_only_with_its_own_problem():
    def shifted(x, key, offset):
        return noisy(x, key, 0, 0.1) + offset

    def solve(fun=shifted, offset=0.0, **options):
        options |= {"args": offset, "stochastic": True, "max_evals": 2000}
        return ocfpa_solve(fun, LOWER, UPPER, 0, **options)

    state = solve(pause_at=650).state
    assert_same(solve(state=state), solve())
    assert solve(offset=0.05, state=state).success  # a new sample of the same problem
    for other in ({"offset": 9.0}, {"fun": lambda *call: 1.001 * shifted(*call)}):
        with pytest.raises(ValueError, match="`state` comes from a run with another `fun`"):
            solve(state=state, **other)


@pytest.mark.slow
def test_a_noisy_black_box_is_checked_by_its_draws(tmp_path):
    def run(offset, **options):
        box = black_box(lambda x, key: offset + np.random.default_rng(key).normal())
        options |= {"stochastic": True, "max_evals": 400, "checkpoint": tmp_path / "run.npz"}
        return ocfpa_run(box, 0, 1, 0, **options)

    run(0, pause_at=200)
    with pytest.raises(ValueError, match="another `fun`"):
        run(99)
    assert run(0).status == Status.BUDGET_USED


@pytest.mark.slow
def test_ask_tell_audits_the_papers_method():
    rng, opt = (
        np.random.default_rng(0),
        AskTell(LOWER, UPPER, 0, method="ocfpa", stochastic=True, max_evals=3000),
    )
    while not opt.done:
        opt.tell(distance(x := opt.ask()) + rng.normal(size=len(x)))
    assert opt.result.fun == pytest.approx(float(distance(opt.result.x)), abs=0.4)


@pytest.mark.parametrize(("method", "least"), [("adaptive", 20), ("fpa", 30)])
def test_every_draw_is_counted(method, least):
    spy = Spy(noisy)
    for budget in (least, 51, 777):
        options = {"args": (0.0, 1.0), "stochastic": True, "max_evals": budget}
        result = ocfpa_solve(spy, LOWER, UPPER, 0, method=method, **options)
        assert len(spy.watch(result)[0]) == result.nfev <= budget
        assert result.success


@pytest.mark.slow
def test_ask_tell_with_noise_and_a_constraint():
    rng = np.random.default_rng(0)
    opt = AskTell(LOWER, UPPER, 0, method="adaptive", stochastic=True, max_evals=12_000)
    while not opt.done:
        x = opt.ask()
        opt.tell(((x - CENTRE) ** 2).sum(axis=1) + rng.normal(0, 0.3, len(x)), x[:, 0])
    true = float(((opt.result.x - CENTRE) ** 2).sum())
    assert opt.result.x[0] <= 0
    assert true < 1.1
    assert opt.result.fun == pytest.approx(true, abs=0.1)
