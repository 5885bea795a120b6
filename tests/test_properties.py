"""The rules for answers hold over mixes of options. Each mix is compiled once."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jocfpa import AdaptiveOCFPA, ocfpa_fit, ocfpa_pareto, ocfpa_solve
from tests.helpers import Spy, assert_is_a_front, assert_same, assert_were_evaluated, slow

DIM = 3


def wavy(x, centre, width):
    z = (x - centre) / width
    return jnp.sum(z**2 + 0.05 * jnp.sin(9 * z) ** 2)


def half_space(x, centre, width):
    return jnp.sum((x - centre) / width) + 0.2


def wavy_residuals(x, centre, width):
    z = (x - centre) / width
    return jnp.concatenate([z, 0.2 * jnp.sin(9 * z), jnp.ones(1, z.dtype)])


def wavy_pair(x, centre, width):
    return jnp.stack([wavy(x, centre, width), wavy(x, centre - width / 2, width)])


spy, residual_spy, pair_spy = Spy(wavy), Spy(wavy_residuals), Spy(wavy_pair)
CONSTRAINED = {"constraints": half_space}


def vectors(elements):
    return st.lists(elements, min_size=DIM, max_size=DIM).map(np.array)


@st.composite
def problems(draw):
    """Draw the bounds and a key, and the options that every solver takes."""
    lower, width = (
        draw(vectors(st.floats(0.01, 1000))),
        draw(vectors(st.sampled_from([1.3, 7.7, 1e4]))),
    )
    centre, start = (draw(vectors(st.floats(0, 1))) for _ in range(2))
    integer, log_scale = (draw(vectors(st.booleans())) for _ in range(2))
    upper = lower + width
    low, high = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper)
    return {
        "lower": lower,
        "upper": upper,
        "key": draw(st.integers(0, 2**31)),
        "args": (lower + centre * width, width),
        "integer": integer,
        "log_scale": log_scale,
        "x0": np.clip(low + start * (high - low), low, high),
    }


def assert_allowed(points, problem):
    points = points.astype(float)
    assert ((problem["lower"] <= points) & (points <= problem["upper"])).all()
    assert (points[:, problem["integer"]] % 1 == 0).all()


def first_state(task, key, state, pause_at):
    return task.begin(key)


def assert_runs_and_resumes(solver, spy, problem, budget, pause):
    """Return the result, and how far its pause overshot."""

    def solve(**more):
        return solver(spy, max_evals=budget, **problem, **more)

    with mock.patch("jocfpa.solve._solve", first_state):  # so that all calls share one program
        start = solve()
    result = solve(state=start)
    checked, points = np.split(spy.watch(result)[0], [1])  # a state's best point is checked first
    paused = solve(state=start, pause_at=int(pause * budget))
    resumed = solve(state=paused.state)
    spy.forget(resumed)

    assert_allowed(points, problem)
    assert_allowed(checked, problem)
    assert len(points) == result.nfev <= budget
    assert_same(resumed, result)
    assert (points == np.asarray(result.x)).all(axis=1).any()
    return result, int(paused.nfev) - pause * budget


@pytest.mark.parametrize(
    ("x64", "options"),
    [
        (False, {"method": "ocfpa", "polish": True}),
        (True, {"method": "ocfpa"} | CONSTRAINED),
        slow(True, {"tol": 1e-3}),
        slow(False, {"method": "adaptive"} | CONSTRAINED),
        slow(True, {"method": AdaptiveOCFPA(min_batch=30), "polish": True, "tol": 1e-3}),
        slow(True, {"method": "adaptive", "polish": True, "equalities": half_space}),
        slow(False, {"method": "adaptive", "history": 9}),
        slow(True, {"method": AdaptiveOCFPA(max_batch=1)}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else f"x64={value}",
)
@settings(max_examples=20)
@given(
    problem=problems(), maximize=st.booleans(), budget=st.integers(30, 2500), pause=st.floats(0, 1)
)
def test_any_mix(x64, options, problem, maximize, budget, pause):
    problem = problem | options | {"maximize": maximize}
    with jax.enable_x64(x64):
        result, overshoot = assert_runs_and_resumes(ocfpa_solve, spy, problem, budget, pause)
        again = wavy(result.x, *map(jnp.asarray, problem["args"]))
    assert overshoot < 31
    assert float(result.fun) == pytest.approx(float(again), rel=1e-5, abs=1e-12)


@pytest.mark.slow
@settings(max_examples=20)
@given(problem=problems(), budget=st.integers(30, 1000), pause=st.floats(0, 1))
def test_any_mix_in_a_fit(problem, budget, pause):
    with mock.patch("jocfpa.fit.is_quick", lambda task: False):  # the compiled loop
        fit, _ = assert_runs_and_resumes(ocfpa_fit, residual_spy, problem, budget, pause)
    assert fit.fun == pytest.approx((wavy_residuals(fit.x, *problem["args"]) ** 2).sum())
    start = np.where(problem["integer"], np.round(problem["x0"]), problem["x0"])
    assert fit.fun <= (wavy_residuals(start, *problem["args"]) ** 2).sum() + 1e-9
    has_choice = problem["integer"] & (np.ceil(problem["lower"]) < np.floor(problem["upper"]))
    assert np.isnan(fit.stderr[has_choice]).all()


@pytest.mark.slow
@settings(max_examples=20)
@given(
    problem=problems(),
    maximize=st.lists(st.booleans(), min_size=2, max_size=2),
    budget=st.integers(24, 1000),
)
def test_any_mix_in_a_front(problem, maximize, budget):
    start = np.where(problem["integer"], np.round(problem["x0"]), problem["x0"])

    def room(x, centre, width):  # the start is feasible
        return jnp.sum((x - start) / width) - 0.1

    options = {"maximize": np.array(maximize), "max_evals": budget, "constraints": room}
    front = ocfpa_pareto(pair_spy, points=9, **problem, **options)
    points, values = pair_spy.watch(front)
    assert_allowed(points, problem)
    assert len(points) == front.nfev <= budget
    assert_is_a_front(front, np.where(maximize, -1, 1))
    assert_were_evaluated(front, points, values)
    assert all(room(x, *problem["args"]) <= 0 for x in front.x[front.valid])
