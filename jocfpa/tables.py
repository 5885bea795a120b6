"""Results as pandas and xarray objects. Those packages are imported only here, when used."""

import copy
import dataclasses
import functools
import importlib
import re
from typing import Any

import jax
import numpy as np

from jocfpa.constants import only_arrays
from jocfpa.shapes import PyTree
from jocfpa.status import Status

RIVAL = 9  # in χ²: the data cannot rule out a minimum that is less than this much higher
STATUS_NAMES = [status.name for status in Status]


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The batch dimensions of some data. A result keeps them, to label its tables."""

    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    indexes: dict[Any, Any]  # a pandas Index for each dimension that has one
    coords: Any = None  # xarray's Coordinates, if the data came from xarray

    # Results of equal shape then have equal pytree structures, as `jax.tree.map` needs.
    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or (self.dims, self.shape) != (other.dims, other.shape):
            return False
        has_coords = self.coords is not None and other.coords is not None
        if has_coords and not self.coords.equals(other.coords):
            return False
        own, others = self.indexes, other.indexes
        return own.keys() == others.keys() and all(own[dim].equals(others[dim]) for dim in own)

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Labels":
        dims = ("run",) if len(shape) == 1 else tuple(f"dim_{i}" for i in range(len(shape)))
        return cls(dims, shape, {})

    @property
    def is_given(self) -> bool:
        """Whether the data came with these names or labels."""
        return bool(self.indexes) or self.coords is not None

    def along(self, dim: Any) -> Any:
        numbered = imported("pandas").RangeIndex(self.shape[self.dims.index(dim)], name=dim)
        return self.indexes.get(dim, numbered)

    @functools.cached_property
    def index(self) -> Any:
        """The index of a table with a row for each run."""
        axes, pandas = list(map(self.along, self.dims)), imported("pandas")
        if len(axes) < 2:
            return axes[0] if axes else None
        places = np.indices(self.shape).reshape(len(axes), -1)
        rows = (axis.take(own) for axis, own in zip(axes, places, strict=True))
        levels = [index.get_level_values(i) for index in rows for i in range(index.nlevels)]
        return pandas.MultiIndex.from_arrays(levels)


def is_fit(result: Any) -> bool:
    return hasattr(result, "stderr")


def flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def names_in(x: PyTree, batch_axes: int = 0) -> list[str]:
    """Name each number of a point as a table would: ``rate[2]``, or ``x[0]``."""
    names = [
        jax.tree_util.keystr(path) + "".join(f"[{i}]" for i in index)
        for path, leaf in jax.tree.leaves_with_path(x)
        for index in np.ndindex(np.shape(leaf)[batch_axes:])
    ]
    names = [re.sub(r"^\['([^']*)'\]|^\.", r"\1", name) for name in names]
    return [name if name[:1] not in ("", "[") else f"x{name}" for name in names]


def columns_of(result: Any, tree: PyTree) -> np.ndarray:
    """Turn a field that is shaped like ``x`` into an array of (D, *batch)."""
    shape = (*np.shape(result.fun), -1)
    leaves = [np.reshape(np.asarray(leaf), shape) for leaf in jax.tree.leaves(tree)]
    return np.moveaxis(np.concatenate(leaves, axis=-1), -1, 0)


def answers_of(result: Any, tree: PyTree) -> np.ndarray:
    """Like ``columns_of``, but with NaN for a run without success, so that it enters no mean."""
    return np.where(np.asarray(result.success), columns_of(result, tree), np.nan)


def rival_rise(fit: Any) -> np.ndarray:
    """Return how much higher the second minimum is in χ². It is NaN if the noise is not known."""
    first, second = np.moveaxis(np.asarray(fit.minima.fun), -1, 0)[:2]
    variance = 0.5 if fit.loss == "likelihood" else np.asarray(fit.spread.noise) ** 2
    with np.errstate(all="ignore"):
        return np.where(second > first, (second - first) / variance, 0 * second)


def is_ambiguous(fit: Any) -> np.ndarray:
    return (rival_rise(fit) < RIVAL) & np.asarray(fit.success)


def _variables(result: Any) -> dict[str, np.ndarray]:
    totals = ("fun", "dof", "nfev") if is_fit(result) else ("fun", "nfev")
    others = {name: np.asarray(getattr(result, name)) for name in totals}
    others["fun"] = np.where(np.asarray(result.violation) > 0, np.nan, others["fun"])
    if is_fit(result):
        others["ambiguous"] = is_ambiguous(result)
    others["status"] = np.asarray(result.status)
    fields = {"": only_arrays(result.x)}
    if is_fit(result):
        fields["_stderr"] = result.stderr
        if result.intervals is not None:
            fields |= {"_lower": result.intervals.lower, "_upper": result.intervals.upper}
    columns = {suffix: answers_of(result, tree) for suffix, tree in fields.items()}
    names = names_in(fields[""], np.ndim(result.fun))
    taken = {*others, *(name + suffix for name in names for suffix in fields if suffix)}
    names = [f"x[{name!r}]" if name in taken else name for name in names]
    parameters = {n + end: own[i] for i, n in enumerate(names) for end, own in columns.items()}
    return parameters | others


def _labels(result: Any) -> Labels:
    """Return the result's labels, unless it has been indexed since, or else plain ones."""
    shape = np.shape(result.fun)
    if result.labels is not None and result.labels.shape == shape:
        return result.labels
    return Labels.plain(shape)


def imported(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name}. Install it, or jocfpa's `tables` extra.") from error


def to_frame(result: Any) -> Any:
    pandas = imported("pandas")
    columns = {name: array.ravel() for name, array in _variables(result).items()}
    columns["status"] = pandas.Series(STATUS_NAMES).array.take(columns["status"])
    return pandas.DataFrame(columns, copy.copy(_labels(result).index), copy=True)


def to_xarray(result: Any) -> Any:
    labels, variables = _labels(result), _variables(result)
    variables["status"] = np.array(STATUS_NAMES)[variables["status"]]
    maps = imported("xarray").Dataset(coords=labels.coords)
    for dim in labels.indexes.keys() - maps.coords.keys():  # those that came from pandas
        index = labels.indexes[dim]
        for level, name in enumerate(index.names):
            name = dim if index.nlevels == 1 else f"level_{level}" if name is None else name
            maps.coords[name] = dim, index.get_level_values(level)
    taken = {*labels.dims, *maps.coords}
    names = {name: f"{name}_fit" if name in taken else name for name in variables}
    return maps.assign({names[name]: (labels.dims, array) for name, array in variables.items()})
