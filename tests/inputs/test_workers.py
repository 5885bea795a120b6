"""The processes of ``workers``: their precision, their number and their end."""

import operator
import os
import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa.inputs.workers import PREALLOCATE, Workers
from tests.helpers import ROOT


def test_a_map_that_pickles_keeps_jax_arrays_in_float64():
    def far_away(function, calls):
        parcels = pickle.dumps((function, calls))
        with jax.enable_x64(False):
            function, calls = pickle.loads(parcels)
            assert jnp.zeros(()).dtype == np.float32
            return pickle.loads(pickle.dumps(list(map(function, calls))))

    stamp = jnp.array(1.7e9)
    (answer,) = Workers(far_away).map(partial(operator.add, stamp + 3), [(stamp + 1,)], True)
    assert float(answer) == 3.4e9 + 4


@pytest.mark.slow
def test_processes_keep_float64_and_claim_no_gpu_memory():
    pytest.importorskip("cloudpickle")
    stamp, workers, before = jnp.array(1.7e9 + 3), Workers(2), os.environ.get(PREALLOCATE)
    found = workers.map(lambda: (float(stamp), os.environ[PREALLOCATE]), [()] * 4, True)
    workers.close()
    assert found == [(1.7e9 + 3, "false")] * 4 and os.environ.get(PREALLOCATE) == before


def test_all_cores_are_those_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 4, 5}, raising=False)
    assert Workers(-1).count == 3


PARENT = """
import os, time
from jocfpa.inputs.workers import Workers
workers = Workers(2)
print(workers.map(os.getpid, [()], True), flush=True)
workers.map(time.sleep, [(600,)] * 2, True)
"""


@pytest.mark.slow
def test_workers_end_with_a_killed_parent():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", PARENT], cwd=ROOT, **pipes) as parent:
        assert parent.stdout.readline()
        parent.kill()
        assert parent.communicate(timeout=120)[0] == b""  # the pipe closes with its last holder
