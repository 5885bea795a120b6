"""Results as pandas and xarray objects. Those packages are imported only here, when used."""

import dataclasses
import importlib
import re
from typing import Any

import jax
import numpy as np

from jocfpa.constants import only_arrays
from jocfpa.shapes import PyTree
from jocfpa.status import Status


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The batch dimensions of labelled data. A result keeps them, to label its tables."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Any]  # as xarray takes them
    index: Any = None  # pandas's, if the data came with one

    # Results of equal shape then have equal pytree structures, as `jax.tree.map` needs.
    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or (self.dims, self.shape) != (other.dims, other.shape):
            return False
        own, others = (jax.tree.leaves((labels.coords, labels.index)) for labels in (self, other))
        return len(own) == len(others) and all(map(np.array_equal, own, others))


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


def _variables(result: Any) -> dict[str, np.ndarray]:
    totals = ("fun", "dof", "nfev") if is_fit(result) else ("fun", "nfev")
    others = {name: np.asarray(getattr(result, name)) for name in totals}
    others["status"] = np.array([status.name for status in Status])[np.asarray(result.status)]
    fields = {"": only_arrays(result.x)}
    if is_fit(result):
        fields["_stderr"] = result.stderr
        if result.intervals is not None:
            fields |= {"_lower": result.intervals.lower, "_upper": result.intervals.upper}
    columns = {suffix: columns_of(result, tree) for suffix, tree in fields.items()}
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
    dims = ("run",) if len(shape) == 1 else tuple(f"dim_{i}" for i in range(len(shape)))
    return Labels(dims, shape, {})


def _imported(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name}. Install it, or jocfpa's `tables` extra.") from error


def to_frame(result: Any) -> Any:
    pandas, labels = _imported("pandas"), _labels(result)
    index = labels.index
    if index is None and labels.dims:
        sizes = zip(labels.dims, labels.shape, strict=True)
        axes = [
            labels.coords[dim][1] if dim in labels.coords else range(size) for dim, size in sizes
        ]
        index = pandas.MultiIndex.from_product(axes, names=labels.dims)
        index = index if len(axes) > 1 else index.get_level_values(0)
    return pandas.DataFrame({name: a.ravel() for name, a in _variables(result).items()}, index)


def to_xarray(result: Any) -> Any:
    labels, variables = _labels(result), _variables(result)
    if clashes := sorted(variables.keys() & {*labels.dims, *labels.coords}):
        variables = {f"{name}_fit" if name in clashes else name: a for name, a in variables.items()}
    arrays = {name: (labels.dims, array) for name, array in variables.items()}
    return _imported("xarray").Dataset(arrays, labels.coords)
