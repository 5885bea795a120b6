"""``ocfpa_pareto``, on problems whose fronts are known."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jocfpa
from jocfpa import Status, black_box, ocfpa_pareto
from jocfpa.solvers.pareto import selection
from tests.helpers import assert_is_a_front


def zdt(x, ripple, units):
    g = 1 + 9 * x[1:].mean()
    share = x[0] / g
    return units * jnp.stack(
        [x[0], g * (1 - share**2 - ripple * share * jnp.sin(10 * np.pi * x[0]))]
    )


@pytest.mark.parametrize("ripple", [0.0, 1.0], ids=["concave", "disconnected"])
def test_it_finds_a_whole_front_in_any_units(ripple):
    def front(units):
        return ocfpa_pareto(
            zdt, np.zeros(6), 1, 0, args=(ripple, np.array(units)), max_evals=12_050
        )

    found = front([1.0, 1.0])
    assert_is_a_front(found)
    assert 11_950 < found.nfev <= 12_050 and found.status == Status.BUDGET_USED
    t = np.linspace(0, 1, 4001)
    height = 1 - t**2 - ripple * t * np.sin(10 * np.pi * t)
    true = np.c_[t, height][height <= np.minimum.accumulate(height)]
    distances = np.linalg.norm(true[:, None] - np.asarray(found.fun)[None], axis=2)
    assert distances.min(axis=0).max() < 0.01 and distances.min(axis=1).mean() < 0.01
    assert distances[[0, -1]].min(axis=1).max() < 0.005
    np.testing.assert_array_equal(front([2.0**-40, 2.0**30]).x, found.x)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 5])
def test_several_objectives_under_vmap(count, pyplot):
    def sphere(x):
        direction = x[:count] + 1e-9
        return (1 + ((x[count:] - 0.5) ** 2).sum()) * direction / jnp.linalg.norm(direction)

    fronts = jax.vmap(
        lambda key: ocfpa_pareto(sphere, np.zeros(count + 2), 1, key, points=30, max_evals=6000)
    )(np.arange(2))
    for index in range(2):
        front = jax.tree.map(lambda leaf, i=index: leaf[i], fronts)
        assert_is_a_front(front)
        assert np.median(np.linalg.norm(front.fun, axis=1)) < 1.01
        assert (front.fun.max(axis=0) > 0.9).all() and (front.fun.min(axis=0) < 0.01).all()
    assert jocfpa.plot.front(front).has_data()


def test_the_contributions_of_three_objectives_are_exact():
    points = np.random.default_rng(0).dirichlet(np.ones(3), 7).astype(np.float32)

    def volume(rows):  # by inclusion and exclusion
        subsets = (s for n in range(1, len(rows) + 1) for s in itertools.combinations(rows, n))
        return sum(
            -((-1) ** len(s)) * np.prod(1.1 - np.max(s, axis=0).astype(float)) for s in subsets
        )

    found = selection._contributions_in_space(jnp.asarray(points))(jnp.arange(7) != 2)
    alive = np.delete(points, 2, axis=0)
    expected = [volume(alive) - volume(np.delete(alive, i, axis=0)) for i in range(6)]
    np.testing.assert_allclose(found, np.insert(expected, 2, 0), atol=1e-6)


def test_integers_logs_pytrees_constraints_and_failures(pyplot):
    def fun(p):
        cost = p["count"] + jnp.log(p["size"] / 3) ** 2
        return jnp.where(p["count"] == 4, jnp.nan, cost), p["count"] ** 2

    front = ocfpa_pareto(
        fun,
        {"count": -3, "size": 1e-4},
        {"count": 9, "size": 1e4},
        0,
        points=10,
        maximize=[False, True],
        integer={"count": True},
        log_scale={"size": True},
        constraints=lambda p: p["count"] - 7.5,
        max_evals=5000,
    )
    assert_is_a_front(front, np.array([1, -1]))
    assert front.x["count"][front.valid].tolist() == [-3, 5, 6, 7]
    np.testing.assert_allclose(front.x["size"][front.valid], 3, rtol=0.02)
    assert len(jocfpa.plot.front(front).collections[0].get_offsets()) == 4


def on_a_sphere(x):
    return x @ x - 1


@pytest.mark.slow
def test_an_equality_holds_along_the_front():
    options = {"equalities": on_a_sphere, "equality_tol": 1e-3, "points": 40}
    for key in range(10):
        front = ocfpa_pareto(lambda x: x, [0, 0], 2, key, **options)
        assert_is_a_front(front)
        assert front.valid.sum() > 30 and np.nanmax(np.abs((front.x**2).sum(axis=1) - 1)) <= 1e-3
        assert (np.nanmax(front.x, axis=0) > 0.98).all()


@pytest.mark.slow
def test_a_black_box_is_called_within_the_box_and_the_budget(float32):
    seen = []
    front = ocfpa_pareto(
        black_box(lambda x: seen.append(x) or [x**2, (x - 2) ** 2]),
        -5,
        5,
        0,
        points=24,
        max_evals=500,
        x0=1.0,
    )
    assert len(seen) == front.nfev + 1 <= 501 and np.abs(seen).max() <= 5
    assert_is_a_front(front)


@pytest.mark.slow
def test_no_feasible_point_is_no_front():
    front = ocfpa_pareto(lambda x: (x, -x), 0, 1, 0, constraints=lambda x: 1 + x, max_evals=200)
    assert (front.status, front.success, front.valid.any()) == (Status.INFEASIBLE, False, False)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x, {}, "two to five objectives, but returned 1"),
        (lambda x: jnp.full(6, x), {}, "but returned 6"),
        (lambda x: (x, x), {"maximize": [True] * 3}, "`maximize` has 3 entries"),
        (lambda x: {"mass": x, "gain": x}, {"maximize": [False, True]}, "sorts a dict"),
        (lambda x: (x, x), {"max_evals": 50}, "less than one population"),
        (lambda x: (x, x), {"points": 1}, "`points` must be at least 2"),
    ],
)
def test_a_mistake_is_explained(fun, options, message):
    with pytest.raises(ValueError, match=message):
        ocfpa_pareto(fun, 0, 1, 0, **options)


def test_a_derivative_is_refused():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(
            jax.grad(lambda a: ocfpa_pareto(lambda x: (x, a - x), 0, 1, 0).fun.sum()), 1.0
        )


@pytest.mark.slow
def test_the_ends_are_reached_along_an_equality(lenient):
    rng, count = np.random.default_rng(4), 30
    factors, gains = rng.normal(size=(count, 2)), rng.uniform(size=count)
    risk = factors @ factors.T + np.diag(rng.uniform(0.5, 2, count))
    front = ocfpa_pareto(
        lambda w: (w @ risk @ w, w @ gains),
        np.full(count, -1.0),
        1,
        0,
        maximize=[False, True],
        equalities=lambda w: w.sum() - 2,
        max_evals=60_000,
    )
    assert_is_a_front(front, np.array([1, -1]))
    assert front.fun[0, 0] == pytest.approx(4 / np.linalg.inv(risk).sum(), rel=1e-3)
    richest = np.sort(gains) @ np.repeat([-1, 1], [14, 16])
    assert np.nanmax(front.fun[:, 1]) == pytest.approx(richest, rel=1e-3)


@pytest.mark.slow
def test_the_ends_of_an_integer_front_are_exact(lenient):
    gains = np.random.default_rng(5).uniform(1, 10, (2, 25))
    options = {"maximize": True, "integer": True, "equalities": lambda x: x.sum() - 50}
    front = ocfpa_pareto(lambda x: gains @ x, np.zeros(25), 20, 0, max_evals=50_000, **options)
    np.testing.assert_allclose(np.nanmax(front.fun, axis=0), np.sort(gains)[:, -3:] @ [10, 20, 20])


@pytest.mark.slow
def test_a_front_with_empty_rows_starts_the_next_run():
    def fun(p):
        return p["count"], 9 - p["count"] + p["slack"]

    call = fun, {"count": 0, "slack": 0}, {"count": 4, "slack": 50}, 0
    first = ocfpa_pareto(*call, integer=True, points=30, max_evals=3000)
    assert first.valid.sum() == 5

    def go_on(x0):  # one generation, so only the start can hold the front
        return ocfpa_pareto(*call, integer=True, points=30, max_evals=30, x0=x0).fun

    for fun_again in (go_on(first.x), jax.jit(go_on)(first.x)):
        np.testing.assert_array_equal(fun_again, first.fun)
    with pytest.raises(ValueError, match="outside its bounds"):
        go_on({"count": np.array([1.0]), "slack": np.array([np.nan])})


def test_a_front_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="Lower `points`"):
        ocfpa_pareto(lambda x: x[:2], np.zeros(500_000), 1, 0, points=1000)
