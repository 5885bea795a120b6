import io
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from jocfpa import OCFPA, AskTell, Status, ocfpa_run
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
    assert os.listdir(file.parent) == ["run.npz"]


VICTIM = """
import sys, jax
jax.config.update("jax_enable_x64", True)
import jocfpa
from jocfpa.host.monitors import Saver
from tests.helpers import *
def offer(self, state):  # saving all the time, so that many kills land in a write
    print(flush=True)
    for _ in range(4):
        self.save(state)
Saver.offer = offer
jocfpa.ocfpa_run(rugged, LOWER, UPPER, 5, max_evals=300_000, checkpoint=sys.argv[1])
sys.stdin.read()
"""


@pytest.mark.slow
def test_a_killed_run_ends_as_the_unbroken_one(tmp_path):
    call = CALL | {"max_evals": 300_000}
    whole, rng = ocfpa_run(**call), np.random.default_rng(0)
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    resumed_at = set()
    for trial in range(20):
        file = tmp_path / f"{trial}.npz"
        command = [sys.executable, "-c", VICTIM, file]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=ROOT, env=os.environ | cache, **pipes) as victim:
            for _ in range(rng.integers(2, 6)):
                victim.stdout.readline()
            time.sleep(rng.uniform(0, 0.02))
            victim.kill()
        assert victim.returncode == -signal.SIGKILL
        resumed_at.add(int(ocfpa_run(**call, checkpoint=file, pause_at=0).nfev))
        assert_same(ocfpa_run(**call, checkpoint=file), whole)
    assert len(resumed_at - {20, int(whole.nfev)}) >= 2


def rewritten(content, **changes):
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        arrays = {name: a for name, a in (dict(stored) | changes).items() if a is not None}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def flipped(content):
    at = content.index(b"state.method.flowers.point") + 300
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "damaged"),
        (lambda content: content[: len(content) // 2], "damaged"),
        (flipped, "damaged.*checksum"),
        (lambda content: rewritten(content, format_version=None), "no checkpoint"),
        (lambda content: rewritten(content, **{"state.seed": None}), "damaged.*state.seed"),
        (lambda content: rewritten(content, notes=np.array([{}])), "damaged.*pickle"),
        (lambda content: rewritten(content, format_version=2), "newer format 2.*Upgrade"),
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


# How the files in tests/checkpoints were made. They stay as they are, for every release to open.
VERSION_1 = {
    "ocfpa": {},
    "adaptive": {
        "method": "adaptive",
        "seeds": 2,
        "history": 3,
        "polish": True,
        "constraints": lambda x: x.sum() - 1,
        "integer": np.arange(4) == 0,
    },
}


@pytest.mark.parametrize("name", VERSION_1)
def test_a_version_1_file_opens_whole(name, tmp_path):
    file = shutil.copy(ROOT / "tests" / "checkpoints" / f"v1-{name}.npz", tmp_path)
    with np.load(file) as stored:
        assert stored["format_version"] == 1
        nfev, best = stored["state.clock.nfev"], stored["state.best.score.value"]
    opened = ocfpa_run(**CALL, **VERSION_1[name], checkpoint=file, pause_at=0)
    assert_same((opened.nfev, opened.fun), (nfev, best))
    finished = ocfpa_run(**CALL, **VERSION_1[name], checkpoint=file)
    assert (finished.status == Status.BUDGET_USED).all()
    assert (finished.fun < best).all()


def test_a_version_1_file_of_ask_tell_opens_whole():
    opt = AskTell(LOWER, UPPER, 5, method="adaptive").load(
        ROOT / "tests/checkpoints/v1-ask-tell.npz"
    )
    assert (opt.result.nfev, opt.result.fun) == (20, -19)
    opt.tell(np.full(8, -20))
    assert (opt.result.nfev, opt.result.fun) == (28, -20)
