"""Which devices and processes a run uses, and where its data stay."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import AdaptiveOCFPA, AskTell, ocfpa_fit, ocfpa_run
from jocfpa.data.arrays import data_of
from jocfpa.drivers import runner
from tests.helpers import LOWER, ROOT, UPPER, assert_same, rugged

GOALS = np.linspace(-3, 3, 6)


@pytest.mark.parametrize(("count", "expected"), [(None, {2}), (1, {2}), (2, {2, 0})])
def test_a_count_of_devices_begins_at_the_default_one(count, expected, cpus, monkeypatch):
    used = set()

    def note(self, rows, earlier, device):
        used.add(device.id)
        return None  # as for the chunk of another process, so that nothing compiles

    monkeypatch.setattr(runner.Runner, "begun", note)
    with jax.default_device(cpus[2]):
        ocfpa_run(jnp.square, -1, 1, 0, method="fpa", seeds=4, devices=count)
    assert used == expected


@pytest.mark.parametrize("committed", [True, False])
def test_data_sets_are_read_on_their_device(committed, cpus):
    cube = np.arange(24.0).reshape(2, 3, 4)
    with jax.default_device(cpus[2]):
        there = jax.device_put(cube, cpus[2] if committed else None)
    (rows,) = data_of(there, 1).read(np.array([5, 0]))
    assert rows.devices() == {cpus[2]}
    np.testing.assert_array_equal(rows, [cube[1, 2], cube[0, 0]])


@pytest.mark.slow
def test_fits_follow_their_data_and_sharded_data_are_collected(cpus):
    def fit(goals, scale=2.0):
        options = {"datasets": goals, "args": scale, "starts": 1, "x0": 0.5}
        return ocfpa_fit(lambda x, goal, scale: scale * (x - goal), -5, 5, 0, **options).x

    found = fit(jax.device_put(GOALS, cpus[2]), jax.device_put(2.0, cpus[1]))
    assert found.devices() == {cpus[2]}
    np.testing.assert_allclose(found, GOALS)
    mesh = jax.make_mesh((3,), ("d",), devices=cpus)
    np.testing.assert_allclose(
        fit(jax.device_put(GOALS, jax.NamedSharding(mesh, jax.P("d")))), GOALS
    )
    committed = jax.device_put(GOALS, cpus[2])
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(fit(committed), GOALS)


@pytest.mark.slow
def test_a_survey_is_the_same_wherever_its_data_lie(cpus, tmp_path):
    def start(goal):
        return {"x0": np.asarray(goal) / 2}

    def survey(goals, **options):
        options |= {"method": "fpa", "max_evals": 100, "per_dataset": start}
        options |= {"datasets": goals, "args": jax.device_put(2.0, cpus[1])}
        return ocfpa_run(lambda x, goal, scale: scale * (x - goal) ** 2, -5, 5, 0, **options)

    file = tmp_path / "survey.npz"
    survey(GOALS, checkpoint=file, callback=lambda so_far: True)
    assert_same(survey(jax.device_put(GOALS, cpus[2]), checkpoint=file), survey(GOALS))


@pytest.mark.parametrize("key", [0, np.int32(0)])
def test_ask_tell_puts_nothing_on_the_default_device(key, tmp_path):
    file = tmp_path / "run.npz"
    with jax.default_device("tpu"):  # there is none, so any use of it raises
        opt = AskTell(LOWER, UPPER, key, method="ocfpa")
        opt.tell(opt.ask()[:, 0])
        points = opt.ask()
        opt.save(file)
        opt = AskTell(LOWER, UPPER, key, max_evals=50_000).load(file)
        np.testing.assert_array_equal(opt.ask(), points)
        result = opt.result
    assert result.nfev == 20


def test_ask_tell_compiles_its_step_once_and_off_the_default_device(tmp_path, caplog):
    def new():
        return AskTell(LOWER, UPPER, 0, method=AdaptiveOCFPA(max_batch=1), max_evals=30)

    with jax.default_device("tpu"), jax.log_compiles():
        opt = new()
        for _ in range(3):
            points = opt.ask()
            opt.tell(points[:, 0], constraints=points[:, 1])
        caplog.clear()
        result, points = opt.result, opt.ask()
        opt.save(tmp_path / "run.npz")
        np.testing.assert_array_equal(new().load(tmp_path / "run.npz").ask(), points)
    assert result.nfev == 3
    assert "summarize" in caplog.text and "tell_and_ask_slices" not in caplog.text


def test_ask_tell_warns_at_the_users_line():
    opt = AskTell(LOWER, UPPER, 0, method="ocfpa")
    points = opt.ask()
    with pytest.warns(UserWarning, match="`equalities`") as seen:
        opt.tell(points[:, 0], equalities=points[:, 1])
    assert seen[0].filename == __file__


PROCESS = """
import os, sys, jax
port, rank, file = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jocfpa
from tests.helpers import *
call = rugged, LOWER, UPPER, 5
options = dict(seeds=3, max_evals=1500, checkpoint=file)
stopped = jocfpa.ocfpa_run(*call, callback=lambda result: rank == "1", **options)
assert (stopped.status == jocfpa.Status.STOPPED).all()

# Equal numbers of any kind are equal. Without seeds, too, only one process writes.
def shifted(x, a, b, missing):
    return rugged(x) + a + b + jnp.nan_to_num(missing)
for seeds in (2, None):
    args, own = (0.1, np.float64(0.2), np.nan), f"{file}.{seeds}.{rank}"
    jocfpa.ocfpa_run(shifted, *call[1:], args=args, seeds=seeds, max_evals=100, checkpoint=own)
    assert os.path.exists(own) == (rank == "0")
try:
    jocfpa.ocfpa_run(shifted, *call[1:], args=(0.1, float(rank), 0.0), seeds=2)
    sys.exit("different arguments passed")
except ValueError as error:
    assert "different arguments" in str(error)
whole = jocfpa.ocfpa_run(*call, **options).fun

# A file that one process refuses, or that only one is given, keeps no other waiting or unsaved.
if rank == "1":
    with open(f"{file}.1", "w") as damaged:
        damaged.write("text")
try:
    jocfpa.ocfpa_run(*call, seeds=3, checkpoint=f"{file}.{rank}")
    sys.exit("a damaged file passed")
except ValueError as error:
    assert ("different checkpoints" if rank == "0" else "is no checkpoint") in str(error)
own = dict(max_seconds=999) if rank == "0" else dict(checkpoint=f"{file}.alone")
jocfpa.ocfpa_run(*call, max_evals=1500, **own)
assert rank == "0" or os.path.exists(f"{file}.alone")

# Every process gets every result, however few devices work.
for devices in (1, 2, jax.local_devices()):
    found = jocfpa.ocfpa_run(*call, seeds=3, max_evals=1500, devices=devices).fun
    np.testing.assert_allclose(found, whole, err_msg=str(devices))
# Here one process has two threads and the other one, and the runs end at different times.
options = dict(seeds=24, method="fpa", target=10.0)
uneven, own = (jocfpa.ocfpa_run(*call, devices=d, **options) for d in (3, jax.local_devices()[:1]))
assert uneven.success.all()
np.testing.assert_allclose(uneven.fun, own.fun)
goals = np.arange(2.0) + int(rank)
fun, quick = lambda x, goal: (x - goal) ** 2, dict(method="fpa", max_evals=1000, devices=1)
found = jocfpa.ocfpa_run(fun, -5, 5, 0, datasets=goals, **quick).x
np.testing.assert_allclose(found, goals, atol=0.01)
try:
    jocfpa.ocfpa_run(*call, seeds=3, devices=jax.local_devices(1 - int(rank)))
    sys.exit("another process's device passed")
except ValueError as error:
    assert "another process" in str(error)

# What only one process watches, or only one calls, keeps none waiting.
alone = jocfpa.ocfpa_run(*call, max_evals=1500).fun
for own in (dict(progress=True), dict(callback=lambda result: False), dict(devices=1)):
    assert jocfpa.ocfpa_run(*call, max_evals=1500, **(own if rank == "0" else {})).fun == alone
if rank == "1":
    assert jocfpa.ocfpa_run(*call, max_evals=1500, progress=True).fun == alone
    assert jocfpa.ocfpa_run(*call, max_evals=1500, devices=1, max_seconds=999).fun == alone
assert_same(jocfpa.ocfpa_run(*call, seeds=3, max_evals=1500, progress=rank == "0").fun, whole)
print("values", *whole.tolist())
"""


@pytest.mark.slow
def test_two_processes_share_the_seeds(cpus, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    commands = [
        [sys.executable, "-c", PROCESS, str(port), rank, tmp_path / "run.npz"] for rank in "01"
    ]
    options = {
        "env": os.environ | {"JAX_PLATFORMS": "cpu"},
        "stdout": subprocess.PIPE,
        "text": True,
    }
    processes = [subprocess.Popen(command, cwd=ROOT, **options) for command in commands]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    expected = ocfpa_run(rugged, LOWER, UPPER, 5, seeds=3, max_evals=1500).fun
    for output in outputs:
        np.testing.assert_allclose(np.array(output.split("values")[1].split(), float), expected)
