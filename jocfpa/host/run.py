"""``ocfpa_run``: the compiled loop in stretches, with the host in charge between them."""

import dataclasses
import inspect
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jocfpa.checks import evaluation_count, is_traced, real_scalar, whole_number
from jocfpa.host.checkpoint import Checkpoint, describe, describe_objective
from jocfpa.host.lanes import Devices, Lanes
from jocfpa.host.monitors import ProgressBar, Saver
from jocfpa.layout import PyTree
from jocfpa.request import make_objective, make_request
from jocfpa.result import Result, Status
from jocfpa.solve import ocfpa_solve

STRETCH_SECONDS = 0.25  # long against the host's work between stretches, short for a person
MAX_GROWTH = 4  # of a stretch over the one before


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
    **options: Any,
) -> Result:
    """Run ``ocfpa_solve`` under the host's control. Ctrl-C returns the best so far.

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
        **options: Any other argument of ``ocfpa_solve``.
    """
    deadline = time.monotonic() + _time_limit(max_seconds)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result so far, not {callback!r}.")
    if is_traced(lower, upper, key, options):
        raise TypeError("`ocfpa_run` cannot run inside jit, vmap or grad. Use `ocfpa_solve` there.")
    inspect.signature(ocfpa_solve).bind(fun, lower, upper, key, **options)  # refuses a typo
    seeds = None if seeds is None else whole_number("seeds", seeds, 1)
    pause_at = options.pop("pause_at", None)
    own = options.keys() & inspect.signature(make_objective).parameters.keys()
    objective = make_objective(fun, **{name: options.pop(name) for name in own})
    request = make_request(lower, upper, key, lanes=seeds, **options)
    lanes = Lanes(request, objective, seeds, devices)

    file = None
    if checkpoint is not None:
        settings = describe(request) | describe_objective(objective) | {"seeds": seeds}
        file = Checkpoint(Path(checkpoint), {"driver": "ocfpa_run"} | settings)
        if file.path.exists():
            options["state"] = file.restore(file.read()[0], lanes.like(), options.get("max_evals"))
            request = make_request(lower, upper, key, lanes=seeds, **options)
    lanes.begin(request)
    end = request.max_evals if pause_at is None else evaluation_count("pause_at", pause_at)

    saver = Saver(file if lanes.leads else None)
    result, reason = None, Status.PAUSED
    with ProgressBar(int(request.max_evals), progress and lanes.leads) as bar:
        try:
            for result in _stretches(lanes, end, deadline):
                bar.show(result)
                saver.offer(result.state)
                stopped = callback is not None and bool(callback(jax.device_put(result)))
                stopped_anywhere, late = lanes.agree(stopped, time.monotonic() >= deadline)
                if stopped_anywhere or late:
                    reason = Status.STOPPED if stopped_anywhere else Status.TIME_LIMIT
                    break
        except KeyboardInterrupt:
            if result is None:
                raise
            reason = Status.INTERRUPTED
        finally:
            if result is not None:
                saver.save(result.state)
    assert result is not None
    status: Any = np.where(result.status == Status.PAUSED, np.int32(reason), result.status)
    return jax.device_put(dataclasses.replace(result, status=status))


def _stretches(lanes: Lanes, end: Any, deadline: float) -> Iterator[Result]:
    """Yield the result after each stretch. Their lengths follow the measured speed."""
    done, length = 0, 1
    while True:
        start = time.monotonic()
        result = lanes.advance(np.asarray(min(done + length, int(end)), end.dtype))
        took = time.monotonic() - start
        yield result
        waiting = np.asarray(result.nfev)[result.status == Status.PAUSED]
        if not (waiting < end).any():
            return
        # The first stretch may have begun far into a resumed run, so its count says nothing.
        spent = int(waiting.min()) - done if done else 1
        done += spent if done else int(waiting.min())
        seconds = min(STRETCH_SECONDS, deadline - time.monotonic())
        (length,) = lanes.agree(max(1, int(spent * min(MAX_GROWTH, seconds / max(took, 1e-6)))))


def _time_limit(max_seconds: float | None) -> float:
    seconds = np.inf if max_seconds is None else real_scalar("max_seconds", max_seconds)
    if not seconds >= 0:
        raise ValueError(f"`max_seconds` must be 0 or more, not {max_seconds}.")
    return seconds
