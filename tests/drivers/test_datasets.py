"""``ocfpa_run(datasets=...)``."""

import subprocess
import sys
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jocfpa import Status, black_box, ocfpa_fit, ocfpa_run, ocfpa_solve
from tests.helpers import ROOT, assert_same, one_descent, slow

T = np.linspace(0, 3, 12)
GOALS = np.linspace(-3, 3, 37)
QUICK = {"method": "fpa", "max_evals": 600}


def distance(x, entry, scale):
    return scale * (x - entry["goal"]) ** 2


def run(goals=GOALS, **options):
    return ocfpa_run(distance, -5, 5, 3, datasets={"goal": goals}, args=2.0, **QUICK | options)


@pytest.mark.parametrize("devices", [None, slow(3)])
def test_each_entry_gets_the_run_of_its_key_and_nan_spoils_no_other(devices, cpus, capsys):
    goals = np.where(np.arange(37) == 5, np.nan, GOALS)
    result = run(goals, devices=devices, progress=True)

    def solve(goal, key):
        return ocfpa_solve(distance, -5, 5, key, args=({"goal": goal}, 2.0), **QUICK)

    expected = jax.vmap(solve)(goals, jax.random.split(jax.random.key(3), 37))
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)
    assert np.flatnonzero(result.status == Status.NO_FINITE_VALUE).tolist() == [5]
    assert "37" in capsys.readouterr().err


def test_seeds_add_an_axis():
    result = run(seeds=2)
    np.testing.assert_allclose(result.x, np.stack([GOALS] * 2, axis=1), atol=0.05)
    assert (result.x[:, 0] != result.x[:, 1]).any()


@pytest.mark.slow
def test_costly_runs_can_be_stopped_early():
    def costly(x, goal):
        return (jnp.sin(np.linspace(0, 0.2, 200) * (x - goal)) ** 2).sum()

    goals = np.linspace(-3, 3, 100)
    stopped = ocfpa_run(costly, -4, 4, 0, datasets=goals, callback=lambda so_far: True, **QUICK)
    reached = stopped.status != Status.STOPPED
    assert 0 < reached.sum() < 50
    np.testing.assert_allclose(stopped.x[reached], goals[reached], atol=0.05)


def test_a_stopped_run_resumes_with_its_own_data_only(tmp_path, cpus):
    file = tmp_path / "survey.npz"
    stopped = run(checkpoint=file, callback=lambda so_far: True)
    waiting = stopped.status == Status.STOPPED
    assert 0 < waiting.sum() < 37 and np.isnan(stopped.x[waiting]).all()
    with pytest.raises(ValueError, match="another `datasets`"):
        run(np.append(GOALS[:-1], 0), checkpoint=file)
    with pytest.raises(ValueError, match="another `max_evals`"):
        run(checkpoint=file, max_evals=900)
    assert_same(run(checkpoint=file), run())
    assert_same(run(checkpoint=file), run())


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


def curves(count):
    return 2 * np.exp(-T) + np.random.default_rng(0).normal(0, 0.02, (count, len(T)))


@pytest.mark.slow
def test_fits_take_all_their_options():
    options = {"loss": "huber", "f_scale": 0.03, "intervals": 0.9} | one_descent([1, 1])
    fits = ocfpa_run(decay, [0, 0], np.inf, 0, fit=True, datasets=curves(9), **options)
    last = ocfpa_fit(decay, [0, 0], np.inf, 0, args=curves(9)[-1], **options)
    np.testing.assert_allclose(fits.stderr[-1], last.stderr, rtol=1e-4)
    np.testing.assert_allclose(fits.intervals.upper[-1], last.intervals.upper, rtol=1e-4)


def survey(file):
    options = {"fit": True, "datasets": curves(30_000), "checkpoint": file} | one_descent([1, 2])
    return ocfpa_run(decay, [0, 0], 9, 0, **options)


@pytest.mark.slow
def test_a_killed_survey_ends_as_the_unbroken_one(tmp_path):
    file = tmp_path / "survey.npz"
    script = f"import tests.conftest, {__name__} as test; test.survey({str(file)!r})"
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as victim:
        while not file.exists() and victim.poll() is None:
            time.sleep(0.01)
        victim.kill()
    with np.load(file) as stored:
        assert 0 < len(stored["result.fun"]) < 30_000
    assert_same(survey(file), survey(None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"datasets": {"a": np.ones(3), "b": np.ones(4)}}, r"`datasets\['b'\]` has 4 rows.*has 3"),
        ({"datasets": {"a": np.ones(3), "b": 1.0}}, "belongs in `args`"),
        ({"datasets": {}}, "holds no array"),
        ({"datasets": GOALS, "pause_at": 5}, "no `state` or `pause_at`"),
    ],
)
def test_a_mistake_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        ocfpa_run(distance, 0, 1, 0, **options)


@pytest.mark.parametrize("wrap", [pd.DataFrame, np.asarray])
def test_a_changed_table_does_not_resume(wrap, tmp_path):
    def go(rows):
        return ocfpa_run(
            lambda x, y: (x - y.sum()) ** 2,
            -5,
            5,
            0,
            datasets=wrap(rows),
            checkpoint=tmp_path / "c.npz",
            **QUICK,
        )

    go(np.ones((5, 2)))
    with pytest.raises(ValueError, match="another `datasets`"):
        go(np.r_[np.ones((4, 2)), [[1, 2]]])


@pytest.mark.slow
def test_a_long_run_stops_in_its_middle_and_goes_on_from_there(tmp_path):
    calls = []

    def simulate(x, goal):
        calls.append(time.sleep(0.002))
        return (x - goal) ** 2

    def go(**options):
        return ocfpa_run(
            black_box(simulate),
            -5,
            5,
            0,
            datasets=[1.0, 2.0],
            method="fpa",
            max_evals=400,
            **options,
        )

    stopped = go(max_seconds=0, checkpoint=tmp_path / "c.npz")
    assert (stopped.status == Status.TIME_LIMIT).all() and stopped.success[0]
    assert 0 < stopped.nfev[0] == len(calls) < 400
    resumed = go(checkpoint=tmp_path / "c.npz")
    assert len(calls) <= 801  # one call checks the function
    assert_same(resumed, go())


def test_a_file_on_disk_is_read_in_chunks(tmp_path, cpus):
    rows = np.memmap(tmp_path / "rows", float, "w+", shape=(12_000, 1000))

    def go(**options):
        return ocfpa_run(
            lambda x, y: (x - y.sum()) ** 2,
            0,
            1,
            0,
            datasets=rows,
            callback=lambda so_far: True,
            method="fpa",
            max_evals=40,
            **options,
        )

    go()
    tracemalloc.start()
    try:
        go(checkpoint=tmp_path / "c.npz")
        assert tracemalloc.get_traced_memory()[1] < rows.nbytes / 2
    finally:
        tracemalloc.stop()


def test_too_many_seeds_and_too_large_integers_are_refused(float32):
    with pytest.raises(ValueError, match="`seeds`"):
        run(seeds=2**30)
    with pytest.raises(ValueError, match="32 bits"):
        ocfpa_run(lambda x, n: x * n.astype(x.dtype), 0, 1, 0, datasets=[1, 3_000_000_000], **QUICK)
