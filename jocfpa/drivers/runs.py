"""The runs of a batch: their keys, their data sets, and their own starts and bounds."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, array_module, is_traced
from jocfpa.data.batch import Data
from jocfpa.data.groups import Groups
from jocfpa.inputs.bounds import Variables, make_space, starting_points
from jocfpa.inputs.equalities import needs_tolerances, share_for, tolerances_of
from jocfpa.inputs.integers import WRAPS, is_too_large, may_wrap, refuse_wraps, stays_in_range
from jocfpa.inputs.objective import NOT_TRACEABLE
from jocfpa.loop.state import seed_of
from jocfpa.loop.task import Task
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
        objective = objective.with_arguments(self.places, self.entry)
        if self.entry and may_wrap(objective):
            checks.require(stays_in_range(objective), WRAPS)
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
    tasks: dict[int, Task] = dataclasses.field(default_factory=dict)  # by the width of groups
    unread_dims: Sequence[str] = ()  # of a Dataset, which were left out

    def __post_init__(self) -> None:
        self.shape = (self.data.shape if self.data else ()) + ((self.seeds,) if self.seeds else ())
        self.count = len(self.chosen) * (self.seeds or 1)

    @functools.cached_property
    def labels(self) -> Labels | None:
        if self.data is None or not self.data.labels.is_given:
            return None
        dims = self.data.labels.dims + ("seed",) * (self.seeds is not None)
        return dataclasses.replace(self.data.labels, dims=dims, shape=self.shape)

    @functools.cached_property
    def keys(self) -> Any:
        """The words of ``jax.random.split(key, ...)`` over the batch, or a single run's own.

        The key of a labelled data set comes from its labels, so that its place does not matter.
        """
        words, seeds = seed_of(jnp.asarray(self.key)), self.seeds or 1
        key: Any = jax.random.wrap_key_data(words, impl="threefry2x32") if self.shape else None
        if self.data is not None and self.labels is not None:
            places = np.add.outer(self.data.identities() * seeds, np.arange(seeds, dtype=np.uint64))
            folded = jax.vmap(jax.random.fold_in, (None, 0))(key, places.ravel().astype(np.uint32))
            words = jax.random.key_data(folded)
        elif key is not None:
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
        # It must see neither a group's padding, nor integers that JAX has cut short.
        if not isinstance(data, Groups) and not any(map(is_too_large, entry)):
            with suppress(*NOT_TRACEABLE, TypeError):
                each, tree = jax.vmap(self.own_start), data.structure.unflatten(entry)
                refuse_wraps(each, tree)
                return each(tree)
        distinct, back = np.unique(datasets, return_inverse=True)
        starts = map(self.own_start, data.entries(distinct))
        return jax.tree.map(lambda *leaves: np.stack(leaves)[back], *starts)

    def parts(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Split runs into *parts*, whose data sets have one shape and so share a compiled task."""
        if len(self.tasks) < 2 or not len(numbers):
            return [numbers] * bool(len(numbers))
        widths = self.widths(numbers)
        return [part for width in self.tasks if len(part := numbers[widths == width])]

    def blocks(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Cut runs over data sets into pieces that have one shape, and fit in memory."""
        assert self.data is not None
        return [block for part in self.parts(numbers) for block in self.data.blocks(part)]

    def part_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return all the runs of the part that the first of these belongs to."""
        every = np.arange(max(self.count, 1))
        return (
            every if len(self.tasks) < 2 else every[self.widths(every) == self.widths(numbers[:1])]
        )

    def task_of(self, numbers: np.ndarray) -> Task:
        """Return the task of the first of these runs."""
        return self.task if len(self.tasks) < 2 else self.tasks[self.widths(numbers[:1])[0]]

    def widths(self, numbers: np.ndarray) -> np.ndarray:
        assert isinstance(self.data, Groups)
        return self.data.widths[self.positions(numbers) // (self.seeds or 1)]

    def all_at_once(self, numbers: np.ndarray) -> tuple[Task, Array, PerRun]:
        """Return the task, the key and a part's runs, for a call that must work inside ``jit``."""
        task, own = self.task_of(numbers), jax.tree.map(jnp.asarray, self.per_run(numbers))
        if committed := [leaf for leaf in own.entry if not is_traced(leaf) and leaf.committed]:
            # The other inputs may lie elsewhere, and are usually far smaller than the data.
            return jax.device_put((task, self.key, own), committed[0].sharding)
        return task, self.key, own
