"""A joint fit in ``ocfpa_run``: it can be watched, stopped and resumed."""

import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from jocfpa import Status, black_box, ocfpa_run
from tests.helpers import ROOT, assert_same
from tests.test_shared import BOX, SHARED, curves, decay

COUNT = 20_000  # enough for several rounds


def residuals(p, y):
    return decay(p) - y


def run(fun=residuals, **options):
    options = {"datasets": curves(COUNT), "shared": SHARED} | options
    return ocfpa_run(fun, *BOX, 0, fit=True, **options)


def interrupt(so_far):
    raise KeyboardInterrupt


@pytest.fixture(scope="module")
def unbroken():
    return run()


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"callback": lambda so_far: True}, Status.STOPPED),
        ({"callback": interrupt}, Status.INTERRUPTED),
        ({"max_seconds": 0}, Status.TIME_LIMIT),
    ],
)
def test_a_stopped_fit_claims_nothing_and_goes_on(options, status, unbroken, tmp_path):
    stopped = run(checkpoint=tmp_path / "joint.npz", **options)
    assert (stopped.status == status).all() and not stopped.success.any()
    assert np.isnan(stopped.stderr).all() and np.isnan(stopped.dof).all()
    assert "Its `x` holds the best point so far" in str(stopped)
    assert_same(run(checkpoint=tmp_path / "joint.npz"), unbroken)


def test_a_callback_and_a_progress_bar_follow_the_total(unbroken, capsys):
    totals = []
    watched = run(progress=True, callback=lambda so_far: totals.append(so_far.fun.sum()))
    assert_same(watched, unbroken)
    assert len(totals) > 1 and totals == sorted(totals, reverse=True)
    assert totals[-1] == unbroken.fun.sum()
    assert f"best={unbroken.fun.sum():.6g}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": None}, "another `shared`"),
        ({"shared": [False, True, True]}, "another `shared`"),
        ({"datasets": curves(COUNT)[::-1]}, "another `datasets`"),
        # This edit leaves the first curve as it was.
        ({"fun": lambda p, y: residuals(p, y) * jax.numpy.where(y[0] > 21, 2.0, 1.0)}, "another"),
    ],
)
def test_another_fit_does_not_resume(options, message, tmp_path):
    run(checkpoint=tmp_path / "joint.npz", callback=lambda so_far: np.isfinite(so_far.fun[0]))
    with pytest.raises(ValueError, match=message):
        run(checkpoint=tmp_path / "joint.npz", **options)


@pytest.mark.slow
def test_a_killed_fit_ends_as_the_unbroken_one(unbroken, tmp_path):
    file = tmp_path / "joint.npz"

    def saved_evaluations():
        if not file.exists():
            return 0
        with np.load(file) as stored:
            return int(stored["nfev"])

    # The pause lets a save come in the midst of the descent on all curves.
    call = f"test.run(checkpoint={str(file)!r}, callback=lambda _: test.time.sleep(1))"
    script = f"import tests.conftest, {__name__} as test; {call}"
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as victim:
        while saved_evaluations() < COUNT and victim.poll() is None:
            time.sleep(0.01)
        victim.kill()
    assert victim.returncode == -signal.SIGKILL
    assert COUNT <= saved_evaluations() < unbroken.nfev.sum() - 2 * COUNT
    assert_same(run(checkpoint=file), unbroken)


@pytest.mark.slow
def test_own_searches_go_on_alike(tmp_path):
    """Only the offset is shared, so each curve has to search for its lifetime."""
    options, file = (
        {"datasets": curves(500), "shared": [False, True, False]},
        tmp_path / "joint.npz",
    )
    whole = run(**options)
    for until in np.array([0.1, 0.5]) * whole.nfev.sum():
        part = run(checkpoint=file, callback=lambda fits, n=until: fits.nfev.sum() > n, **options)
        assert until < part.nfev.sum()
    assert_same(run(checkpoint=file, **options), whole)


@pytest.mark.slow
def test_a_callback_costs_no_evaluations():
    calls = []

    def counted(p, y):
        calls.append(p)
        return decay(p, np) - y

    options = {"datasets": curves(3), "starts": 1, "x0": [9.0, 1.0, 1.0]}
    fun = black_box(counted)
    run(fun, **options)  # this also finds the shape of the residuals
    calls.clear()
    assert run(fun, callback=lambda so_far: False, **options).nfev.sum() == len(calls)
