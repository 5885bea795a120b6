"""The polish."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jocfpa import ocfpa_solve, problems
from tests.helpers import LOWER, UPPER, Spy, bowl, slow


@pytest.mark.parametrize("dtype", [slow(np.float32), np.float64])
def test_polish_finishes_a_badly_scaled_valley(dtype):
    units = np.array([1e-8, 1, 1e6, 1e-3, 1e9], dtype)
    rosenbrock = problems.get("rosenbrock", 5).fun

    def solve(polish):
        options = {"method": "fpa", "max_evals": 3000, "polish": polish}
        return ocfpa_solve(
            lambda x: 1e-12 * rosenbrock(x / units), -3 * units, 3 * units, 0, **options
        )

    assert solve(True).fun < 1e-20 < 1e-17 < solve(False).fun


@pytest.mark.parametrize(
    "optimizer",
    [True, slow(optax.adam(1e-2)), slow(optax.lbfgs())],
    ids=["default", "adam", "lbfgs"],
)
def test_polish_keeps_every_guarantee(optimizer):
    def fun(x):  # NaN gradients in x[3], and an optimum on the bound of x[0] and the constraint
        return bowl(x) + jnp.where(x[3] > 99, jnp.sqrt(x[3] - 99), 0)

    spy = Spy(fun)
    lower, upper = np.array([2, -5, 1, -5.0]), np.array([5, 5, 1, 5.0])
    options = {"constraints": lambda x: -1 - x[1], "polish": optimizer, "method": "fpa"}
    for budget in (20, 21, 47, 5001):
        result = ocfpa_solve(spy, lower, upper, 0, max_evals=budget, **options)
        points, values = spy.watch(result)
        assert len(points) == result.nfev == budget
        assert ((lower <= points) & (points <= upper)).all()
        assert result.fun == values[points[:, 1] >= -1].min()
    np.testing.assert_allclose(result.x[:3], [2, -1, 1], atol=1e-3)
    assert result.x[3] == pytest.approx(0.5, abs=0.02)  # by the search alone


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_another_optimizer_does_descend(optimizer):
    def solve(**options):
        return ocfpa_solve(
            jnp.linalg.norm, np.full(200, -1.0), 3, 0, method="fpa", max_evals=1000, **options
        )

    assert solve(polish=optimizer).fun < 0.2 * solve().fun


def test_polish_runs_during_the_search_and_leaves_integers_alone():
    spy = Spy(bowl)
    integer = np.arange(4) == 0
    result = ocfpa_solve(
        spy, LOWER, UPPER, 0, method="fpa", polish=True, integer=integer, max_evals=9000
    )
    jax.block_until_ready(result)
    sizes = np.array([len(batch) for batch in spy.batches])
    assert np.count_nonzero(np.diff(sizes)) >= 3
    assert sizes[-1] == 1
    assert (sizes == 1).sum() == pytest.approx(9000 / 5, abs=20)
    assert {batch[0, 0] for batch in spy.batches if len(batch) == 1} == {1}


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(1e-4),
        optax.polyak_sgd(f_min=3.0),
        slow(optax.contrib.schedule_free_adamw(0.01)),
        slow(optax.contrib.schedule_free_sgd(1e-4)),
        slow(optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.01))),
    ],
    ids=["sgd", "polyak", "schedule-free adamw", "schedule-free sgd", "chain"],
)
def test_an_optimizer_takes_the_steps_that_optax_documents(optimizer, lenient):
    def fun(x):
        return 3 + 100 * bowl(x)

    spy = Spy(fun)
    options = {"method": "fpa", "max_evals": 25, "polish": optimizer}
    points = spy.watch(ocfpa_solve(spy, 10 * LOWER, 10 * UPPER, 0, **options))[0][20:]
    x, state = jnp.asarray(points[0]), optimizer.init(jnp.asarray(points[0]))
    assert len(points) == 5
    for point in points[1:]:
        value, gradient = jax.value_and_grad(fun)(x)
        update, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, x, value=value
        )
        x = optax.apply_updates(x, update)
        np.testing.assert_allclose(point, x, rtol=1e-6)


def test_an_optimizer_that_needs_more_is_refused_by_name():
    with pytest.raises(TypeError, match="cannot use the Optax optimizer `lookahead`"):
        ocfpa_solve(bowl, LOWER, UPPER, 0, polish=optax.lookahead(optax.sgd(0.1), 5, 0.5))
