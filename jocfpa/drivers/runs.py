"""The rows of a batch. A *row* is one run: its key, its data set and its own start and bounds."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, is_traced
from jocfpa.data.arrays import Data, data_of
from jocfpa.data.groups import Groups, is_grouped
from jocfpa.inputs.bounds import make_space, starting_points
from jocfpa.inputs.objective import NOT_TRACEABLE, OFF_CENTRE, as_tuple
from jocfpa.inputs.precision import warn_of_rounding
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import seed_of
from jocfpa.loop.task import Task, prepare
from jocfpa.shapes import PyTree
from jocfpa.tables import Labels

MOST_SHARED_STARTS = 20  # with more, a start for each data set is taken to be meant


class Call(NamedTuple):
    """The arguments of ``prepare``."""

    functions: dict[str, Any]
    lower: PyTree
    upper: PyTree
    key: Any
    solver: Solver
    options: dict[str, Any]

    def prepare(self, **changes: Any) -> tuple[Task, Array]:
        return prepare(*self[:5], **self.options | changes)

    def with_entry(self, entry: Any) -> "Call":
        return self._replace(
            functions=self.functions | {"args": (entry, *as_tuple(self.functions["args"]))}
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Own:
    """What a row does not share with the others, or with a leading axis, what several do not."""

    key: Any
    wanted: Any  # a row that is not wanted takes no step
    entry: list[Any]  # the leaves of its data set
    start: dict[str, Array]  # from `per_dataset`, flattened: "x0", or both bounds, or all three
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of those leaves

    def task(self, task: Task) -> Task:
        """Put the row's own values into the task that all share."""
        problem, checks = task.problem, Checks()
        objective, space, x0 = problem.objective, problem.space, problem.x0
        own = dict(zip(self.places, self.entry, strict=True))
        leaves = [own.get(i, leaf) for i, leaf in enumerate(objective.operands.leaves)]
        objective = dataclasses.replace(
            objective, operands=objective.operands._replace(leaves=leaves)
        )
        if self.start:
            shaped = {name: space.layout.unflatten(flat) for name, flat in self.start.items()}
            start = shaped.get("x0", space.layout.unflatten(x0) if len(x0) else None)
            masks: Any = [
                None if m is None else space.layout.unflatten(m)
                for m in (space.integer, space.log_scale)
            ]
            is_open = space.infinite_bounds is not None
            space = make_space(
                shaped["lower"], shaped["upper"], masks, start, None, is_open, checks
            )
            x0 = starting_points(start, space, checks)
        valid = problem.valid & checks.passed & (True if self.wanted is None else self.wanted)
        return task.with_problem(functions=objective, space=space, x0=x0, valid=valid)


class Rows:
    """One run, one for each seed, or those for each data set."""

    def __init__(
        self,
        call: Call,
        seeds: int | None = None,
        datasets: Any = None,
        core_dims: Any = None,
        where: Any = None,
        per_dataset: Callable[[Any], Any] | None = None,
    ) -> None:
        if per_dataset is not None and not callable(per_dataset):
            raise TypeError(f"`per_dataset` must be a function of a data set, not {per_dataset!r}.")
        self.call, self.seeds, self.per_dataset = call, seeds, per_dataset
        self.data: Data | None = None
        self.places: tuple[int, ...] = ()
        if datasets is None:
            if not (core_dims is None and where is None and per_dataset is None):
                raise ValueError("`core_dims`, `where` and `per_dataset` need `datasets`.")
            self.task, self.key = call.prepare(seeds=seeds)
            self.chosen = np.zeros(1, int)
        else:
            self.data = _data(datasets, core_dims)
            self.chosen = self.data.wanted(where)  # the data sets that get runs
            self.prepare_with(self.data)
        self.shape = (*(self.data.shape if self.data else ()), *([] if seeds is None else [seeds]))
        self.count = len(self.chosen) * (seeds or 1)
        self.keys: np.ndarray | None = None

    def prepare_with(self, data: Data) -> None:
        """Check and trace with the first data set in the place of all."""
        first = self.chosen[:1] if len(self.chosen) else np.arange(1)
        call = self.call
        if self.per_dataset is not None:
            own = _checked_start(self.per_dataset(data.entries(first)[0]))
            call = call._replace(
                lower=own.get("lower", call.lower),
                upper=own.get("upper", call.upper),
                options=call.options | {"x0": own.get("x0", call.options["x0"])},
            )
            self.names = set(own)
        if isinstance(data, Groups) and call.functions.get("returns") == "residuals":
            problem = call._replace(functions=None).prepare()[0].problem  # type: ignore[arg-type]
            point = problem.space.decode(problem.box.at(jnp.full(problem.box.dim, OFF_CENTRE)))
            x = problem.space.layout.unflatten(
                jnp.asarray(problem.x0[0]) if problem.given else point
            )
            data.drop_missing(
                lambda entry: call.functions["fun"](x, entry, *as_tuple(call.functions["args"]))
            )
        leaves = [leaf[0] for leaf in data.read(first)]
        warn_of_rounding(
            "`datasets`",
            [*leaves, *(a[0] for a in data.read(np.array([data.count - 1])))],
            stacklevel=4,
        )
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        call = call._replace(functions=data.functions(call.functions))
        self.task, self.key = call.with_entry(data.structure.unflatten(leaves)).prepare()
        operands = [id(leaf) for leaf in self.task.problem.objective.operands.leaves]
        self.places = tuple(operands.index(id(leaf)) for leaf in leaves)
        self.bounds = {"lower": call.lower, "upper": call.upper}
        if self.per_dataset is None:
            check_shared_starts(self.task.problem.given, data.count)

    @property
    def labels(self) -> Labels | None:
        if self.data is None:
            return None if self.seeds is None else Labels(("seed",), self.shape, {})
        labels = self.data.labels
        if labels is None or self.seeds is None:
            return labels
        return Labels((*labels.dims, "seed"), self.shape, labels.coords)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Return where rows stand in the flattened result, which has the skipped ones too."""
        return self.chosen[rows // (self.seeds or 1)] * (self.seeds or 1) + rows % (self.seeds or 1)

    def own(self, rows: np.ndarray, wanted: np.ndarray | None) -> Own:
        if self.keys is None:
            self.keys = np.asarray(
                row_keys(self.key, int(np.prod(self.shape)) if self.shape else None)
            )
        if self.data is None:
            return Own(self.keys[rows], wanted, [], {}, ())
        chosen = self.chosen[rows // (self.seeds or 1)] if len(self.chosen) else rows
        keys, entry = (
            self.keys[self.positions(rows) if len(self.chosen) else rows],
            self.data.read(chosen),
        )
        return Own(keys, wanted, entry, self.starts(self.data, chosen, entry), self.places)

    def starts(self, data: Data, chosen: np.ndarray, entry: list[np.ndarray]) -> dict[str, Any]:
        """Call ``per_dataset``: for all rows at once if JAX can trace it, and otherwise in turn."""
        per_dataset, space = self.per_dataset, self.task.problem.space
        if per_dataset is None:
            return {}

        def flattened(entry: Any) -> dict[str, Any]:
            own = _checked_start(per_dataset(entry))
            if set(own) != self.names:
                raise ValueError(
                    f"`per_dataset` must return the same keys each time, {sorted(self.names)}."
                )
            flat = {
                n: space.layout.flatten(n, own.get(n, bound), space.lower.dtype)
                for n, bound in self.bounds.items()
            }
            return flat | (
                {"x0": space.layout.flatten_points("x0", own["x0"], space.lower.dtype)}
                if "x0" in own
                else {}
            )

        if not isinstance(data, Groups):  # it must not see a group's padding
            try:
                return jax.vmap(flattened)(data.structure.unflatten(entry))
            except (*NOT_TRACEABLE, TypeError):
                pass
        distinct, back = np.unique(chosen, return_inverse=True)
        return jax.tree.map(
            lambda *rows: np.stack(rows)[back], *map(flattened, data.entries(distinct))
        )


def all_rows(
    call: Call, datasets: Any, core_dims: Any = None, where: Any = None
) -> tuple[Task, Own, Rows]:
    """Return the task and every row at once, for a call that must work inside ``jit`` too."""
    rows = Rows(call, None, datasets, core_dims, where)
    assert rows.data is not None
    keys, entry = row_keys(rows.key, rows.data.count)[rows.chosen], rows.data.read(rows.chosen)
    task, own = rows.task, Own(keys, None, list(map(jnp.asarray, entry)), {}, rows.places)
    if committed := [leaf for leaf in own.entry if not is_traced(leaf) and leaf.committed]:
        # The other inputs may lie elsewhere, and are usually far smaller than the data.
        task, own, rows.key = jax.device_put((task, own, rows.key), committed[0].sharding)
    return task, own, rows


def row_keys(key: Array, count: int | None) -> Array:
    """Return the words (count, 2) of ``jax.random.split(key, count)``, or the key's own."""
    seed = seed_of(jnp.asarray(key))
    if count is None:
        return seed[None]
    return jax.random.key_data(
        jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), count)
    )


def check_shared_starts(given: int, datasets: int) -> None:
    """Catch an ``x0`` that was meant to give each data set its own start."""
    if not 1 < given == datasets:
        return
    message = (
        f"`x0` holds {given} points, as many as there are `datasets`, but every data set starts "
        "from all of them. To give each its own, return it from `per_dataset`."
    )
    if given > MOST_SHARED_STARTS:
        raise ValueError(message)
    warnings.warn(message, stacklevel=5)


def _data(datasets: Any, core_dims: Any) -> Data:
    if not is_grouped(datasets):
        return data_of(datasets, core_dims)
    if core_dims is not None:
        raise ValueError("Groups take no `core_dims`: each group is one data set.")
    return Groups(datasets)


def _checked_start(own: Any) -> dict[str, Any]:
    if not isinstance(own, dict) or not own.keys() <= {"x0", "lower", "upper"}:
        raise TypeError(
            '`per_dataset` must return a dict with any of "x0", "lower" and "upper", not '
            f"{own!r:.80}."
        )
    return own
