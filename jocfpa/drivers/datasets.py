"""Setting up the runs over ``datasets``: what the functions read, and the shapes to compile."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import Checks, is_instance, is_traced
from jocfpa.data.arrays import ASKS_FOR_CORE_DIMS, data_of
from jocfpa.data.batch import BLOCK, Data
from jocfpa.data.groups import Groups, is_grouped
from jocfpa.data.padding import are_the_same, for_padded_groups, trial_answers, widths_for
from jocfpa.drivers.runs import Runs
from jocfpa.inputs.black_box import own_exceptions
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.labels import aligned
from jocfpa.inputs.objective import Functions, as_tuple, trial_call
from jocfpa.inputs.problem import FlatProblem, make_problem
from jocfpa.loop.solver import Solver
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.prepare import prepare
from jocfpa.solvers.fit.solver import FitSolver
from jocfpa.unstable import eagerly

TRIED_STARTS = 1000  # data sets, before `per_dataset` is taken to be wrong for all
TRIED_GROUPS, TRIED_BY_BLACK_BOX = 1024, 2  # the most that padding is tried out on


class Call(NamedTuple):
    """What ``prepare`` takes. The functions still lack their data set."""

    variables: Variables
    functions: Functions
    solver: Solver
    stopping: Stopping
    key: Any

    def with_entry(self, entry: Any) -> Functions:
        return self.functions._replace(args=(entry, *as_tuple(self.functions.args)))

    def problem(self) -> FlatProblem:
        has_local_search = self.solver.has_local_search
        return make_problem(self.variables, self.functions, None, has_local_search, Checks())

    def traced(self, data: Data, batch: list[Any]) -> tuple[Task, Any, tuple[int, ...]]:
        """Trace with the first data set of a batch. Also find its leaves among the operands."""
        leaves = [jnp.asarray(leaf[0]) for leaf in batch]
        functions = self.with_entry(data.structure.unflatten(leaves))
        functions = for_padded_groups(functions) if isinstance(data, Groups) else functions
        task, key = prepare(*self._replace(functions=functions))
        operands = [id(leaf) for leaf in task.problem.objective.operands.leaves]
        return task, key, tuple(operands.index(id(leaf)) for leaf in leaves)

    def reads(self, problem: FlatProblem, entry: dict[Any, Any], names: list[Any]) -> bool:
        """Tell whether the functions fail, or answer otherwise, without these parts of an entry."""
        less = type(entry)((name, own) for name, own in entry.items() if name not in names)
        answers = partial(trial_call, space=problem.space, x0=problem.x0)
        try:
            without = answers(self.with_entry(less))
        except Exception:
            return True
        usual = answers(self.with_entry(entry))
        return not is_traced(usual) and not all(
            np.array_equal(a, b, equal_nan=True) for a, b in zip(usual, without, strict=True)
        )


class Batch(NamedTuple):
    """The arguments that describe the runs over ``datasets``."""

    datasets: Any
    core_dims: Any = None
    where: Any = None
    seeds: int | None = None
    per_dataset: Callable[[Any], Any] | None = None
    is_joint: bool = False  # a fit with `shared` takes all data sets in one shape
    is_new: bool = True  # or a checkpoint has settled what `x0` and the dimensions mean


def runs_over_data(call: Call, batch: Batch, asked_for: tuple[Any, ...] = ()) -> Runs:
    """A column that is not of a type of number is converted once a function has asked for it."""
    datasets, per_dataset = batch.datasets, batch.per_dataset
    if per_dataset is not None and not callable(per_dataset):
        raise TypeError(f"`per_dataset` must be a function of a data set, not {per_dataset!r}.")
    if not is_grouped(datasets):
        data = data_of(datasets, batch.core_dims, asked_for)
    elif batch.core_dims is None:
        data = Groups(datasets, asked_for)
    else:
        raise ValueError("Groups take no `core_dims`: each group is one data set.")
    try:
        return _runs(call, batch, data)
    except (KeyError, AttributeError) as error:
        name = error.name if isinstance(error, AttributeError) else (*error.args, None)[0]
        if name not in data.set_aside:
            if isinstance(data, Groups):
                error.add_note(f"A group is a dict of arrays, named {list(data.source.columns)}.")
            raise
    return runs_over_data(call, batch, (*asked_for, name))


def _runs(call: Call, batch: Batch, data: Data) -> Runs:
    """Check and trace with the first data set in the place of all."""
    if isinstance(call.solver, FitSolver):
        kind: Any = "groups" if isinstance(data, Groups) else "arrays"
        call = call._replace(solver=dataclasses.replace(call.solver, batch_of=kind))
    if is_instance(batch.datasets, "xarray", "Dataset"):
        with suppress(KeyError):  # `per_dataset` may need what the functions do not
            if unread := _unread_dimensions(call, batch, data):
                less = batch._replace(datasets=batch.datasets.drop_dims(unread))
                return runs_over_data(call, less)
    chosen = data.wanted(batch.where)
    tried = chosen if len(chosen) else np.arange(1)
    call, problem, start = _with_a_start(call, batch.per_dataset, data, tried)
    if batch.is_new and "x0" not in start:
        check_starts(call.variables, problem, data)
    if isinstance(data, Groups):
        data.check(partial(call.reads, problem), call.functions.returns == "residuals")
        tasks, key, places = _tasks_by_width(call, data, tried, batch.is_joint)
    else:
        task, key, places = call.traced(data, data.read(tried[:1]))
        tasks, program = {0: task}, task.problem.objective.program
        data.used = [i for i, place in enumerate(places) if place in program.arguments_read]
        if batch.core_dims is None and batch.is_new:
            _check_batch_axis(call, batch.datasets, data, task)
    runs = Runs(next(iter(tasks.values())), key, batch.seeds, data, chosen, places)
    runs.tasks = tasks
    if batch.per_dataset is not None:
        runs.own_start = partial(_own_start, batch.per_dataset, start, call.variables, problem)
    return runs


def _unread_dimensions(call: Call, batch: Batch, data: Data) -> list[Any]:
    """List the batch dimensions that only unread variables have, such as that of cell bounds."""
    variables, measured = batch.datasets.variables, batch.datasets.values()
    partial_dims = [dim for dim in data.labels.dims if any(dim not in a.dims for a in measured)]
    if not partial_dims:
        return []
    call, problem, _ = _with_a_start(call, batch.per_dataset, data, np.arange(data.count))
    (entry,) = data.entries(np.arange(1))
    names = {dim: [str(n) for n, a in variables.items() if dim in a.dims] for dim in partial_dims}
    unread = [dim for dim in partial_dims if not call.reads(problem, entry, names[dim])]
    return unread if len(unread) < len(data.shape) else []


def _check_batch_axis(call: Call, datasets: Any, data: Data, task: Task) -> None:
    """Refuse data without ``core_dims`` whose function suggests other batch dimensions."""
    first, (dim,) = data.read(np.arange(1)), data.labels.dims
    if is_instance(datasets, "xarray", "Dataset") and any(leaf.ndim > 1 for leaf in first):
        (entry,) = data.entries(np.arange(1))
        if dim in entry and call.reads(task.problem, entry, [dim]):
            raise ValueError(
                f"The function reads {dim!r}, which as the first dimension would have one value in "
                f"each data set. {ASKS_FOR_CORE_DIMS}"
            )
    if call.functions.returns == "residuals" and all(leaf.ndim > 2 for leaf in first):
        try:
            narrower = call.traced(data, [leaf[:, 0] for leaf in first])[0]
        except Exception:  # the function needs all the axes
            return
        if narrower.problem.objective.measurements < task.problem.objective.measurements:
            raise ValueError(
                f"`residuals` takes a data set of shape {first[0].shape[1:]}, and also one of "
                f"{first[0].shape[2:]}. Give the number of its axes as `core_dims`."
            )


def _tasks_by_width(
    call: Call, groups: Groups, chosen: np.ndarray, is_joint: bool
) -> tuple[dict[int, Task], Any, tuple[int, ...]]:
    """Pad the groups where that is safe, and trace for each width that they then have."""
    lengths, tasks = groups.widths[chosen], {}
    if call.functions.returns == "residuals":  # only residuals can leave the padding out
        widths = np.full_like(lengths, lengths.max()) if is_joint else widths_for(lengths)
        for width in np.unique(widths[lengths < widths]).tolist():
            if _can_pad(call, groups, chosen[widths == width], width):
                groups.widths[chosen[widths == width]] = width
    _, firsts = np.unique(groups.widths[chosen], return_index=True)
    for first in chosen[np.sort(firsts)]:
        task, key, places = call.traced(groups, groups.read(first[None]))
        tasks[int(groups.widths[first])] = task
    return tasks, key, places


def _can_pad(call: Call, groups: Groups, rows: np.ndarray, width: int) -> bool:
    """Tell whether more padding leaves the answers as they are. A mean over the rows would change.

    The longest group is always tried, since it has no padding at first.
    """
    rows = rows[np.argsort(-groups.lengths[rows], kind="stable")]

    def answers(padded: int) -> Any:
        task, _, places = call.traced(groups, groups.read(rows[:1], padded))
        calls_back = task.problem.objective.program.calls_back()
        most = TRIED_BY_BLACK_BOX if calls_back else min(TRIED_GROUPS, 2 + BLOCK // width)
        entries = groups.read(_spread_over(rows, most), padded)
        found = task.jitted(trial_answers, "places")(task.problem, entries, places=places)
        return jax.block_until_ready(found)

    with eagerly(), own_exceptions():
        narrow, wide = answers(width), answers(2 * width)
    return not is_traced(narrow) and are_the_same(np.asarray(narrow), np.asarray(wide))


def _spread_over(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def _with_a_start(
    call: Call, per_dataset: Any, data: Data, chosen: np.ndarray
) -> tuple[Call, FlatProblem, dict[str, Any]]:
    """Let the start of one data set stand in for all. A data set whose own is bad gets a status."""
    dtype, errors = call.variables.float_type(), []
    for entry in [None] if per_dataset is None else _examples(data, chosen):
        try:
            start = {} if per_dataset is None else _checked_start(per_dataset(entry))
            # A start that is computed from float32 data does not choose the precision.
            own = call._replace(variables=call.variables._replace(**start, dtype=dtype))
            return own, own.problem(), start
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _examples(data: Data, chosen: np.ndarray) -> Iterator[Any]:
    """Yield data sets from the first to the last. A group comes again without its gaps."""
    for row in _spread_over(chosen, TRIED_STARTS):
        (entry,) = data.entries(row[None])
        yield entry
        if isinstance(data, Groups):
            gaps = np.any([np.isnan(a) & ~np.isnan(a).all() for a in entry.values()], axis=0)
            yield from [{name: a[~gaps] for name, a in entry.items()}] * (not gaps.all())


def _own_start(
    per_dataset: Any, first: dict[str, Any], variables: Variables, problem: FlatProblem, entry: Any
) -> dict[str, Any]:
    """Call ``per_dataset``, and flatten what it returns."""
    own, layout, dtype = _checked_start(per_dataset(entry)), problem.space.layout, problem.x0.dtype
    if own.keys() != first.keys():
        raise ValueError(f"`per_dataset` must return the same keys each time, {sorted(first)}.")
    shaped = aligned(**variables.trees(), **{f"own {n}": tree for n, tree in own.items()})
    trees = (shaped.get(f"own {name}", shaped[name]) for name in ("lower", "upper", "x0"))
    whole = Variables(*trees).with_constants_wrapped()
    flat = {name: layout.flatten(name, getattr(whole, name), dtype) for name in ("lower", "upper")}
    return flat | ({"x0": layout.flatten_points("x0", whole.x0, dtype)} if "x0" in own else {})


def check_starts(variables: Variables, problem: FlatProblem, data: Data) -> None:
    """Refuse an ``x0`` that may have been meant to give each data set its own start."""
    count, batch = data.count, data.shape
    cure = "To give each its own start, return it from `per_dataset` in `ocfpa_run`."
    if 1 < count == problem.given:
        raise ValueError(
            f"`x0` holds {count} points, as many as there are `datasets`. {cure} To start each "
            "from all of them, repeat one of the points."
        )
    has_rows = any(shape[: len(batch)] == batch for shape in problem.space.layout.shapes)
    if count > 1 and has_rows and variables.has_scalar_bounds():
        raise ValueError(
            f"`x0` has a row for each of the {count} `datasets`, and the bounds are scalars. "
            f"{cure} If it is one point for all of them, give a bound its shape."
        )


def _checked_start(own: Any) -> dict[str, Any]:
    if not isinstance(own, dict) or not own.keys() <= {"x0", "lower", "upper"}:
        raise TypeError(
            '`per_dataset` must return a dict with any of "x0", "lower" and "upper", not '
            f"{own!r:.80}."
        )
    return own
