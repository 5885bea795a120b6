"""The rules for answers hold over mixes of options. Each mix is compiled once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jocfpa import AdaptiveOCFPA, ocfpa_solve
from tests.helpers import Spy, assert_same, slow

DIM = 3


def wavy(x, centre, width):
    z = (x - centre) / width
    return jnp.sum(z**2 + 0.05 * jnp.sin(9 * z) ** 2)


def half_space(x, centre, width):
    return jnp.sum((x - centre) / width) + 0.2


spy = Spy(wavy)
CONSTRAINED = {"constraints": half_space}


def vectors(elements):
    return st.lists(elements, min_size=DIM, max_size=DIM).map(np.array)


@pytest.mark.parametrize(
    ("x64", "options"),
    [
        (False, {"method": "ocfpa", "polish": True}),
        (True, {"method": "ocfpa"} | CONSTRAINED),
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
    lower=vectors(st.floats(0.01, 1000)),
    width=vectors(st.sampled_from([1.3, 7.7, 1e4])),
    shares=st.lists(vectors(st.floats(0, 1)), min_size=2, max_size=2),
    integer=vectors(st.booleans()),
    log_scale=vectors(st.booleans()),
    maximize=st.booleans(),
    budget=st.integers(30, 2500),
    pause=st.floats(0, 1),
    key=st.integers(0, 2**31),
)
def test_any_mix(
    x64, options, lower, width, shares, integer, log_scale, maximize, budget, pause, key
):
    upper, centre = lower + width, lower + shares[0] * width
    low, high = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper)
    options = options | {"args": (centre, width), "integer": integer, "log_scale": log_scale}
    options |= {"maximize": maximize, "x0": np.clip(low + shares[1] * (high - low), low, high)}

    def solve(**more):
        return ocfpa_solve(spy, lower, upper, key, max_evals=budget, **options, **more)

    with jax.enable_x64(x64):
        start = solve(pause_at=0).state  # so that all further calls share one compilation
        first = spy.watch(start)[0]
        result = solve(state=start)
        checked, *later = spy.watch(result)[0]  # going on, a callback is checked at the best point
        points = np.array([*first, *later])
        paused = solve(state=start, pause_at=int(pause * budget))
        resumed = solve(state=paused.state)
        spy.forget(resumed)
        again = wavy(result.x, jnp.asarray(centre), jnp.asarray(width))

    assert ((lower <= points.astype(float)) & (points.astype(float) <= upper)).all()
    assert (points[:, integer] % 1 == 0).all()
    assert len(points) == result.nfev <= budget and (first == checked).all(axis=1).any()
    assert int(paused.nfev) < pause * budget + 31
    assert_same(resumed, result)
    assert (points == np.asarray(result.x)).all(axis=1).any()
    assert float(result.fun) == pytest.approx(float(again), rel=1e-5, abs=1e-12)
