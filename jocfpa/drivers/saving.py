"""Saving the runner's work in a checkpoint, and going on from one."""

import time
import warnings
from typing import Any

import jax
import numpy as np

from jocfpa.checkpoint import digests, settings
from jocfpa.checkpoint.contents import Contents
from jocfpa.checkpoint.entries import named
from jocfpa.checkpoint.file import Checkpoint
from jocfpa.checkpoint.resuming import OTHER_FUNCTIONS, check_functions, is_edited
from jocfpa.checks import Checks
from jocfpa.drivers.runner import Runner, States, begin
from jocfpa.drivers.runs import PerRun, Runs
from jocfpa.inputs.objective import Functions
from jocfpa.loop.state import State, same_types
from jocfpa.loop.task import Task
from jocfpa.solvers.shared.solver import JointSolver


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
    found["datasets"], found["per_dataset"] = digests.digest(runs.data.contents()), None
    found["unread dimensions"] = list(runs.unread_dims)
    if runs.own_start is not None:
        some = np.linspace(0, max(runs.count - 1, 0), 16).astype(int)
        found["per_dataset"] = _digest_of_starts(runs, [some])
        each = np.arange(0, runs.count, runs.seeds or 1)
        found["per_dataset values"] = _digest_of_starts(runs, runs.blocks(each))
    return found


def _digest_of_starts(runs: Runs, blocks: list[np.ndarray]) -> str:
    leaves = (leaf for own in blocks for leaf in jax.tree.leaves(runs.per_run(own).start))
    return digests.digest(np.asarray(leaf).tobytes() for leaf in leaves)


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
        try:
            write(self.file, runner)
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self.file.path} could not be saved ({error}). It keeps its last "
                "save, and the run is not stopped.",
                RuntimeWarning,
                stacklevel=2,
            )
        now = time.monotonic()
        self.due = now + max(min((now - self.started) / 10, 30), 50 * (now - before))


def write(file: Checkpoint, runner: Runner) -> None:
    results = runner.results_so_far()
    if not runner.has_data:
        state = results.arrays.state
        state = state if runner.runs.seeds else jax.tree.map(lambda leaf: leaf[0], state)
        file.write(state, settings.versions())
    elif chunks := [*([runner.sample] if runner.sample else []), *runner.unfinished()]:
        # The states of two parts may differ in shape. A run whose state is left out begins anew.
        runs = runner.runs
        chunks = [c for c in chunks if runs.task_of(c.numbers) is runs.task_of(chunks[-1].numbers)]
        numbers, states = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
        done = 1 + int(np.append(numbers, np.flatnonzero(results.ended())).max())
        arrays = named(results.get(np.arange(done)), "result")
        file.write(states, settings.versions() | {"done": done}, rows=numbers, **arrays)


def states_of(runs: Runs, state: State) -> States:
    """Number the runs of a state that has one for each seed, or a single one."""
    states = States(np.arange(runs.count) if runs.seeds else np.array(0), state)
    return states.at(slice(None) if runs.seeds else np.newaxis)


def state_in(file: Checkpoint, stored: Contents, runs: Runs, has_budget: bool) -> State:
    """Return a file's state. Without ``datasets``, the runs may also take its budget."""
    if runs.data is None:
        runs.task, state = file.state_in(stored, runs.task, has_budget)
        return state
    return file.state_in(stored, runs.task_of(stored.arrays["rows"]), has_budget)[1]


def resume(file: Checkpoint, stored: Contents, state: State, runner: Runner) -> None:
    """Give the runner the stored runs, having made sure that the functions are still the same."""
    runs, has_data = runner.runs, runner.has_data
    earlier = States(stored.arrays["rows"], state) if has_data else states_of(runs, state)
    checked = earlier.at([0]) if has_data else earlier  # each data set has another digest
    task, own = _on_the_host(runs, checked.numbers[:1])
    problem = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf[0]), own).task(task).problem
    check_functions(checked.states, problem, file.source(stored), Checks())

    def has_edit() -> bool:
        return file.source(stored).same_versions and is_edited(checked.states, problem)

    if isinstance(task.solver, JointSolver) and has_edit():  # only one curve has been checked
        raise file.refusal(OTHER_FUNCTIONS)
    if not has_data:
        runner.resume([_in_full_form(runs, earlier)])
        return
    ended, parts = _restore_results(file, stored, runner), []
    if has_edit():
        _check_finished(file, runner, np.flatnonzero(ended))
    for numbers in runs.parts(earlier.numbers):
        part = _in_full_form(runs, earlier.at(np.isin(earlier.numbers, numbers)))
        if ended[part.numbers[0]]:
            runner.sample = part.at([0])
        parts.append(part.at(~ended[part.numbers]))
    runner.resume(parts, np.flatnonzero(ended))


def _check_finished(file: Checkpoint, runner: Runner, numbers: np.ndarray) -> None:
    """Evaluate the finished runs' answers again, since an edit may touch only some data sets."""
    runs, problem = runner.runs, runner.runs.task.problem
    if problem.noisy or problem.objective.program.calls_back():
        return
    for block in runs.blocks(numbers):
        (task, own), old = _on_the_host(runs, block), runner.results_so_far().get(block)
        value, nudged = np.asarray(task.jitted(_values_near)(task, own, old.x)).T[:, old.success]
        room = np.finfo(value.dtype).eps ** 0.5 * abs(value) + abs(nudged - value)
        if (abs(value - old.fun[old.success]) > room).any():
            raise file.refusal(OTHER_FUNCTIONS)


def _values_near(task: Task, own: PerRun, x: Any) -> jax.Array:
    """Evaluate at each run's point, and a little way off, which shows what rounding may do."""

    def of_run(own: PerRun, x: Any) -> jax.Array:
        problem = own.task(task).problem
        space, box = problem.space, problem.box
        flat = space.layout.flatten("x", x, space.lower.dtype)
        inward = box.lower + box.width / 2 - space.encode(flat)
        nudged = space.decode(space.encode(flat) + float(np.finfo(flat.dtype).eps) ** 0.5 * inward)
        return jax.vmap(problem.objective.value)(jax.numpy.stack([flat, nudged]))

    return jax.lax.map(lambda pair: of_run(*pair), (own, x))


def _on_the_host(runs: Runs, numbers: np.ndarray) -> tuple[Task, PerRun]:
    """The data and the ``args`` may lie on different devices."""
    return jax.device_get((runs.task_of(numbers), runs.per_run(numbers)))


def _in_full_form(runs: Runs, stored: States) -> States:
    """A file holds a solver's arrays as plain lists. Give them the form of the runner's states."""
    task, own = _on_the_host(runs, stored.numbers)
    return stored._replace(states=task.compiled(begin)(own, stored.states))


def _restore_results(file: Checkpoint, stored: Contents, runner: Runner) -> np.ndarray:
    """Also mark the runs that have ended."""
    begun, results = np.arange(stored.notes["done"]), runner.results_so_far()
    blank = results.get(begun)
    leaves = [stored.arrays[name] for name in named(blank, "result") if name in stored.arrays]
    if not same_types(leaves, jax.tree.leaves(blank)):
        raise file.refusal("is damaged: its results do not fit")
    results.put(begun, jax.tree.unflatten(jax.tree.structure(blank), leaves))
    ended = results.ended()
    runner.finished = int(ended.sum())
    runner.spent = int(results.get(np.flatnonzero(ended)).nfev.sum())
    return ended
