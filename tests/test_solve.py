import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import OCFPA, Status, ocfpa_solve
from tests.helpers import CENTRE, LOWER, UPPER, Spy, bowl, python, slow


class Pair(NamedTuple):
    a: float
    b: float


@pytest.mark.parametrize(
    ("lower", "upper", "like"),
    [
        (-2, 2, 0.0),
        (-2, [[2, 2], [2, 2]], np.zeros((2, 2))),
        ({"w": [-2, -2], "b": -2.0}, {"w": 2, "b": 2}, {"w": np.zeros(2), "b": 0.0}),
        (Pair(-2, -2), Pair(2, 2), Pair(0.0, 0.0)),
    ],
)
def test_x_has_the_structure_of_the_bounds(lower, upper, like):
    def fun(x):
        assert jax.tree.map(np.shape, x) == jax.tree.map(np.shape, like)
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x)).reshape(1, 1)

    result = ocfpa_solve(fun, lower, upper, 0, method="fpa", x0=like)
    jax.tree.map(lambda x, zero: np.testing.assert_allclose(x, zero + 1, atol=1e-4), result.x, like)
    shapes = jax.tree.map(lambda leaf: (20, *np.shape(leaf)), like)
    assert jax.tree.map(np.shape, result.population) == shapes
    assert result.fun.dtype == np.float64


def test_x_may_be_an_equinox_module():
    class Line(pytest.importorskip("equinox").Module):
        slope: jax.Array
        offset: jax.Array

    lower = Line(jnp.full(2, -2.0), jnp.array(-2.0))
    test_x_has_the_structure_of_the_bounds(lower, 2, Line(np.zeros(2), 0.0))


@pytest.mark.parametrize("method", ["ocfpa", slow("adaptive")])
def test_starts_batch_size_and_target(method):
    spy, starts = Spy(bowl), np.array([UPPER, LOWER / 3])
    result = ocfpa_solve(spy, LOWER, UPPER, 0, method=method, x0=starts, batch_size=7, target=1e-6)
    assert jax.block_until_ready(result).status == Status.TARGET_REACHED
    assert max(map(len, spy.batches)) == 7
    points, values = spy.watch(result)
    assert all((points[:20] == start).all(axis=1).any() for start in starts)
    assert len(points) == result.nfev
    assert values[:-20].min() > 1e-6 >= result.fun


def test_history_holds_the_best_value_at_each_mark():
    spy = Spy(lambda x: -bowl(x))
    result = ocfpa_solve(
        spy, LOWER, UPPER, 0, method="fpa", max_evals=400, history=10, maximize=True
    )
    so_far = np.maximum.accumulate(spy.watch(result)[1])
    np.testing.assert_array_equal(result.history, so_far[39::40])


def test_each_stochastic_evaluation_gets_a_fresh_key():
    spy = Spy(lambda x, key, scale: scale * jax.random.uniform(key))
    solve = jax.vmap(
        lambda k: ocfpa_solve(spy, LOWER, UPPER, k, args=2.0, stochastic=True, max_evals=500)
    )
    values = spy.watch(solve(jnp.arange(2)))[1]
    assert len(np.unique(values)) == len(values) > 950
    assert values.mean() == pytest.approx(1, abs=0.1)


def test_args_and_objectives_need_be_neither_arrays_nor_hashable():
    @dataclasses.dataclass
    class Loss:
        centre: np.ndarray

        def __call__(self, x, name, norm):
            return norm(x - {"centre": self.centre}[name])

    loss = Loss(CENTRE)
    for loss.centre in (CENTRE, -CENTRE):
        result = ocfpa_solve(loss, LOWER, UPPER, 0, args=("centre", jnp.linalg.norm), method="fpa")
        np.testing.assert_allclose(result.x, loss.centre, atol=1e-3)


def test_max_factors_shrinks_the_orthogonal_batch():
    spy = Spy(jnp.sum)
    method = OCFPA(max_factors=4)
    jax.block_until_ready(ocfpa_solve(spy, np.zeros(20_000), 1, 0, method=method, max_evals=200))
    assert {len(batch) for batch in spy.batches} == {20, 9}


@pytest.mark.slow
def test_results_print_readably():
    def solve(key):
        return ocfpa_solve(lambda x: x["a"] ** 2, {"a": 1}, 1, key, method="fpa", max_evals=40)

    assert "x: {'a': 1}" in repr(solve(0))
    batched = repr(jax.vmap(solve)(jnp.arange(100)))
    assert "BUDGET_USED × 100: The budget is used up." in batched
    assert len(batched) < 400
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(solve, 0))


@pytest.mark.slow
def test_it_changes_no_setting_and_imports_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jocfpa, numpy as np
result = jocfpa.ocfpa_solve(lambda x: (x**2).sum(), np.full(2, -1.0), 1, 0)
assert result.x.dtype == "float32" and result.fun < 1e-10
assert dict(jax.config.values) == before
assert not {"scipy", "matplotlib", "optax", "tqdm"} & set(sys.modules)
"""
    run = python("-c", script)
    assert run.returncode == 0, run.stderr
