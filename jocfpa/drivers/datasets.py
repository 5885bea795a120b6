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
from jocfpa.data.batch import Data
from jocfpa.data.groups import Groups, is_grouped
from jocfpa.data.padding import can_pad, for_padded_groups, widths_for
from jocfpa.drivers.runs import Runs
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.labels import aligned
from jocfpa.inputs.objective import Functions, as_tuple, trial_call
from jocfpa.inputs.problem import FlatProblem, make_problem
from jocfpa.loop.solver import Solver
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.prepare import prepare
from jocfpa.solvers.fit.solver import FitSolver
from jocfpa.unstable import is_opaque

TRIED_STARTS = 1000  # data sets, before `per_dataset` is taken to be wrong for all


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

    def traced(
        self, data: Data, batch: list[Any], lengths: tuple[int, ...] = ()
    ) -> tuple[Task, Any, tuple[int, ...]]:
        """Trace with the first data set of a batch. Also find its leaves among the operands."""
        leaves = [jnp.asarray(leaf[0]) for leaf in batch]
        functions = self.with_entry(data.structure.unflatten(leaves))
        functions = for_padded_groups(functions, lengths) if isinstance(data, Groups) else functions
        task, key = prepare(*self._replace(functions=functions))
        return task, key, _places(task, leaves)

    def names_read(self, entry: dict[Any, Any], names: list[Any]) -> list[Any]:
        """List those of the names whose part of an entry the answers depend on.

        A trace counts all that a black box or a solver of equations is handed. With those, a name
        must also be missed when it is left out.
        """
        entry = jax.tree.map(jnp.asarray, entry)
        task, _ = prepare(*self._replace(functions=self.with_entry(entry)))
        problem, program = task.problem, task.problem.objective.program

        def answers(entry: dict[Any, Any]) -> list[Any]:
            return trial_call(self.with_entry(entry), problem.space, problem.x0)

        def is_missed(name: Any) -> bool:
            try:
                without = answers(type(entry)((n, a) for n, a in entry.items() if n != name))
                changed = answers(entry | {name: entry[name] + jnp.ones_like(entry[name])})
            except Exception:
                return True
            return is_traced(without) or not all(map(np.array_equal, without, changed))

        places, read = _places(task, [entry[name] for name in names]), program.arguments_read()
        names = [name for name, place in zip(names, places, strict=True) if place in read]
        return list(filter(is_missed, names)) if any(map(is_opaque, program.steps)) else names


def _places(task: Task, leaves: list[Any]) -> tuple[int, ...]:
    operands = [id(leaf) for leaf in task.problem.objective.operands.leaves]
    return tuple(operands.index(id(leaf)) for leaf in leaves)


class Batch(NamedTuple):
    """The arguments that describe the runs over ``datasets``."""

    datasets: Any
    core_dims: Any = None
    where: Any = None
    seeds: int | None = None
    per_dataset: Callable[[Any], Any] | None = None
    is_joint: bool = False  # a fit with `shared` takes all data sets in one shape
    saved: Any = None  # the settings of a checkpoint, which has settled what the input means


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
                error.add_note(f"A group is a dict of the columns {list(data.source.columns)}.")
            raise
    return runs_over_data(call, batch, (*asked_for, name))


def _runs(call: Call, batch: Batch, data: Data) -> Runs:
    """Check and trace with one data set in the place of all."""
    if isinstance(call.solver, FitSolver):
        kind: Any = "groups" if isinstance(data, Groups) else "arrays"
        call = call._replace(solver=dataclasses.replace(call.solver, batch_of=kind))
    with suppress(KeyError):  # the functions or `per_dataset` may fetch what they do not use
        if unread := _unread_dimensions(call, batch, data):
            runs = runs_over_data(call, batch._replace(datasets=batch.datasets.drop_dims(unread)))
            runs.unread_dims = list(map(str, unread))
            return runs
    chosen = data.wanted(batch.where)
    tried = chosen if len(chosen) else np.arange(1)
    call, problem, start, example = _with_a_start(call, batch.per_dataset, data, tried)
    if not batch.saved and "x0" not in start:
        check_starts(call.variables, problem, data, batch.is_joint)
    if isinstance(data, Groups):
        data.check(example[0], call.names_read, call.functions.returns == "residuals")
        lengths = _pad(call, problem, data, tried, batch.is_joint)
        firsts = [*example, *tried[np.sort(np.unique(data.widths[tried], return_index=True)[1])]]
        tasks: dict[int, Task] = {}
        for first in firsts:
            if (width := int(data.widths[first])) not in tasks:
                tasks[width], key, places = call.traced(data, data.read(first[None]), lengths)
    else:
        task, key, places = call.traced(data, data.read(example))
        tasks, read = {0: task}, task.problem.objective.program.arguments_read()
        data.used = [i for i, place in enumerate(places) if place in read]
        if batch.core_dims is None and not batch.saved:
            _check_batch_axis(call, batch.datasets, data, example, task)
    own_start = batch.per_dataset and partial(
        _own_start, batch.per_dataset, start, call.variables, problem
    )
    return Runs(
        next(iter(tasks.values())), key, batch.seeds, data, chosen, places, own_start, tasks
    )


def _unread_dimensions(call: Call, batch: Batch, data: Data) -> list[Any]:
    """List the dimensions of a Dataset that only unread variables have, as cell bounds do."""
    if not is_instance(dataset := batch.datasets, "xarray", "Dataset"):
        return []
    if batch.saved:
        return [dim for dim in dataset.dims if str(dim) in batch.saved.get("unread dimensions", ())]
    doubtful = [dim for dim in dataset.dims if any(dim not in a.dims for a in dataset.values())]
    if not doubtful or batch.core_dims is None:
        return []
    call, _, _, example = _with_a_start(call, batch.per_dataset, data, np.arange(data.count))
    (entry,) = data.entries(example)
    dims = {str(name): set(array.dims) for name, array in dataset.variables.items()}
    read = call.names_read(entry, [name for name in entry if dims[name] & set(doubtful)])
    unread = [dim for dim in doubtful if not any(dim in dims[name] for name in read)]
    named = [] if isinstance(batch.core_dims, int) else np.ravel(batch.core_dims).tolist()
    keeps_a_batch = set(data.labels.dims) - set(unread)
    return [dim for dim in unread if dim not in named] if keeps_a_batch else []


def _check_batch_axis(
    call: Call, datasets: Any, data: Data, example: np.ndarray, task: Task
) -> None:
    """Refuse data without ``core_dims`` whose function suggests other batch dimensions."""
    first, (dim,) = data.read(example), data.labels.dims
    if is_instance(datasets, "xarray", "Dataset") and any(leaf.ndim > 1 for leaf in first):
        (entry,) = data.entries(example)
        if dim in entry and call.names_read(entry, [dim]):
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


def _pad(
    call: Call, problem: FlatProblem, groups: Groups, chosen: np.ndarray, is_joint: bool
) -> tuple[int, ...]:
    """Widen the groups where that is safe. Only residuals can leave the padding out.

    A joint fit needs one width in any case. If that is not safe, return the lengths to compile.
    """
    lengths = groups.unpadded[chosen]
    widths = np.full_like(lengths, lengths.max()) if is_joint else widths_for(lengths)
    padded = np.unique(widths[lengths < widths]) if call.functions.returns == "residuals" else ()
    for width in map(int, padded):
        x = problem.space.layout.unflatten(problem.space.lower)
        # JAX traces an axis of length 1 in other ways, so a group of one row is judged by two.
        span = max(2, int(lengths[widths == width].min())), width
        is_safe = span[0] < width and can_pad(call.functions, x, groups.table, span)
        if is_safe or is_joint:
            groups.widths[chosen[widths == width]] = width
        if is_joint and not is_safe:
            return tuple(np.unique(lengths).tolist())
    return ()


def _with_a_start(
    call: Call, per_dataset: Any, data: Data, chosen: np.ndarray
) -> tuple[Call, FlatProblem, dict[str, Any], np.ndarray]:
    """Find a data set whose start can stand in for all. One whose own is bad gets a status."""
    if per_dataset is None:
        return call, call.problem(), {}, chosen[:1]
    dtype, errors = call.variables.float_type(), []
    for example, entry in _examples(data, chosen):
        try:
            start = _checked_start(per_dataset(entry))
            # A start that is computed from float32 data does not choose the precision.
            own = call._replace(variables=call.variables._replace(**start, dtype=dtype))
            return own, own.problem(), start, example
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _examples(data: Data, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield data sets from the first to the last. A group comes again without its gaps."""
    places = np.linspace(0, len(chosen) - 1, min(TRIED_STARTS, len(chosen))).astype(int)
    for example in chosen[places, None]:
        (entry,) = data.entries(example)
        yield example, entry
        if isinstance(data, Groups):
            yield example, data.without_gaps(example[0])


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


def check_starts(variables: Variables, problem: FlatProblem, data: Data, is_joint: bool) -> None:
    """Refuse an ``x0`` that may have been meant to give each data set its own start."""
    count, batch = data.count, data.shape
    cure = "To give each its own start, return it from `per_dataset` in `ocfpa_run`."
    if is_joint:
        cure = "With `shared`, all begin alike, so give one point, such as that of the first."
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
