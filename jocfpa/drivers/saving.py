"""Saving the runner's rows in a checkpoint, and taking them up again."""

import time
from typing import Any

import jax
import numpy as np

from jocfpa.checkpoint import settings
from jocfpa.checkpoint.file import Checkpoint, Stored
from jocfpa.checkpoint.migrations import old_fits
from jocfpa.drivers.runner import Runner
from jocfpa.drivers.runs import Own, Rows
from jocfpa.loop.resume import Match, match, warn_of_noise
from jocfpa.loop.state import State, fits, named
from jocfpa.loop.task import Task
from jocfpa.result import Fit
from jocfpa.solvers.fit.solver import FitSolver
from jocfpa.status import Status


def settings_of(rows: Rows) -> dict[str, Any]:
    """List what a checkpoint, and the processes that share the run, must agree on."""
    task = rows.task
    found: dict[str, Any] = {
        "driver": "ocfpa_run",
        "fit": None,
        "seeds": rows.seeds,
        "datasets": None,
    }
    found |= settings.describe(task, rows.key) | settings.describe_functions(
        rows.call.functions, task
    )
    if rows.data is None:
        return found
    # Finished runs are not taken up again, so nothing may change that they depend on.
    stopping, solver = task.stopping, task.solver
    ends = {"max_evals": stopping.max_evals, "tol": stopping.tol, "target": stopping.target}
    found |= {name: None if end is None else float(end) for name, end in ends.items()}
    if isinstance(solver, FitSolver):
        found |= {"absolute_sigma": solver.absolute_sigma, "intervals": solver.intervals}
    skips = len(rows.chosen) < rows.data.count
    found["where"] = settings.digest([rows.chosen.tobytes()]) if skips else None
    found["per_dataset"] = None if rows.per_dataset is None else settings.digest(_starts(rows))
    return found | {"datasets": settings.digest(rows.data.contents())}


def _starts(rows: Rows) -> Any:
    """Yield what ``per_dataset`` returns, for some rows from the first to the last."""
    start = rows.own(np.linspace(0, max(rows.count - 1, 0), 16).astype(int), None).start
    yield from (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(start))


class Saver:
    """Saves often in a young run, at least every 30 s later, and within 2% of the time."""

    def __init__(self, file: Checkpoint | None) -> None:
        self.file = file
        self.started = self.due = time.monotonic()

    def offer(self, runner: Runner) -> None:
        if time.monotonic() >= self.due:
            self.save(runner)

    def save(self, runner: Runner) -> None:
        if self.file is None:
            return
        before = time.monotonic()
        write(self.file, runner)
        now = time.monotonic()
        self.due = now + max(min((now - self.started) / 10, 30), 50 * (now - before))


def write(file: Checkpoint, runner: Runner) -> None:
    table, rows = runner.flushed(), runner.rows
    if rows.data is None:
        state = table.results.state
        file.write(
            state if rows.seeds else jax.tree.map(lambda leaf: leaf[0], state), settings.versions()
        )
        return
    parts = runner.unfinished()
    if runner.sample is not None:
        parts.insert(0, jax.tree.map(lambda leaf: np.asarray(leaf)[None], runner.sample))
    if parts:
        numbers, states = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        results = named(table.get(np.arange(runner.opened)), "result")
        file.write(
            states, settings.versions() | {"done": int(runner.opened)}, rows=numbers, **results
        )


def resume(file: Checkpoint, stored: Stored, runner: Runner) -> None:
    """Give the runner the stored rows, having made sure that the functions are still the same."""
    rows, task = runner.rows, runner.task
    if rows.data is None:
        fresh = jax.device_get(task.compiled(_fresh)(rows.own(np.arange(rows.count), None)))
        fresh = fresh if rows.seeds else jax.tree.map(lambda leaf: leaf[0], fresh)
        budget = rows.call.options["max_evals"]
        state = file.restore(stored, fresh, budget)
        _check_functions(file, stored, task, state, fresh)
        if stored.version <= 3 and isinstance(task.solver, FitSolver):
            state = old_fits.taken_up(task, state, stored.arrays)
        if budget is None:
            runner.set_budget(np.asarray(np.max(state.clock.max_evals)))
        runner.resume(
            np.arange(rows.count), state if rows.seeds else jax.tree.map(lambda a: a[None], state)
        )
        return
    numbers = stored.arrays["rows"] if stored.version > 3 else np.array([stored.notes["witness"]])
    if stored.version <= 3:
        stored = stored._replace(
            arrays={n: a[None] if n.startswith("state.") else a for n, a in stored.arrays.items()}
        )
    # The data and the `args` may lie on different devices.
    task, own = jax.device_get((task, rows.own(numbers, None)))
    fresh = jax.device_get(task.compiled(_fresh)(own))
    states = file.restore(stored, fresh, None)
    first_own, first, first_fresh = jax.tree.map(lambda leaf: leaf[0], (own, states, fresh))
    _check_functions(
        file, stored, jax.tree.map(jax.numpy.asarray, first_own).task(task), first, first_fresh
    )
    done = np.arange(stored.notes["done"])
    results = _results(file, stored, runner.blank_table().get(done))
    runner.blank_table().put(done, results)
    going = results.status[numbers] == Status.PAUSED
    runner.opened, runner.finished = len(done), int((results.status != Status.PAUSED).sum())
    runner.spent = int(results.nfev[results.status != Status.PAUSED].sum())
    runner.sample = None if going[0] else (numbers[0], first)
    runner.resume(numbers[going], jax.tree.map(lambda leaf: leaf[going], states))


def _results(file: Checkpoint, stored: Stored, blank: Any) -> Any:
    wanted, arrays = named(blank, "result"), stored.arrays
    if stored.version <= 3 and isinstance(blank, Fit):
        arrays = old_fits.results_now(arrays, blank)
    if not (
        wanted.keys() <= arrays.keys() and fits([arrays[n] for n in wanted], list(wanted.values()))
    ):
        raise file.refusal("is damaged: its results do not fit")
    return jax.tree.unflatten(jax.tree.structure(blank), [arrays[name] for name in wanted])


def _fresh(task: Task, own: Own) -> State:
    return jax.vmap(lambda own: own.task(task).begin(own.key))(own)


def _check_functions(
    file: Checkpoint, stored: Stored, task: Task, state: State, fresh: State
) -> None:
    verdict = match(task.problem, state)
    # With no upgrade to explain it, other code is an edit, and needs evidence in its favour.
    same_versions = settings.versions().items() <= stored.notes.items()
    edited = same_versions and np.any(state.stamp[..., 0] != fresh.stamp[..., 0])
    value = np.asarray(state.best.score.value)
    evidence = verdict == Match.SAME_ANSWER and np.any(np.isfinite(value) & (value != 0))
    if verdict > Match.UNKNOWN or (edited and not evidence):
        raise file.refusal("comes from a run with another `fun`, `args` or constraints")
    if verdict == Match.UNKNOWN:
        warn_of_noise(str(file.path), stacklevel=6)
