"""``ocfpa_run``: the compiled loop in segments, with the host in charge between them."""

import json
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jocfpa.checkpoint.contents import Caller, Contents
from jocfpa.checkpoint.digests import digest, digest_of
from jocfpa.checkpoint.file import Checkpoint
from jocfpa.checkpoint.unsaid import saved_in
from jocfpa.checks import evaluation_count, flag, is_traced, real_scalar, refuse_given, whole_number
from jocfpa.drivers import joint, saving
from jocfpa.drivers.datasets import Batch, Call, runs_over_data
from jocfpa.drivers.devices import Devices, Sharing, is_same_everywhere, workers_for
from jocfpa.drivers.progress import progress_bar
from jocfpa.drivers.runner import MAX_SEEDS, Runner
from jocfpa.drivers.runs import Runs
from jocfpa.fit import check_counts, of_residuals
from jocfpa.inputs.black_box import own_exceptions
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions, as_tuple
from jocfpa.inputs.precision import allowing_nan
from jocfpa.loop.solver import Solver
from jocfpa.loop.stopping import Stopping
from jocfpa.prepare import precision_of, prepare
from jocfpa.result import Result
from jocfpa.shapes import PyTree
from jocfpa.solve import as_given
from jocfpa.solvers.fit.solver import fit_solver
from jocfpa.solvers.method_solver import method_solver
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
    f_scale: ArrayLike | None = None,
    intervals: float | None = None,
    absolute_sigma: bool = False,
    starts: int | None = None,
    linear: PyTree = None,
    shared: PyTree = None,
    args: Any = (),
    method: Any = None,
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
    equality_tol: ArrayLike | None = None,
    integer: PyTree = None,
    log_scale: PyTree = None,
    polish: Any = None,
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
            has no ``state``. Labelled data are matched by label, and take their keys from
            their labels.
        core_dims: The dimensions that make up one data set: xarray's names, or a count of
            trailing axes. All others are batch dimensions. By default only the first is, and you
            are asked where that is in doubt.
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
        checkpoint: A file to save the run in, and to resume from if it is there. A method,
            polish, ``equality_tol`` or precision that you leave out is then the file's.
        fit: Run ``ocfpa_fit`` instead: ``fun`` returns residuals. A fit takes no ``method``,
            ``maximize``, ``stochastic`` or ``polish``.
        loss: As for ``ocfpa_fit``, and so are ``f_scale``, ``intervals``, ``absolute_sigma``,
            ``starts``, ``linear`` and ``shared``.
    """
    deadline = time.monotonic() + _time_limit(max_seconds)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result so far, not {callback!r}.")
    seeds = None if seeds is None else whole_number("seeds", seeds, 1)
    variables = Variables(lower, upper, x0, integer, log_scale)
    functions = Functions(fun, args, constraints, equalities, equality_tol, batch_size)
    functions = functions._replace(maximize=maximize, stochastic=stochastic)
    stopping = Stopping(max_evals, target, tol, history)
    saved = saved_in(None if checkpoint is None else Path(checkpoint))
    solver: Solver
    if flag("fit", fit):
        refuse_given("A fit", method=method, polish=polish)
        refuse_given("A fit", maximize=bool(maximize), stochastic=bool(stochastic))
        solver = fit_solver(starts, linear, absolute_sigma, intervals, shared)
        functions = of_residuals(functions, loss, f_scale, absolute_sigma)
    elif (
        absolute_sigma
        or loss != "linear"
        or any(o is not None for o in (f_scale, intervals, starts, linear, shared))
    ):
        raise ValueError(
            "`loss`, `f_scale`, `intervals`, `absolute_sigma`, `starts`, `linear` and `shared` are "
            "for fits. Pass `fit=True` too."
        )
    else:
        solver = method_solver(*saved.method_and_polish(method, polish), state)
    if is_traced(variables, functions, solver, stopping, key, state, pause_at, datasets):
        raise TypeError("`ocfpa_run` cannot run inside jit, vmap or grad. Use `ocfpa_solve` there.")
    if shared is not None:
        joint.check_shared(variables, functions, stopping, datasets)
        refuse_given(joint.SHARED, seeds=seeds, devices=devices, per_dataset=per_dataset)
    if datasets is not None and (state is not None or pause_at is not None):
        raise ValueError("`datasets` takes no `state` or `pause_at`. Resume from a `checkpoint`.")
    if datasets is None and not (core_dims is None and where is None and per_dataset is None):
        raise ValueError("`core_dims`, `where` and `per_dataset` need `datasets`.")
    if (seeds or 1) > MAX_SEEDS * jax.process_count():
        raise ValueError(
            f"`seeds` = {seeds:,} would not fit in memory. Make several calls, with different keys."
        )
    variables, functions = saved.variables(variables), saved.functions(functions)
    precision = precision_of(variables, functions, state, saved.x64)
    callback = None if callback is None else precision.outside(callback)
    # The runs have devices of their own, so no mesh applies.
    with precision.entered(), allowing_nan(), jax.set_mesh(None), ExitStack() as locks:
        try:
            call = Call(variables, functions, solver, stopping, key)
            if datasets is None:
                runs = Runs(*prepare(*call, state, seeds), seeds)
            else:
                batch = datasets, core_dims, where, seeds, per_dataset
                runs = runs_over_data(call, Batch(*batch, shared is not None, saved.settings))
        except TypeError:  # if the `args` have changed since the checkpoint, that is the cause
            if checkpoint is not None and Path(checkpoint).exists():
                caller = Caller({"args": digest_of(as_tuple(args))}, args)
                Checkpoint(Path(checkpoint), caller).read()
            raise
        must_agree = checkpoint is not None or max_seconds is not None
        workers, sharing = workers_for(devices, seeds, datasets is not None, must_agree)
        settings = saving.settings_of(runs, functions) if checkpoint is not None or sharing else {}
        caller = Caller(settings, args, datasets, runs.task.problem.constraint_count)
        file = None if checkpoint is None else Checkpoint(Path(checkpoint), caller)
        stored, joined = _read_together(file, settings, sharing, locks)
        runs, described = (runs, None) if shared is None else joint.as_one_run(runs)
        workers = jax.devices()[:1] if joined and sharing == Sharing.ONE_RUN else workers
        pause = None if pause_at is None else int(evaluation_count("pause_at", pause_at))
        if file is not None and stored is not None:
            state = saving.state_in(file, stored, runs, max_evals is not None)
        runner = Runner(runs, workers, pause, joined)
        if file is not None and stored is not None:
            saving.resume(file, stored, state, runner)
        elif state is not None:
            runner.resume([saving.states_of(runs, state)])
        result = _watch(runner, described, file, progress, callback, deadline)
        result = result if runner.has_data else check_counts(result)
        return result if datasets is not None else as_given(precision.returned(result))


def _read_together(
    file: Checkpoint | None, settings: dict[str, Any], sharing: Sharing, locks: ExitStack
) -> tuple[Contents | None, bool]:
    """Lock and read any checkpoint. Also tell whether the processes make this call together."""
    may_follow = sharing and jax.process_index() > 0  # then the first process writes for all
    try:
        if file is not None and not may_follow:
            locks.enter_context(file.locked())
        stored = file.read() if file is not None and file.path.exists() else None
    except (ValueError, OSError):
        if sharing:  # the other processes are waiting to compare
            is_same_everywhere(digest([]))
        raise
    if not sharing:
        return stored, False
    arrays = [] if stored is None else [np.asarray(a).tobytes() for a in stored.arrays.values()]
    joined = is_same_everywhere(digest([json.dumps([settings, file is None]).encode(), *arrays]))
    if sharing == Sharing.SEEDS and not joined:
        raise ValueError(
            "The processes were given different arguments, or see different checkpoints. "
            "Give all the same, or let each work alone with `devices=jax.local_devices()`."
        )
    if file is not None and may_follow and not joined:
        locks.enter_context(file.locked())
    return stored, joined


def _watch(
    runner: Runner,
    described: Callable[[Result], Result] | None,
    file: Checkpoint | None,
    progress: bool,
    callback: Callable[[Result], Any] | None,
    deadline: float,
) -> Result:
    """After each round: show, save, and ask whether to stop."""
    leads = not runner.joined or jax.process_index() == 0  # only one process prints and writes
    saver, reason = saving.Saver(file if leads else None), Status.PAUSED

    def outcome(final: bool) -> Result:
        result = runner.results_so_far().outcome(reason, final)
        return result if described is None else described(result)

    rounds: Any = runner.rounds(deadline)
    bar = progress_bar(runner) if progress and leads else nullcontext(lambda: None)
    with bar as show_progress, closing(rounds):
        try:
            with own_exceptions():
                for _ in rounds:
                    show_progress()
                    saver.offer(runner)
                    stopped = callback is not None and bool(callback(outcome(final=False)))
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
    return outcome(final=True)


def _time_limit(max_seconds: float | None) -> float:
    seconds = np.inf if max_seconds is None else real_scalar("max_seconds", max_seconds)
    if not seconds >= 0:
        raise ValueError(f"`max_seconds` must be 0 or more, not {max_seconds}.")
    return seconds
