"""``ocfpa_run``: the compiled loop in stretches, with the host in charge between them."""

import os
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jocfpa.checks import is_traced, real_scalar, whole_number
from jocfpa.fit import FIT_TOL
from jocfpa.host.datasets import Datasets
from jocfpa.host.job import Job
from jocfpa.host.lanes import Devices
from jocfpa.host.monitors import ProgressBar, Saver
from jocfpa.host.runs import Runs
from jocfpa.host.seeds import Seeds
from jocfpa.problem.black_box import own_exceptions
from jocfpa.problem.problem import EQUALITY_TOL
from jocfpa.result import Result, Status
from jocfpa.shapes import PyTree
from jocfpa.solvers.named import Method


def ocfpa_run(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    seeds: int | None = None,
    datasets: PyTree = None,
    devices: Devices = None,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    fit: bool = False,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    intervals: float | None = None,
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
        datasets: A pytree of arrays with a leading axis. Make a run for each entry, as
            ``fun(x, entry, *args)``, with the keys split likewise. The result gains that axis,
            holds NumPy arrays, and has no ``state``.
        devices: The devices that share the runs, or how many. By default, all.
        progress: Show a progress bar.
        callback: Called with the result so far after each stretch. Return True to stop.
        max_seconds: Stop this long after the call, compilation included.
        checkpoint: A file to save the run in, and to resume from if it is there.
        fit: Run ``ocfpa_fit`` instead: ``fun`` returns residuals. ``tol`` is then on by default,
            and 0 turns it off.
        loss: As for ``ocfpa_fit``, and so are ``f_scale``, ``intervals`` and ``absolute_sigma``.
    """
    deadline = time.monotonic() + _time_limit(max_seconds)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result so far, not {callback!r}.")
    if fit and (maximize or stochastic or polish is not False):
        raise ValueError("A fit takes no `maximize`, `stochastic` or `polish`. Leave them out.")
    if not fit and (absolute_sigma or (loss, intervals) != ("linear", None) or f_scale != 1):
        raise ValueError(
            "`loss`, `f_scale`, `intervals` and `absolute_sigma` are for fits. Pass `fit=True` too."
        )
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
        "loss": loss,
        "f_scale": f_scale,
        "intervals": intervals,
    }
    if is_traced(lower, upper, key, search, calls, pause_at, state, datasets):
        raise TypeError("`ocfpa_run` cannot run inside jit, vmap or grad. Use `ocfpa_solve` there.")
    if datasets is not None and (state is not None or pause_at is not None):
        raise ValueError("`datasets` takes no `state` or `pause_at`. Resume from a `checkpoint`.")
    job = Job(fun, (lower, upper, key), search, calls, seeds, checkpoint)
    with jax.set_mesh(None):  # the runs have devices of their own
        if datasets is not None:
            return _watch(Datasets(job, datasets, devices), progress, callback, deadline)
        watched = progress or (checkpoint, callback, max_seconds) != (None, None, None)
        return _watch(Seeds(job, devices, watched, state, pause_at), progress, callback, deadline)


def _watch(
    runs: Runs, progress: bool, callback: Callable[[Result], Any] | None, deadline: float
) -> Result:
    """After each stretch: show, save, and ask whether to stop."""
    saver, stretch, reason = Saver(runs.file if runs.leads else None), None, Status.PAUSED
    stretches: Any = runs.stretches(deadline)
    with ProgressBar(runs, progress and runs.leads) as bar, closing(stretches):
        try:
            with own_exceptions():
                for stretch in stretches:
                    bar.show(stretch)
                    saver.offer(stretch)
                    stopped = callback is not None and bool(callback(stretch.outcome(reason)))
                    stopped_anywhere, late = runs.agree(stopped, time.monotonic() >= deadline)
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
    return stretch.outcome(reason)


def _time_limit(max_seconds: float | None) -> float:
    seconds = np.inf if max_seconds is None else real_scalar("max_seconds", max_seconds)
    if not seconds >= 0:
        raise ValueError(f"`max_seconds` must be 0 or more, not {max_seconds}.")
    return seconds
