"""Under noise, the adaptive method answers by the evidence of many draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import AskTell, ocfpa_solve
from tests.helpers import CENTRE, LOWER, UPPER, Spy, slow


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


def test_every_draw_is_counted():
    spy = Spy(noisy)
    for budget in (20, 51, 777):
        options = {"args": (0.0, 1.0), "stochastic": True, "max_evals": budget}
        result = ocfpa_solve(spy, LOWER, UPPER, 0, method="adaptive", **options)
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
