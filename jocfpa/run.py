"""``ocfpa_run``: the compiled loop in segments, with the host in charge between them."""

import json
import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jocfpa.checkpoint.file import Checkpoint
from jocfpa.checkpoint.settings import digest, digest_of
from jocfpa.checks import evaluation_count, flag, is_traced, real_scalar, whole_number
from jocfpa.drivers import saving
from jocfpa.drivers.devices import Devices, is_same_everywhere, spans_processes, workers_for
from jocfpa.drivers.progress import ProgressBar
from jocfpa.drivers.results import Table, without_state
from jocfpa.drivers.runner import MAX_SEEDS, Runner
from jocfpa.drivers.runs import Call, Rows
from jocfpa.fit import FIT_TOL, check_counts, fit_shared
from jocfpa.inputs.black_box import own_exceptions
from jocfpa.inputs.objective import as_tuple
from jocfpa.inputs.problem import EQUALITY_TOL
from jocfpa.loop.solver import Solver
from jocfpa.result import Result
from jocfpa.shapes import PyTree
from jocfpa.solvers.fit.solver import fit_solver
from jocfpa.solvers.method import Method
from jocfpa.solvers.method_solver import method_solver, resolve
from jocfpa.status import Status


def ocfpa_run(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    seeds: int | None = None,
    datasets: PyTree = None,
    core_dims: int | str | Sequence[str] | None = None,
    where: Any = None,
    per_dataset: Callable[[Any], dict[str, Any]] | None = None,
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
    starts: int | None = None,
    linear: PyTree = None,
    shared: PyTree = None,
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
    """Solve or fit from Python, with many runs, progress bars and checkpoints.

    It does not work inside ``jit``. Ctrl-C returns the best point so far.

    The arguments from ``args`` on are those of ``ocfpa_solve``, and so is the ``Result``.

    >>> ocfpa_run(lambda x: (x**2).sum(), [-5, -5], [5, 5], key=0, seeds=3).fun.shape
    (3,)

    Args:
        seeds: Make this many runs, with the keys ``jax.random.split(key, seeds)``. The result
            gains a leading axis.
        datasets: Make a run for each data set, as ``fun(x, entry, *args)``, with the keys split
            likewise. Give a pytree of arrays with a leading axis, xarray's DataArray or Dataset,
            or a pandas GroupBy. The result gains the batch dimensions, holds NumPy arrays, and
            has no ``state``.
        core_dims: The dimensions that make up one data set: xarray's names, or a count of
            trailing axes. All others are batch dimensions. By default only the first is.
        where: Booleans over the batch dimensions. The data sets that they leave out cost
            nothing, and have NaN and ``Status.SKIPPED`` in the result.
        per_dataset: ``per_dataset(entry)`` returns a dict with any of "x0", "lower" and "upper"
            for that data set.
        devices: The devices that share the runs, or how many, counted from JAX's default device.
            Each gets one thread. By default the runs use every accelerator, or every core of the
            CPU.
        progress: Show a progress bar.
        callback: Called with the result so far, about four times a second. Return True to stop.
        max_seconds: Stop this long after the call, compilation included.
        checkpoint: A file to save the run in, and to resume from if it is there.
        fit: Run ``ocfpa_fit`` instead: ``fun`` returns residuals. Here ``tol=None`` means the
            fit's default, unlike in ``ocfpa_fit``, and ``tol=0`` spends the whole budget. A fit
            has no use for ``method``.
        loss: As for ``ocfpa_fit``, and so are ``f_scale``, ``intervals``, ``absolute_sigma``,
            ``starts``, ``linear`` and ``shared``.
    """
    deadline = time.monotonic() + _time_limit(max_seconds)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result so far, not {callback!r}.")
    seeds = None if seeds is None else whole_number("seeds", seeds, 1)
    functions = {
        "fun": fun,
        "args": args,
        "constraints": constraints,
        "equalities": equalities,
        "batch_size": batch_size,
    }
    solver: Solver
    if flag("fit", fit):
        if maximize or stochastic or polish is not False:
            raise ValueError("A fit takes no `maximize`, `stochastic` or `polish`. Leave them out.")
        solver = fit_solver(
            starts, linear, absolute_sigma, intervals, resolve(method or "adaptive").pop_size
        )
        functions |= {"returns": "residuals", "loss": loss, "f_scale": f_scale}
        tol = FIT_TOL if tol is None else tol
    elif (
        absolute_sigma
        or loss != "linear"
        or f_scale != 1
        or any(o is not None for o in (intervals, starts, linear, shared))
    ):
        raise ValueError(
            "`loss`, `f_scale`, `intervals`, `absolute_sigma`, `starts`, `linear` and `shared` are "
            "for fits. Pass `fit=True` too."
        )
    else:
        solver = method_solver("ocfpa" if method is None else method, polish)
    options = {
        "x0": x0,
        "integer": integer,
        "log_scale": log_scale,
        "maximize": maximize,
        "equality_tol": equality_tol,
        "stochastic": stochastic,
        "max_evals": max_evals,
        "target": target,
        "tol": tol,
        "history": history,
        "state": state,
    }
    call = Call(functions, lower, upper, key, solver, options)
    if is_traced(call, pause_at, datasets):
        raise TypeError("`ocfpa_run` cannot run inside jit, vmap or grad. Use `ocfpa_solve` there.")
    if datasets is not None and (state is not None or pause_at is not None):
        raise ValueError("`datasets` takes no `state` or `pause_at`. Resume from a `checkpoint`.")
    if (seeds or 1) > MAX_SEEDS * jax.process_count():
        raise ValueError(
            f"`seeds` = {seeds:,} would not fit in memory. Make several calls, with different keys."
        )
    controls = {
        "progress": progress or None,
        "callback": callback,
        "max_seconds": max_seconds,
        "checkpoint": checkpoint,
    }
    with jax.set_mesh(None):  # the runs have devices of their own
        if shared is not None:
            refused = controls | {"seeds": seeds, "devices": devices, "per_dataset": per_dataset}
            fits, rows = fit_shared(call, datasets, shared, refused, core_dims, where)
            table = Table(kept := jax.device_get(without_state(fits)), rows)
            table.put(np.arange(rows.count), kept)
            return table.outcome(Status.PAUSED, final=True)
        try:
            rows = Rows(call, seeds, datasets, core_dims, where, per_dataset)
        except TypeError:  # if the `args` have changed since the checkpoint, that is the cause
            if checkpoint is not None and Path(checkpoint).exists():
                Checkpoint(Path(checkpoint), {"args": digest_of(as_tuple(args))}, args).read()
            raise
        runner, file = _runner(rows, devices, checkpoint, max_seconds, pause_at, datasets)
        result = _watch(runner, file, progress, callback, deadline)
    return result if datasets is not None else check_counts(result)


def _runner(
    rows: Rows, devices: Devices, checkpoint: Any, max_seconds: Any, pause_at: Any, datasets: Any
) -> tuple[Runner, Checkpoint | None]:
    """Set the runner up: with the other processes, and with the states to go on from."""
    on_cluster = jax.process_count() > 1 and datasets is None
    workers = workers_for(devices, bool(rows.shape), on_cluster and rows.seeds is not None)
    works_alone = isinstance(devices, Sequence) and not spans_processes(workers)
    shares_seeds = on_cluster and rows.seeds is not None and not works_alone
    # A single run is shared if only one process may write its file, or all must stop together.
    # `progress` and `callback` have no say, since scripts often give them to one process alone.
    must_agree = checkpoint is not None or max_seconds is not None
    together = shares_seeds or (on_cluster and devices is None and must_agree)
    settings = saving.settings_of(rows) if checkpoint is not None or together else {}
    file = (
        None
        if checkpoint is None
        else Checkpoint(Path(checkpoint), settings, rows.call.functions["args"], datasets)
    )
    try:
        stored = file.read() if file is not None and file.path.exists() else None
    except (ValueError, OSError):
        if together:  # the other processes are waiting to compare
            is_same_everywhere(digest([]))
        raise
    begun = (
        None
        if stored is None or not together
        else digest([np.asarray(a).tobytes() for a in stored.arrays.values()])
    )
    described = json.dumps([settings, file is None, begun]).encode()
    joined = together and is_same_everywhere(digest([described]))
    if shares_seeds and not joined:
        raise ValueError(
            "The processes were given different arguments, or see different checkpoints. "
            "Give all the same, or let each work alone with `devices=jax.local_devices()`."
        )
    pause = None if pause_at is None else int(evaluation_count("pause_at", pause_at))
    workers = jax.devices()[:1] if joined and not shares_seeds else workers
    runner = Runner(rows, workers, pause, joined)
    if file is not None and stored is not None:
        saving.resume(file, stored, runner)
    elif (state := rows.call.options["state"]) is not None:
        state = jax.device_get(state)
        runner.resume(
            np.arange(rows.count),
            state if rows.seeds else jax.tree.map(lambda a: np.asarray(a)[None], state),
        )
    return runner, file


def _watch(
    runner: Runner,
    file: Checkpoint | None,
    progress: bool,
    callback: Callable[[Result], Any] | None,
    deadline: float,
) -> Result:
    """After each round: show, save, and ask whether to stop."""
    leads = not runner.joined or jax.process_index() == 0  # only one process prints and writes
    saver, reason = saving.Saver(file if leads else None), Status.PAUSED
    rounds: Any = runner.rounds(deadline)
    with ProgressBar(runner, progress and leads) as bar, closing(rounds):
        try:
            with own_exceptions():
                for _ in rounds:
                    bar.show()
                    saver.offer(runner)
                    stopped = callback is not None and bool(
                        callback(runner.flushed().outcome(reason, final=False))
                    )
                    stopped_anywhere, late = runner.agree(stopped, time.monotonic() >= deadline)
                    if stopped_anywhere or late:
                        reason = Status.STOPPED if stopped_anywhere else Status.TIME_LIMIT
                        break
        except KeyboardInterrupt:
            if not runner.has_begun:
                raise
            reason = Status.INTERRUPTED
        finally:
            if runner.has_begun:
                saver.save(runner)
    return runner.flushed().outcome(reason, final=True)


def _time_limit(max_seconds: float | None) -> float:
    seconds = np.inf if max_seconds is None else real_scalar("max_seconds", max_seconds)
    if not seconds >= 0:
        raise ValueError(f"`max_seconds` must be 0 or more, not {max_seconds}.")
    return seconds
