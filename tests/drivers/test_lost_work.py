"""Work survives Ctrl-C, a full disk, a second run and a restarted script."""

import errno
import os
import stat
import sys
import time
from contextlib import suppress

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jocfpa
from jocfpa import AskTell, Status, ocfpa_run
from jocfpa.drivers import runner
from tests.data.helpers import T, decay, fit, of_curve, wells
from tests.helpers import LOWER, UPPER, assert_same, rugged, slow

CALL = {"fun": rugged, "lower": LOWER, "upper": UPPER, "key": 5, "max_evals": 3000}
CURVES = 2 * np.exp(-T) + np.random.default_rng(0).normal(0, 0.05, (1500, 12))


def interrupted(call, line):
    """Raise Ctrl-C's exception at this line of the drivers, counted from the first round."""
    count, folder = [0], os.path.dirname(runner.__file__)

    def hook(frame, event, _):
        if not frame.f_code.co_filename.startswith(folder):
            return None
        count[0] += event == "line" and (count[0] > 0 or frame.f_code.co_name == "rounds")
        if count[0] == line:
            sys.settrace(None)
            raise KeyboardInterrupt
        return hook

    sys.settrace(hook)
    try:
        with suppress(KeyboardInterrupt):
            call()
    finally:
        sys.settrace(None)
    return count[0]


SURVEYS = {
    "arrays": lambda **options: fit(of_curve, CURVES, **options),
    "two parts": lambda **options: fit(decay, wells([10] * 70 + [300]).groupby("well"), **options),
}


@pytest.mark.parametrize(("name", "tries"), [("arrays", 12), slow("two parts", 40)])
def test_ctrl_c_at_any_line_leaves_a_file_that_resumes_to_the_same_answer(name, tries, tmp_path):
    survey = SURVEYS[name]
    whole = survey()
    lines = interrupted(lambda: survey(checkpoint=tmp_path / "whole.npz"), -1)
    for line in np.random.default_rng(0).choice(lines, tries, replace=False):
        file = tmp_path / f"{line}.npz"
        interrupted(lambda: survey(checkpoint=file), line)  # noqa: B023
        assert_same(survey(checkpoint=file), whole)


def test_a_save_that_fails_warns_and_the_run_goes_on(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = tmp_path / "run.npz"
    ocfpa_run(**CALL, checkpoint=file, pause_at=500)
    before = file.read_bytes()
    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert ocfpa_run(**CALL, checkpoint=file).status == Status.BUDGET_USED
    assert file.read_bytes() == before and not list(tmp_path.glob("*.partial"))


def test_a_second_run_on_a_file_in_use_is_refused(tmp_path):
    file, refusals = tmp_path / "run.npz", []

    def second(_):
        with pytest.raises(ValueError, match="in use by another run") as refusal:
            ocfpa_run(**CALL, checkpoint=tmp_path / "folder" / ".." / "run.npz")
        refusals.append(refusal)
        return True

    ocfpa_run(**CALL, checkpoint=file, callback=second)
    assert refusals and ocfpa_run(**CALL, checkpoint=file).status == Status.BUDGET_USED


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
def test_a_save_keeps_the_permissions(tmp_path):
    ocfpa_run(**CALL, checkpoint=(file := tmp_path / "run.npz"), pause_at=500)
    file.chmod(0o640)
    ocfpa_run(**CALL, checkpoint=file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o640


def test_another_start_for_one_data_set_or_another_linear_is_refused(tmp_path):
    def starts(rate):
        return lambda y: {"x0": {"a": 1.0, "k": jnp.where(y[0] == CURVES[7, 0], rate, 2.0)}}

    options = {"checkpoint": tmp_path / "survey.npz", "callback": lambda _: True}
    fit(of_curve, CURVES, per_dataset=starts(2.0), **options)
    with pytest.raises(ValueError, match="another `per_dataset"):
        fit(of_curve, CURVES, per_dataset=starts(3.0), **options)
    with pytest.raises(ValueError, match="another `linear`"):
        fit(of_curve, CURVES, per_dataset=starts(2.0), linear={"a": True}, **options)


@pytest.mark.slow
def test_an_optax_state_survives_and_another_optimizer_is_refused(tmp_path):
    def adam(rate=0.01, **options):
        return optax.adam(rate, mu_dtype=jnp.bfloat16, **options)

    file, same = tmp_path / "run.npz", adam()
    ocfpa_run(**CALL, polish=same, checkpoint=file, pause_at=2700)
    late_drop = optax.piecewise_constant_schedule(0.01, {400: 0.5})
    for other in (adam(0.011), adam(b2=0.99), adam(late_drop), optax.sgd(0.01)):
        with pytest.raises(ValueError, match="another `polish optimizer`"):
            ocfpa_run(**CALL, polish=other, checkpoint=file)
    resumed, whole = ocfpa_run(**CALL, polish=same, checkpoint=file), ocfpa_run(**CALL, polish=same)
    assert_same(resumed, whole)
    assert ocfpa_run(**CALL, polish=adam(), checkpoint=file).fun == whole.fun


def test_an_edit_that_touches_only_some_finished_data_sets_is_refused(tmp_path):
    def saturating(level):
        return lambda p, y: jnp.minimum(of_curve(p, y) + y, level) - y

    curves, file = np.array([0.5, 1, 4])[:, None] * CURVES[:3], tmp_path / "survey.npz"
    before = fit(of_curve, curves, checkpoint=file)
    with pytest.raises(ValueError, match="another `fun`"):
        fit(saturating(5), curves, checkpoint=file)
    assert_same(fit(saturating(99), curves, checkpoint=file).x, before.x)


def told(rounds, key=0, **options):
    search = AskTell(LOWER, UPPER, key, **options)
    for _ in range(rounds):
        search.tell((search.ask() ** 2).sum(axis=1))
    return search


def test_ask_tell_saves_over_nothing_of_value(tmp_path):
    file, data = tmp_path / "search.npz", tmp_path / "data.npz"
    file.touch()  # as `tempfile` makes it
    told(3).save(file)
    np.savez(data, y=np.arange(5))
    before = file.read_bytes(), data.read_bytes()
    forgetful = told(2)
    forgetful.tell(np.full(len(forgetful.ask()), -1))
    for search, path, message in [
        (forgetful, file, "that this run lacks"),
        (told(1), file, "that this run lacks"),
        (told(5, key=1), file, "another `key`"),
        (told(5), data, "no checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            search.save(path)
    assert (file.read_bytes(), data.read_bytes()) == before
    told(5).save(file)
    assert told(0).load(file).result.nfev == told(5).result.nfev


@pytest.mark.parametrize("rounds", [0, 3, 9])
@pytest.mark.parametrize("method", ["adaptive", slow(jocfpa.AdaptiveOCFPA(max_batch=2))])
def test_a_larger_budget_keeps_the_adaptive_method_s_waiting_batch(method, rounds, tmp_path):
    search = told(rounds, method=method, max_evals=100)
    x, spent = search.ask(), search.result.nfev
    search.save(file := tmp_path / "search.npz")
    np.testing.assert_array_equal(told(0, max_evals=5000).load(file).ask(), x)
    longer = told(0, max_evals=5000).load(file)
    longer.tell(-np.arange(1.0, len(x) + 1))
    assert (longer.result.nfev, longer.result.fun) == (spent + len(x), -len(x))


def test_the_callback_comes_by_the_clock_and_not_for_each_chunk(monkeypatch, cpus):
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    fit(of_curve, np.tile(CURVES, (10, 1)), callback=calls.append)
    assert len(calls) == 2  # the first answers, and the end
