"""Infinite bounds, scalar bounds and partial masks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.support import datasets
from jocfpa import AskTell, Status, ocfpa_fit, ocfpa_solve
from tests.helpers import slow


def relative(x, goal):
    return (jnp.log(jnp.abs(x / goal) + 1e-30) ** 2 + (x / goal < 0).astype(x.dtype)).sum()


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
def test_an_optimum_many_decades_from_the_start(dtype):
    goal, lower = np.array([3e8, 2e-7, -5e4], dtype), np.array([-np.inf, 0, -np.inf], dtype)
    options = {"args": goal, "x0": np.ones(3, dtype), "method": "adaptive"}
    result = ocfpa_solve(relative, lower, dtype(np.inf), 0, **options)
    assert result.success
    np.testing.assert_allclose(result.x, goal, rtol=1e-2)


@pytest.mark.slow
def test_an_endless_slope_is_unbounded():
    result = ocfpa_solve(lambda x: x, -np.inf, 0, 0, x0=-1.0, method="adaptive")
    assert (result.status, result.success) == (Status.UNBOUNDED, False)


@pytest.mark.slow
def test_ask_tell_without_a_box():
    opt = AskTell(-np.inf, np.inf, 0, x0={"a": 1.0}, method="adaptive", max_evals=600)
    while not opt.done:
        opt.tell((opt.ask()["a"] - 700) ** 2)
    assert opt.result.x["a"] == pytest.approx(700)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BoxBOD", "MGH10"])
def test_nists_first_start_needs_no_bounds(name, data):
    problem = datasets.nist(data, name)
    endless = np.full_like(problem.start, np.inf)
    fit = ocfpa_fit(problem.residuals, -endless, endless, 0, x0=problem.start)
    assert fit.fun <= problem.solved_at
    np.testing.assert_allclose(fit.stderr, problem.stderr, rtol=1e-3)


@pytest.mark.parametrize(
    ("x0", "shapes"),
    [
        ({"a": 0.5, "b": np.zeros(2)}, {"a": (), "b": (2,)}),
        ((np.zeros(2), np.zeros(3)), ((2,), (3,))),
        (np.zeros(3), (3,)),
        ([0.1, 0.2], (2,)),
        (np.zeros((2, 3)), (2, 3)),
    ],
)
def test_scalar_bounds_take_the_structure_of_the_start(x0, shapes):
    def solve():
        return ocfpa_solve(lambda x: sum(map(jnp.sum, jax.tree.leaves(x))), -1, 1, 0, x0=x0).x

    assert jax.tree.map(np.shape, jax.eval_shape(solve)) == shapes


def test_a_mask_may_leave_keys_out():
    points = AskTell({"n": 0, "rate": 0}, 9, 0, integer={"n": True}).ask()
    assert (points["n"] % 1 == 0).all() and (points["rate"] % 1 != 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": np.inf, "method": "adaptive"}, "a start `x0`"),
        ({"upper": np.inf, "x0": {"a": 1}}, "The paper's method needs a box"),
        ({"integer": {"b": True}}, "`integer` has the key 'b'"),
    ],
)
def test_a_mistake_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        ocfpa_solve(lambda x: x["a"], **{"lower": {"a": 0}, "upper": 1, "key": 0} | options)
