"""``ocfpa_run``: stretches, stops, seeds and devices."""

import re
import signal
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from jocfpa import Status, ocfpa_run, ocfpa_solve
from jocfpa.host import lanes
from jocfpa.inputs.request import make_objective, make_request
from tests.helpers import LOWER, ROOT, UPPER, assert_same, rugged, slow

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
    [slow(5, 1, None), (5, None, None), slow(1, 2, None), slow(5, 2, 3.0)],
)
def test_results_do_not_depend_on_the_devices(seeds, devices, target):
    options = {"max_evals": 1500, "target": target}
    keys = jax.random.split(jax.random.key(5), seeds)
    expected = jax.vmap(lambda key: ocfpa_solve(rugged, LOWER, UPPER, key, **options))(keys)
    paused = run(seeds=seeds, devices=devices, pause_at=200, **options)
    result = run(seeds=seeds, devices=devices, state=paused.state, **options)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)
    assert_same((result.nfev, result.status), (expected.nfev, expected.status))


def test_devices_share_the_seeds_and_never_communicate():
    request = make_request(LOWER, UPPER, 0, target=0.0)
    spread = lanes.Lanes(request, make_objective(rugged), seeds=5, devices=None)
    spread.begin(request)
    assert [shard.data.shape for shard in spread.state.seed.addressable_shards] == [(2, 2)] * 3
    call = spread.state, *spread.inputs, request.max_evals, spread.mesh, False
    program = lanes._advance.lower(*call).compile().as_text()
    assert "while" in program
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", program)


PROCESS = """
import sys, jax
port, rank, file = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jocfpa
from tests.helpers import *
call = rugged, LOWER, UPPER, 5
options = dict(seeds=3, max_evals=1500, checkpoint=file)
stopped = jocfpa.ocfpa_run(*call, callback=lambda result: rank == "1", **options)
assert (stopped.status == jocfpa.Status.STOPPED).all()
print("values", *jocfpa.ocfpa_run(*call, **options).fun.tolist())
"""


@pytest.mark.slow
def test_two_processes_share_the_seeds(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    commands = [
        [sys.executable, "-c", PROCESS, str(port), rank, tmp_path / "run.npz"] for rank in "01"
    ]
    processes = [subprocess.Popen(c, cwd=ROOT, stdout=subprocess.PIPE, text=True) for c in commands]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    expected = run(seeds=3, max_evals=1500).fun
    for output in outputs:
        np.testing.assert_allclose(np.array(output.split("values")[1].split(), float), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "`seeds` must be at least 1"),
        ({"seeds": 2, "devices": 9}, "JAX has 3"),
        ({"seeds": 2, "devices": "cpu"}, "`devices` must be"),
        ({"devices": 2}, "give `seeds` too"),
        ({"max_seconds": -1}, "`max_seconds` must be"),
        ({"callback": 1}, "`callback` must be"),
        ({"max_eval": 100}, "unexpected keyword argument 'max_eval'"),
    ],
)
def test_a_mistake_is_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="Use `ocfpa_solve`"):
        jax.jit(lambda key: ocfpa_run(rugged, LOWER, UPPER, key))(0)
