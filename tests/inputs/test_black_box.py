"""Plain Python as an objective, a constraint or residuals."""

import contextlib
import dataclasses
import functools
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special

from jocfpa import black_box, ocfpa_fit, ocfpa_run, ocfpa_solve
from jocfpa.inputs import interrupts
from tests.helpers import ROOT, slow

T = np.linspace(0, 5, 30)


def voigt(t, centre, sigma, gamma):
    return special.voigt_profile(t - centre, sigma, gamma)


def logistic(t, start, rate, room):
    def growth(_, n):
        return rate * n * (1 - n / room)

    return integrate.solve_ivp(growth, t[[0, -1]], [start], t_eval=t, rtol=1e-9, atol=1e-12).y[0]


@pytest.mark.parametrize(
    ("model", "truth"), [(voigt, [2.4, 0.3, 0.2]), slow(logistic, [0.2, 2, 3])]
)
def test_a_scipy_model_is_fitted(model, truth):
    y, seen = model(T, *truth) + np.random.default_rng(0).normal(0, 0.005, len(T)), []

    def residuals(p, y):
        seen.append(p)
        return model(T, *p) - y

    fit = ocfpa_fit(black_box(residuals), [0.01] * 3, 5, 0, args=y, max_evals=1500)
    x, covariance = optimize.curve_fit(model, T, y, truth)
    np.testing.assert_allclose(fit.x, x, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-2)
    assert len(seen) == fit.nfev + 1  # one call tells the shapes
    assert {(type(p), p.dtype.name) for p in seen} == {(np.ndarray, "float64")}
    assert np.min(seen) >= 0.01 and np.max(seen) <= 5


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_objective_and_a_constraint_under_vmap(vectorized, float32):
    def distance(p, goal):
        assert np.ndim(p["a"]) == vectorized and np.ndim(goal) == 0
        return (p["a"] - goal) ** 2

    def solve(goal):
        fun, limit = black_box(distance, vectorized), black_box(lambda p, _: p["a"] - 2, vectorized)
        options = {"args": goal, "constraints": limit, "method": "fpa", "max_evals": 1000}
        return ocfpa_solve(fun, {"a": -5}, 5, 0, **options).x["a"]

    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([1.0, 3.0])), [1, 2], atol=1e-2)


@pytest.mark.parametrize("solver", [ocfpa_solve, ocfpa_run])
def test_an_exception_comes_back_with_its_own_traceback(solver):
    def fragile(x):
        if x > 0.5:
            raise LookupError("off the table")
        return x

    with pytest.raises(LookupError, match="off the table") as caught:
        solver(black_box(fragile), 0, 1, 0, method="fpa")
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "fragile"


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x: None, "must return numbers"), (lambda x: [x, x], "one real number")],
)
def test_a_wrong_answer_is_explained(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ocfpa_solve(black_box(function), 0, 1, 0, method="fpa")


def test_another_thread_sees_ctrl_c_only_while_it_is_watched():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(1) as pool:
            with interrupts.watching():
                assert pool.submit(interrupts.raise_if_interrupted).exception() is None
                with pytest.raises(KeyboardInterrupt):
                    signal.raise_signal(signal.SIGINT)
                seen = pool.submit(interrupts.raise_if_interrupted).exception()
            assert isinstance(seen, KeyboardInterrupt)
            assert pool.submit(interrupts.raise_if_interrupted).exception() is None
    finally:
        signal.signal(signal.SIGINT, previous)


ENDLESS = """
import signal, sys, time, jax
from functools import partial
from jocfpa import *
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []
def simulate(x, *_):
    calls.append(x)
    if len(calls) == 100:
        print(flush=True)
    time.sleep(0.002)
    return x.sum()
call = black_box(simulate), [0] * 9, 1
solve, run = (partial(f, *call, method="fpa", max_evals=10**8) for f in (ocfpa_solve, ocfpa_run))
try:
    print(Status(int(eval(sys.argv[1]).status.max())).name)
except KeyboardInterrupt:
    print("INTERRUPTED")
time.sleep(1)
before = len(calls)
time.sleep(0.3)
print("quiet" if len(calls) == before else "busy")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "solve(0)",
        "jax.vmap(solve)(jax.numpy.arange(2))",
        "run(0)",
        "run(0, datasets=[1.0, 2.0])",
    ],
)
def test_ctrl_c_stops_it(call):
    command = [sys.executable, "-c", ENDLESS, call]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            status, calls = process.communicate(timeout=30)[0].split()
        finally:
            process.kill()
    assert (status, calls) == ("INTERRUPTED", "quiet")


def test_each_thread_gets_its_own_exception():
    barrier, kinds = threading.Barrier(2), (KeyError, ZeroDivisionError)

    def fail(x, which):
        with contextlib.suppress(threading.BrokenBarrierError):
            barrier.wait(2)
        raise kinds[int(which)]

    with ThreadPoolExecutor(2) as pool:
        runs = [
            pool.submit(ocfpa_solve, black_box(fail), 0, 1, 0, args=w, method="fpa")
            for w in (0.0, 1.0)
        ]
    assert tuple(type(run.exception()) for run in runs) == kinds


def test_an_equal_object_with_other_data_is_not_taken_for_the_first():
    goals = iter([0.25, 0.75])

    @dataclasses.dataclass(frozen=True)
    class Distance:
        @functools.cached_property
        def goal(self):
            return next(goals)

        def __call__(self, x):
            return abs(x - self.goal)

    found = [
        ocfpa_solve(black_box(Distance()), 0, 1, 0, method="fpa", max_evals=600).x for _ in "12"
    ]
    np.testing.assert_allclose(found, [0.25, 0.75], atol=0.01)


@pytest.mark.slow
def test_workers_share_the_points_of_a_lambda(tmp_path):
    def residuals(p):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.01)
        return p[0] * np.exp(-p[1] * T) - np.exp(-T)

    fit = ocfpa_fit(black_box(residuals, workers=2), [0, 0], 9, 0, x0=[2, 2], starts=1)
    np.testing.assert_allclose(fit.x, 1, rtol=1e-6)
    assert len({path.name for path in tmp_path.iterdir()} - {str(os.getpid())}) == 2


def test_workers_may_be_a_map_and_their_mistakes_are_explained(monkeypatch):
    sizes = []
    fun = black_box(np.cos, workers=lambda f, calls: sizes.append(len(calls)) or map(f, calls))
    assert ocfpa_solve(fun, 0, 6, 0, method="fpa", max_evals=400).x == pytest.approx(
        np.pi, abs=0.02
    )
    assert sizes == [20] * 20
    with pytest.raises(ValueError, match="takes no `workers`"):
        black_box(np.cos, vectorized=True, workers=2)
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(TypeError, match="install cloudpickle"):
        black_box(lambda x: x, workers=2)
