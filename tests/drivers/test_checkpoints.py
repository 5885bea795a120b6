import functools
import io
import os
import shutil
import signal
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jocfpa import OCFPA, AskTell, ocfpa_run
from tests.helpers import LOWER, ROOT, UPPER, assert_same, rugged

CALL = {"fun": rugged, "lower": LOWER, "upper": UPPER, "key": 5, "max_evals": 3000}


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "runs" / "run.npz"
    ocfpa_run(**CALL, checkpoint=path, pause_at=500)
    return path


def test_a_run_resumes_and_can_be_given_more(file):
    seen = []
    assert_same(ocfpa_run(**CALL, checkpoint=file, callback=seen.append), ocfpa_run(**CALL))
    assert seen[0].nfev >= 500
    assert_same(ocfpa_run(**CALL | {"max_evals": None}, checkpoint=file), seen[-1])
    assert ocfpa_run(**CALL | {"max_evals": 6000}, checkpoint=file).nfev > 5980
    assert sorted(os.listdir(file.parent)) == ["run.npz", "run.npz.lock"]


VICTIM = """
import sys, jax
jax.config.update("jax_enable_x64", True)
import jocfpa
from jocfpa.drivers.saving import Saver
from tests.helpers import *
def offer(self, state):  # saving all the time, so that many kills land in a write
    print(flush=True)
    for _ in range(4):
        self.save(state)
Saver.offer = offer
jocfpa.drivers.runner.ROUND_SECONDS = 0.001
jocfpa.ocfpa_run(rugged, LOWER, UPPER, 5, max_evals=300_000, checkpoint=sys.argv[1])
sys.stdin.read()
"""


@pytest.mark.slow
def test_a_killed_run_ends_as_the_unbroken_one(tmp_path):
    call = CALL | {"max_evals": 300_000}
    whole, rng = ocfpa_run(**call), np.random.default_rng(0)
    file, copies = tmp_path / "run.npz", [tmp_path / f"{trial}.npz" for trial in range(20)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", VICTIM, file], cwd=ROOT, **pipes) as victim:
        try:
            victim.stdout.readline()
            # A frozen process leaves on the disk just what a killed one would, and can go on.
            for copy in copies:
                victim.send_signal(signal.SIGCONT)
                victim.stdout.readline()
                time.sleep(rng.uniform(0, 0.02))
                victim.send_signal(signal.SIGSTOP)
                os.waitid(os.P_PID, victim.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
                shutil.copy(file, copy)
        finally:
            victim.kill()
    assert victim.returncode == -signal.SIGKILL
    resumed_at = set()
    for left in (*copies, file):
        resumed_at.add(int(ocfpa_run(**call, checkpoint=left, pause_at=0).nfev))
        assert_same(ocfpa_run(**call, checkpoint=left), whole)
    assert len(resumed_at - {20, int(whole.nfev)}) >= 2


def rewritten(content, **changes):
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        arrays = {name: a for name, a in (dict(stored) | changes).items() if a is not None}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def flipped(content):
    at = content.index(b"solver.method.0") + 300
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "damaged"),
        (lambda content: content[: len(content) // 2], "damaged"),
        (flipped, "damaged.*checksum"),
        (lambda content: rewritten(content, format_version=None), "no checkpoint"),
        (lambda content: rewritten(content, **{"seed": None}), "damaged.*`seed`"),
        (lambda content: rewritten(content, **{"solver.method.1": None}), "damaged.*method.1"),
        (lambda content: rewritten(content, **{"best.point": np.zeros(3)}), "damaged.*best.point"),
        (lambda content: rewritten(content, format_version=2), "damaged.*lacks"),
        (lambda content: rewritten(content, notes=np.array([{}])), "damaged.*pickle"),
        (lambda content: rewritten(content, format_version=6), "newer format 6.*Upgrade"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(file, damage, message):
    content = damage(file.read_bytes())
    file.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        ocfpa_run(**CALL, checkpoint=file)
    assert file.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"upper": UPPER + 1}, "upper"),
        ({"method": "adaptive"}, "method"),
        ({"method": OCFPA(step_scale=0.2)}, "step_scale"),
        ({"key": 6}, "key"),
        ({"seeds": 2}, "seeds"),
        ({"maximize": True}, "maximize"),
        ({"polish": True}, "polish"),
        ({"args": (1.0,)}, "args"),
        ({"max_evals": 2000}, "max_evals"),
    ],
)
def test_another_runs_file_is_refused_and_left_alone(file, change, named):
    content = file.read_bytes()
    with pytest.raises(ValueError, match=f"`{named}`"):
        ocfpa_run(**CALL | change, checkpoint=file)
    assert file.read_bytes() == content


def tagged(x, setting=None):
    return rugged(x)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x):
        return self.factor * rugged(x)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"args": "low"}, {"args": "high"}),
        ({"args": np.zeros((2, 3))}, {"args": np.zeros((3, 2))}),
        ({"args": {"a": 1.0}}, {"args": {"b": 1.0}}),
        ({"args": 1}, {"args": True}),
        tuple({"fun": functools.partial(tagged, setting=value)} for value in (1.0, 2.0)),
        tuple({"fun": jax.tree_util.Partial(tagged, setting=value)} for value in (1.0, 2.0)),
        ({"fun": Scaled(1.0)}, {"fun": Scaled(2.0)}),
        ({}, {"fun": lambda x: rugged(x - 1)}),
    ],
    ids=["string", "shape", "structure", "type", "partial", "Partial", "object", "code"],
)
def test_a_file_knows_its_problem(first, second, tmp_path):
    call = CALL | {"fun": tagged, "method": "fpa", "checkpoint": tmp_path / "run.npz"}
    ocfpa_run(**call | first, pause_at=100)
    with pytest.raises(ValueError, match="comes from a run with another"):
        ocfpa_run(**call | second)
    assert ocfpa_run(**call | first, pause_at=0).nfev == 100


def test_a_save_syncs_the_file_and_then_its_folder(tmp_path, monkeypatch):
    synced, path = [], tmp_path / "run.npz"

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", note)
    AskTell(LOWER, UPPER, 0).save(path)
    assert synced == [(False, False), (True, True)]
    synced.clear()
    AskTell(LOWER, UPPER, 0).save(path := tmp_path / "new" / "run.npz")
    assert synced == [(True, False), (False, False), (True, True)]  # the new folder's parent first


def test_runs_that_share_a_path_never_spoil_the_file(tmp_path):
    opt, path = AskTell(LOWER, UPPER, 0), tmp_path / "run.npz"
    opt.tell(opt.ask()[:, 0])

    def save_and_load(_):
        opt.save(path)
        return AskTell(LOWER, UPPER, 0).load(path).result.fun

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(save_and_load, range(40))) == [opt.result.fun] * 40
    assert sorted(os.listdir(tmp_path)) == ["run.npz", "run.npz.lock"]


def test_another_version_of_a_solver_keeps_the_core_or_is_refused(file):
    before, content = ocfpa_run(**CALL, checkpoint=file, pause_at=0), file.read_bytes()
    file.write_bytes(rewritten(content, notes='{"solver_version": 9}'))
    with pytest.raises(ValueError, match="newer version of its solver"):
        ocfpa_run(**CALL, checkpoint=file)
    file.write_bytes(rewritten(content, notes='{"solver_version": 0}', **{"solver.method.0": None}))
    opened = ocfpa_run(**CALL, checkpoint=file, pause_at=0)
    assert_same((opened.x, opened.fun, opened.nfev), (before.x, before.fun, before.nfev))
    assert ocfpa_run(**CALL, checkpoint=file).fun < before.fun
