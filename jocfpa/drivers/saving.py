"""Saving the runner's work in a checkpoint, and going on from one."""

import time
from typing import Any

import jax
import numpy as np

from jocfpa.checkpoint import digests, settings
from jocfpa.checkpoint.contents import Contents
from jocfpa.checkpoint.entries import named
from jocfpa.checkpoint.file import Checkpoint
from jocfpa.checkpoint.resuming import check_functions
from jocfpa.checks import Checks
from jocfpa.drivers.runner import Runner, States, begin
from jocfpa.drivers.runs import Runs
from jocfpa.inputs.objective import Functions
from jocfpa.loop.state import State, same_types
from jocfpa.status import Status


def settings_of(runs: Runs, functions: Functions) -> dict[str, Any]:
    """List what a checkpoint, and the processes that share the run, must agree on."""
    found: dict[str, Any] = {"driver": "ocfpa_run", "fit": None, "seeds": runs.seeds}
    found |= settings.describe(runs.task, runs.key, keeps_results=runs.data is not None)
    found |= settings.describe_functions(functions)
    if runs.data is None:
        return found | {"datasets": None}
    # Finished runs do not go on, so nothing may change that they depend on.
    for name in ("max_evals", "tol", "target"):
        end = getattr(runs.task.stopping, name)
        found[name] = None if end is None else float(end)
    skips = len(runs.chosen) < runs.data.count
    found["where"] = digests.digest([runs.chosen.tobytes()]) if skips else None
    found["per_dataset"] = None if runs.own_start is None else digests.digest(_starts(runs))
    return found | {"datasets": digests.digest(runs.data.contents())}


def _starts(runs: Runs) -> Any:
    """Yield what ``per_dataset`` returns, for some runs from the first to the last."""
    start = runs.per_run(np.linspace(0, max(runs.count - 1, 0), 16).astype(int)).start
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
    results = runner.results_so_far()
    if not runner.has_data:
        state = results.arrays.state
        state = state if runner.runs.seeds else jax.tree.map(lambda leaf: leaf[0], state)
        file.write(state, settings.versions())
    elif parts := [*([runner.sample] if runner.sample else []), *runner.unfinished()]:
        numbers, states = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        arrays = named(results.get(np.arange(runner.opened)), "result")
        notes = settings.versions() | {"done": int(runner.opened)}
        file.write(states, notes, rows=numbers, **arrays)


def states_of(runs: Runs, state: State) -> States:
    """Number the runs of a state that has one for each seed, or a single one."""
    states = States(np.arange(runs.count) if runs.seeds else np.array(0), state)
    return states.at(slice(None) if runs.seeds else np.newaxis)


def resume(file: Checkpoint, stored: Contents, state: State, runner: Runner) -> None:
    """Give the runner the stored runs, having made sure that the functions are still the same."""
    runs, has_data = runner.runs, runner.has_data
    earlier = States(stored.arrays["rows"], state) if has_data else states_of(runs, state)
    # The data and the `args` may lie on different devices.
    task, own = jax.device_get((runs.task, runs.per_run(earlier.numbers)))
    problem = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf[0]), own).task(task).problem
    checked = earlier.at([0]) if has_data else earlier  # each data set has another digest
    check_functions(checked.states, problem, file.source(stored), Checks())
    # A file holds the parts as plain lists. This gives them the form that the runner's states have.
    earlier = earlier._replace(states=task.compiled(begin)(own, earlier.states))
    if has_data:
        going = _restore_results(file, stored, runner)[earlier.numbers]
        runner.sample, earlier = None if going[0] else earlier.at([0]), earlier.at(going)
    runner.resume(earlier)


def _restore_results(file: Checkpoint, stored: Contents, runner: Runner) -> np.ndarray:
    """Also mark the runs that have begun and not ended."""
    begun = np.arange(stored.notes["done"])
    blank = runner.results_so_far().get(begun)
    leaves = [stored.arrays[name] for name in named(blank, "result") if name in stored.arrays]
    if not same_types(leaves, jax.tree.leaves(blank)):
        raise file.refusal("is damaged: its results do not fit")
    results = jax.tree.unflatten(jax.tree.structure(blank), leaves)
    runner.results_so_far().put(begun, results)
    ended = results.status != Status.PAUSED
    runner.opened, runner.finished = len(begun), int(ended.sum())
    runner.spent = int(results.nfev[ended].sum())
    return ~ended
