"""The runs of a batch: their keys, their data sets, and their own starts and bounds."""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, array_module, is_traced
from jocfpa.data.arrays import Data, data_of
from jocfpa.data.groups import Groups, is_grouped
from jocfpa.inputs.bounds import Variables, make_space, starting_points
from jocfpa.inputs.equalities import needs_tolerances, share_for, tolerances_of
from jocfpa.inputs.labels import aligned
from jocfpa.inputs.objective import NOT_TRACEABLE, Functions, as_tuple, trial_point
from jocfpa.inputs.problem import FlatProblem, make_problem
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import seed_of
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.prepare import prepare
from jocfpa.tables import Labels


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerRun:
    """What a run does not share with the others, or with a leading axis, what several do not."""

    key: Any
    wanted: Any  # a run that is not wanted takes no step
    entry: list[Any]  # the leaves of its data set
    start: dict[str, Array]  # from `per_dataset`, flattened: "x0", or both bounds, or all three
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of those leaves

    def task(self, task: Task) -> Task:
        """Put the run's own values into the task that all share."""
        problem, checks = task.problem, Checks()
        objective, space, x0 = problem.objective, problem.space, problem.x0
        own = dict(zip(self.places, self.entry, strict=True))
        leaves = [own.get(i, leaf) for i, leaf in enumerate(objective.operands.leaves)]
        operands = objective.operands._replace(leaves=leaves)
        objective = dataclasses.replace(objective, operands=operands)
        if self.start:
            flat = {"x0": x0 if len(x0) else None, **self.start}
            flat |= {"integer": space.integer, "log_scale": space.log_scale}
            variables = Variables(**jax.tree.map(space.layout.unflatten, flat), layout=space.layout)
            space = make_space(variables, None, space.infinite_bounds is not None, checks)
            x0 = starting_points(variables.x0, space, checks)
        valid = problem.valid & checks.passed & (True if self.wanted is None else self.wanted)
        task = task.with_problem(functions=objective, space=space, x0=x0, valid=valid)
        if needs_tolerances(problem) and self.entry:
            tolerances = tolerances_of(task.problem, share_for(task.solver.follows_equalities))
            return task.with_problem(equality_tol=tolerances)
        return task


@dataclasses.dataclass
class Runs:
    """One run, one for each seed, or those for each data set. They are numbered from 0."""

    task: Task
    key: Array
    seeds: int | None = None
    data: Data | None = None
    chosen: Any = (0,)  # the data sets that get runs
    places: tuple[int, ...] = ()  # of a data set's leaves among the task's operands
    own_start: Callable[[Any], dict[str, Any]] | None = None  # `per_dataset`, flattened

    def __post_init__(self) -> None:
        self.shape = (self.data.shape if self.data else ()) + ((self.seeds,) if self.seeds else ())
        self.count = len(self.chosen) * (self.seeds or 1)

    @property
    def labels(self) -> Labels | None:
        labels = self.data.labels if self.data else None
        if labels is None or self.seeds is None:
            return labels
        return Labels((*labels.dims, "seed"), self.shape, labels.coords)

    @functools.cached_property
    def keys(self) -> Any:
        """The words of ``jax.random.split(key, ...)`` over the batch, or a single run's own."""
        words = seed_of(jnp.asarray(self.key))
        if self.shape:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            words = jax.random.key_data(jax.random.split(key, math.prod(self.shape)))
        return array_module(words).asarray(words).reshape(-1, 2)

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Return where runs stand in the flattened result, which has the skipped ones too."""
        if self.data is None or not self.count:
            return numbers
        dataset, seed = np.divmod(numbers, self.seeds or 1)
        return self.chosen[dataset] * (self.seeds or 1) + seed

    def per_run(self, numbers: np.ndarray, wanted: np.ndarray | None = None) -> PerRun:
        positions = self.positions(numbers)
        if self.data is None:
            return PerRun(self.keys[positions], wanted, [], {}, ())
        datasets = positions // (self.seeds or 1)
        entry = self.data.read(datasets)
        starts = self.starts(self.data, datasets, entry)
        return PerRun(self.keys[positions], wanted, entry, starts, self.places)

    def starts(self, data: Data, datasets: np.ndarray, entry: list[Any]) -> dict[str, Any]:
        """Call ``per_dataset``: for all runs at once if JAX can trace it, and otherwise in turn."""
        if self.own_start is None:
            return {}
        if not isinstance(data, Groups):  # it must not see a group's padding
            with suppress(*NOT_TRACEABLE, TypeError):
                return jax.vmap(self.own_start)(data.structure.unflatten(entry))
        distinct, back = np.unique(datasets, return_inverse=True)
        starts = map(self.own_start, data.entries(distinct))
        return jax.tree.map(lambda *leaves: np.stack(leaves)[back], *starts)

    def all_at_once(self) -> tuple[Task, Array, PerRun]:
        """Return the task, the key and every run, for a call that must work inside ``jit`` too."""
        own = jax.tree.map(jnp.asarray, self.per_run(np.arange(self.count)))
        if committed := [leaf for leaf in own.entry if not is_traced(leaf) and leaf.committed]:
            # The other inputs may lie elsewhere, and are usually far smaller than the data.
            return jax.device_put((self.task, self.key, own), committed[0].sharding)
        return self.task, self.key, own


def runs_over_data(
    variables: Variables,
    functions: Functions,
    solver: Solver,
    stopping: Stopping,
    key: Any,
    datasets: Any,
    core_dims: Any = None,
    where: Any = None,
    seeds: int | None = None,
    per_dataset: Callable[[Any], Any] | None = None,
    is_new: bool = True,
) -> Runs:
    """Check and trace with the first data set in the place of all.

    A run that is not new goes on from a checkpoint, which has settled what its ``x0`` means.
    """
    if per_dataset is not None and not callable(per_dataset):
        raise TypeError(f"`per_dataset` must be a function of a data set, not {per_dataset!r}.")
    if is_grouped(datasets) and core_dims is not None:
        raise ValueError("Groups take no `core_dims`: each group is one data set.")
    data = Groups(datasets) if is_grouped(datasets) else data_of(datasets, core_dims)
    chosen, args = data.wanted(where), as_tuple(functions.args)
    first = chosen[:1] if len(chosen) else np.arange(1)
    first_start = {} if per_dataset is None else _checked_start(per_dataset(data.entries(first)[0]))
    # A start that is computed from float32 data does not choose the precision.
    variables = variables._replace(**first_start, dtype=variables.float_type())
    problem = make_problem(variables, functions, None, solver.has_local_search, Checks())
    if is_new and "x0" not in first_start:
        check_starts(variables, problem, data)
    if isinstance(data, Groups) and functions.returns == "residuals":
        x = problem.space.layout.unflatten(trial_point(problem.space, problem.x0))
        data.drop_missing(lambda entry: functions.fun(x, entry, *args))
    leaves = [jnp.asarray(leaf[0]) for leaf in data.read(first)]
    functions = data.functions(functions)._replace(args=(data.structure.unflatten(leaves), *args))
    task, key = prepare(variables, functions, solver, stopping, key)
    operands = [id(leaf) for leaf in task.problem.objective.operands.leaves]
    places = tuple(operands.index(id(leaf)) for leaf in leaves)
    if per_dataset is None:
        return Runs(task, key, seeds, data, chosen, places)
    layout, dtype = task.problem.space.layout, task.problem.space.lower.dtype

    def own_start(entry: Any) -> dict[str, Any]:
        own = _checked_start(per_dataset(entry))
        if own.keys() != first_start.keys():
            raise ValueError(
                f"`per_dataset` must return the same keys each time, {sorted(first_start)}."
            )
        shaped = aligned(**variables.trees(), **{f"own {n}": tree for n, tree in own.items()})
        names = ("lower", "upper", "x0")
        whole = Variables(
            *(shaped.get(f"own {n}", shaped[n]) for n in names)
        ).with_constants_wrapped()
        own = {name: getattr(whole, name) for name in ("lower", "upper", *own)}
        flat = {name: layout.flatten(name, own[name], dtype) for name in ("lower", "upper")}
        return flat | ({"x0": layout.flatten_points("x0", own["x0"], dtype)} if "x0" in own else {})

    return Runs(task, key, seeds, data, chosen, places, own_start)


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
