"""``ocfpa_run``: segments, stops, seeds and devices."""

import os
import re
import signal
import threading

import jax
import numpy as np
import pytest

from jocfpa import AskTell, Status, black_box, ocfpa_run, ocfpa_solve
from jocfpa.drivers import runner
from tests.helpers import LOWER, UPPER, assert_same, rugged, slow

ENDLESS = 10**13


def run(**options):
    return ocfpa_run(rugged, LOWER, UPPER, 5, **options)


@pytest.mark.parametrize("options", [{}, slow({"method": "adaptive", "polish": True})], ids=str)
def test_it_ends_as_the_compiled_solve_does(options):
    seen = []
    result = run(callback=seen.append, history=4, **options)
    assert_same(result, ocfpa_solve(rugged, LOWER, UPPER, 5, history=4, **options))
    assert len(seen) > 2
    assert (np.diff([so_far.nfev for so_far in seen]) > 0).all()
    assert_same(seen[-1], result)


def interrupt(result):
    if result.nfev > 500:
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"callback": lambda result: result.nfev > 500}, Status.STOPPED),
        ({"max_seconds": 0.05}, Status.TIME_LIMIT),
        ({"callback": interrupt}, Status.INTERRUPTED),
        ({"pause_at": 500}, Status.PAUSED),
    ],
)
def test_a_stopped_run_keeps_its_best_and_can_go_on(options, status):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = run(max_evals=ENDLESS, **options)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (result.status, result.success) == (status, True)
    assert result.fun == pytest.approx(rugged(result.x))
    later = int(result.nfev) + 1000
    assert_same(run(state=result.state, pause_at=later), run(max_evals=ENDLESS, pause_at=later))


def test_the_progress_bar_shows_evaluations_and_the_best_value(capsys):
    result = run(progress=True, max_evals=2000)
    shown = capsys.readouterr().err
    assert "/2.00k" in shown
    assert f"best={float(result.fun):.6g}" in shown


@pytest.mark.parametrize(
    ("seeds", "devices", "target"),
    [slow(5, 1, None), slow(5, None, None), slow(1, 2, None), slow(5, 2, 3.0)],
)
def test_results_do_not_depend_on_the_devices(seeds, devices, target, cpus):
    options = {"max_evals": 1500, "target": target}
    keys = jax.random.split(jax.random.key(5), seeds)
    expected = jax.vmap(lambda key: ocfpa_solve(rugged, LOWER, UPPER, key, **options))(keys)
    paused = run(seeds=seeds, devices=devices, pause_at=200, **options)
    result = run(seeds=seeds, devices=devices, state=paused.state, **options)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)
    assert_same((result.nfev, result.status), (expected.nfev, expected.status))


@pytest.mark.parametrize("devices", [None, slow(3)])
def test_threads_share_the_seeds_and_their_programs_never_communicate(devices, cpus, monkeypatch):
    calls, timed = [], runner._timed

    def watched(program, inputs, x64):
        calls.append((program, inputs[2].seed, threading.current_thread()))
        return timed(program, inputs, x64)

    monkeypatch.setattr(runner, "_timed", watched)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    run(seeds=6, devices=devices, max_evals=200)
    programs, seeds, threads = zip(*calls, strict=True)
    assert {leaf.shape for leaf in seeds} == {(2, 2)}
    assert len({device for leaf in seeds for device in leaf.devices()}) == (devices or 1)
    assert threading.main_thread() not in threads
    for text in (program.as_text() for program in set(programs)):
        assert "while" in text
        assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "`seeds` must be at least 1"),
        ({"seeds": 2, "devices": 9}, "JAX has 3"),
        ({"seeds": 2, "devices": "cpu"}, "`devices` must be"),
        ({"devices": 2}, "give `seeds` too"),
        ({"seeds": 300_000_000}, "would not fit in memory"),
        ({"max_seconds": -1}, "`max_seconds` must be"),
        ({"callback": 1}, "`callback` must be"),
        ({"max_eval": 100}, "unexpected keyword argument 'max_eval'"),
    ],
)
def test_a_mistake_is_explained(options, message, cpus):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="Use `ocfpa_solve`"):
        jax.jit(lambda key: ocfpa_run(rugged, LOWER, UPPER, key))(0)


def test_a_seed_that_ends_early_leaves_the_others_counts_true():
    pit, calls = AskTell([-1, -1], 1, jax.random.split(jax.random.key(0), 3)[0]).ask()[3], []

    def fun(x):
        calls.append(x)
        return -np.inf if np.abs(x - pit).max() < 1e-9 else x @ x

    runs = ocfpa_run(black_box(fun), [-1, -1], 1, 0, seeds=3, max_evals=300)
    assert runs.status.tolist() == [Status.UNBOUNDED, Status.BUDGET_USED, Status.BUDGET_USED]
    assert len(calls) == runs.nfev.sum()


def test_a_run_that_may_stop_early_promises_no_time(capsys):
    run(progress=True, max_evals=2000, target=-1.0)
    shown = capsys.readouterr().err
    assert "at most" in shown and "<" not in shown
