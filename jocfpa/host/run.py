"""``ocfpa_run``: the compiled loop in stretches, with the host in charge between them."""

import dataclasses
import json
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jocfpa.checks import evaluation_count, is_traced, real_scalar, whole_number
from jocfpa.driver.identity import Match, match
from jocfpa.driver.prepare import prepare, warn_of_noise
from jocfpa.driver.state import State
from jocfpa.fit import FIT_TOL
from jocfpa.host.checkpoint import Checkpoint, Stored
from jocfpa.host.lanes import Devices, Lanes, Stretch
from jocfpa.host.monitors import ProgressBar, Saver
from jocfpa.host.settings import describe, describe_objective, digest, versions
from jocfpa.inputs.layout import PyTree
from jocfpa.inputs.request import EQUALITY_TOL, make_request
from jocfpa.methods import Method
from jocfpa.result import Result, Status

STRETCH_SECONDS = 0.25  # long against the host's work between stretches, short for a person
MAX_GROWTH = 4  # of a stretch over the one before
MIN_OVERHEADS = 8  # a stretch lasts this many times as long as an empty one


def ocfpa_run(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    seeds: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    fit: bool = False,
    absolute_sigma: bool = False,
    args: Any = (),
    method: str | Method | None = None,
    max_evals: ArrayLike | None = None,
    x0: PyTree = None,
    maximize: bool = False,
    target: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    stochastic: bool = False,
    history: int = 0,
    batch_size: int | None = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    equality_tol: ArrayLike = EQUALITY_TOL,
    integer: PyTree = None,
    log_scale: PyTree = None,
    polish: Any = False,
    pause_at: ArrayLike | None = None,
    state: Any = None,
) -> Any:
    """Run ``ocfpa_solve`` under the host's control. Ctrl-C returns the best so far.

    The arguments from ``args`` on are those of ``ocfpa_solve``, and so is the ``Result``.

    >>> ocfpa_run(lambda x: (x**2).sum(), [-5, -5], [5, 5], key=0, seeds=3).fun.shape
    (3,)

    Args:
        seeds: Make this many runs, with the keys ``jax.random.split(key, seeds)``. The result
            gains a leading axis.
        devices: The devices that share the seeds, or how many. By default, all.
        progress: Show a progress bar.
        callback: Called with the result so far after each stretch. Return True to stop.
        max_seconds: Stop this long after the call, compilation included.
        checkpoint: A file to save the run in, and to resume from if it is there.
        fit: Run ``ocfpa_fit`` instead: ``fun`` returns residuals. ``tol`` is then on by default,
            and 0 turns it off.
        absolute_sigma: As for ``ocfpa_fit``.
    """
    deadline = time.monotonic() + _time_limit(max_seconds)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result so far, not {callback!r}.")
    if fit and (maximize or stochastic or polish is not False):
        raise ValueError("A fit takes no `maximize`, `stochastic` or `polish`. Leave them out.")
    if absolute_sigma and not fit:
        raise ValueError("`absolute_sigma` is for fits. Pass `fit=True` too.")
    seeds = None if seeds is None else whole_number("seeds", seeds, 1)
    search: dict[str, Any] = {
        "method": ("adaptive" if fit else "ocfpa") if method is None else method,
        "max_evals": max_evals,
        "x0": x0,
        "maximize": maximize,
        "target": target,
        "tol": FIT_TOL if fit and tol is None else tol,
        "history": history,
        "equality_tol": equality_tol,
        "integer": integer,
        "log_scale": log_scale,
        "lanes": seeds,
    }
    calls = {
        "args": args,
        "stochastic": stochastic,
        "batch_size": batch_size,
        "constraints": constraints,
        "equalities": equalities,
        "polish": polish,
        "fit": fit,
        "absolute_sigma": absolute_sigma,
    }
    if is_traced(lower, upper, key, search, calls, pause_at, state):
        raise TypeError("`ocfpa_run` cannot run inside jit, vmap or grad. Use `ocfpa_solve` there.")

    watched = progress or (checkpoint, callback, max_seconds) != (None, None, None)
    together = jax.process_count() > 1 and (seeds is not None or (watched and devices is None))
    settings, file, stored = {}, None, None
    if checkpoint is not None or together:
        settings = describe(make_request(lower, upper, key, **search))
        settings |= describe_objective(fun, calls) | {"seeds": seeds}
    if checkpoint is not None:
        file = Checkpoint(Path(checkpoint), {"driver": "ocfpa_run"} | settings, args)
        stored = file.read() if file.path.exists() else None
    request, objective = prepare(fun, lower, upper, key, state=state, **search, **calls)
    lanes = Lanes(request, objective, seeds, devices)
    if file is not None and stored is not None:
        state = _resumed(file, stored, lanes, max_evals)
        request = make_request(lower, upper, key, state=state, **search)
    if lanes.split or (together and seeds is None):
        begun = None if state is None else int(np.sum(state.clock.nfev))
        lanes.join(digest([json.dumps([settings, begun]).encode()]))
    lanes.begin(request)
    end = request.max_evals if pause_at is None else evaluation_count("pause_at", pause_at)

    saver = Saver(file if lanes.leads else None, versions())
    stretch, reason, sign = None, Status.PAUSED, float(request.plan.goal.sign)
    with ProgressBar(int(request.max_evals), sign, progress and lanes.leads) as bar:
        try:
            for stretch in _stretches(lanes, end, deadline):
                bar.show(stretch)
                saver.offer(stretch)
                stopped = callback is not None and bool(callback(jax.device_put(stretch.result)))
                stopped_anywhere, late = lanes.agree(stopped, time.monotonic() >= deadline)
                if stopped_anywhere or late:
                    reason = Status.STOPPED if stopped_anywhere else Status.TIME_LIMIT
                    break
        except KeyboardInterrupt:
            if stretch is None:
                raise
            reason = Status.INTERRUPTED
        finally:
            if stretch is not None:
                saver.save(stretch)
    assert stretch is not None
    status: Any = np.where(stretch.status == Status.PAUSED, np.int32(reason), stretch.status)
    return jax.device_put(dataclasses.replace(stretch.result, status=status))


def _resumed(file: Checkpoint, stored: Stored, lanes: Lanes, max_evals: Any) -> State:
    """Restore a state, having made sure that the functions still compute what they did."""
    request, objective = lanes.request._replace(state=None), lanes.objective
    fresh = lanes.start(request)
    state = file.restore(stored, fresh, max_evals)
    verdict = match(objective, request.plan, state)
    # With no upgrade to explain it, other code is an edit, and needs evidence in its favour.
    edited = stored.notes == versions() and np.any(state.stamp[..., 0] != fresh.stamp[..., 0])
    value = state.best.score.value
    evidence = verdict == Match.SAME_ANSWER and np.any(np.isfinite(value) & (value != 0))
    if verdict > Match.UNKNOWN or (edited and not evidence):
        raise file.refusal("comes from a run with another `fun`, `args` or constraints")
    if verdict == Match.UNKNOWN:
        warn_of_noise(str(file.path), stacklevel=4)
    return state


def _stretches(lanes: Lanes, end: Any, deadline: float) -> Iterator[Stretch]:
    """Yield the runs after each stretch. Their lengths follow the measured speed."""

    def timed(pause_at: int) -> tuple[Stretch, float]:
        start = time.monotonic()
        stretch = lanes.advance(np.asarray(min(pause_at, int(end)), end.dtype))
        return stretch, time.monotonic() - start

    done, length, overhead = 0, 1, 0.0
    while True:
        stretch, took = timed(done + length)
        yield stretch
        waiting = np.asarray(stretch.nfev)[stretch.status == Status.PAUSED]
        if not (waiting < end).any():
            return
        # The first stretch may have begun far into a resumed run, so its count says nothing.
        spent, overhead = (int(waiting.min()) - done, overhead) if done else (1, timed(1)[1])
        done = int(waiting.min())
        seconds = min(max(STRETCH_SECONDS, MIN_OVERHEADS * overhead), deadline - time.monotonic())
        growth = min(MAX_GROWTH, seconds / max(took, 1e-6))
        (length,) = lanes.agree(max(1, int(spent * growth)))


def _time_limit(max_seconds: float | None) -> float:
    seconds = np.inf if max_seconds is None else real_scalar("max_seconds", max_seconds)
    if not seconds >= 0:
        raise ValueError(f"`max_seconds` must be 0 or more, not {max_seconds}.")
    return seconds
