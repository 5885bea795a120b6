"""Finding the batch dimensions of arrays, tables and cubes, and lining them up."""

import dataclasses
import itertools
import sys
from collections.abc import Collection, Hashable
from typing import Any

import jax
import numpy as np

from jocfpa.checks import is_instance, whole_number
from jocfpa.data.batch import Column, Data
from jocfpa.data.labelled import BY_POSITION, SHARED_IN_ARGS, Labelled, holds_numbers, labelled
from jocfpa.data.lazy import Pieces
from jocfpa.tables import Labels

ASKS_FOR_CORE_DIMS = "Say in `core_dims` which dimensions make up one data set."
Dims = tuple[Hashable, ...]


def data_of(datasets: Any, core_dims: Any, asked_for: Collection[Any] = ()) -> Data:
    """A Dataset's variables that are not numbers are converted only if they are ``asked_for``."""
    everything: dict[str, Any] = {}
    if is_instance(datasets, "xarray", "Dataset"):
        everything = {str(name): datasets[name] for name in (*datasets.data_vars, *datasets.coords)}
        datasets = {n: a for n, a in everything.items() if holds_numbers(a) or n in asked_for}
    paths, structure = jax.tree.flatten_with_path(datasets, is_leaf=_is_list_of_numbers)
    arrays = [labelled(f"datasets{jax.tree_util.keystr(path)}", leaf) for path, leaf in paths]
    if not arrays or not all(array.values.size for array in arrays):
        raise ValueError(
            "`datasets` holds no array, or an empty one. Give arrays with a row for each data set."
        )
    batch, core = _dimensions(arrays, core_dims)
    known = {dim for array in arrays if _has_names(array) for dim in array.dims}
    arrays = [array.named_after(batch, known).transposed([*batch, *core]) for array in arrays]
    labels = _labels(arrays, batch)
    matched = [array.in_order_of(labels) for array in arrays]
    in_order = [new is old for new, old in zip(matched, arrays, strict=True)]
    for array in matched:
        _check_rows(array, matched, labels, orders_agree=all(in_order))
    _check_cores(matched, batch)
    if known:
        cubes = [leaf for _, leaf in itertools.compress(paths, in_order)]
        labels = dataclasses.replace(labels, coords=_coordinates(cubes, batch))
    data = Data([_column(array, batch) for array in matched], structure, labels)
    data.set_aside = [name for name in everything if name not in datasets]
    return data


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) is list and all(np.isscalar(n) or _is_list_of_numbers(n) for n in node)


def _has_names(array: Labelled) -> bool:
    return is_instance(array.values, "xarray", "Variable")


def _widest_first(arrays: list[Labelled]) -> list[Labelled]:
    return sorted(arrays, key=lambda array: -len(array.dims))


def _dimensions(arrays: list[Labelled], core_dims: Any) -> tuple[Dims, Dims]:
    """Name the batch dimensions, and those of one data set as far as they have names."""
    arrays = _widest_first(arrays)
    named, shape = list(filter(_has_names, arrays)), arrays[0].values.shape
    dims = tuple(dict.fromkeys(dim for array in named for dim in array.dims))
    if core_dims is None or isinstance(core_dims, int | np.integer):
        count = 1 if core_dims is None else len(shape) - whole_number("core_dims", core_dims, 0)
        if count < 1 or not shape:
            raise ValueError(
                f"`core_dims` = {core_dims} leaves no batch dimension of data with shape {shape}."
            )
        if len(dims) < count:
            return _names_by_position(arrays, count), ()
        if core_dims is None:
            _check_first_is_batch(named)
        if core_dims is None or len(named) < len(arrays):
            return dims[:count], dims[count:]
        core_dims = named[0].dims[count:]
    core = (core_dims,) if isinstance(core_dims, str) else tuple(core_dims)
    batch = tuple(dim for dim in dims if dim not in core)
    is_table = (len(batch) == 1 and a.indexes[0] is not None for a in arrays if not _has_names(a))
    if not all(is_table):
        raise TypeError(
            f"`core_dims` = {core_dims!r} names dimensions, which needs xarray's DataArray for "
            "every array of `datasets`. For plain arrays, give the number of trailing axes."
        )
    if unknown := [dim for dim in core if dim not in dims]:
        raise ValueError(
            f"`core_dims` names {unknown[0]!r}, but the data have the dimensions {list(dims)}."
        )
    if not batch:
        raise ValueError(f"`core_dims` = {list(core)} leaves no batch dimension.")
    return batch, core


def _names_by_position(arrays: list[Labelled], count: int) -> Dims:
    """Take the names of a table's axes, if it has any."""
    names = next((a.dims[:count] for a in arrays if a.indexes[0] is not None), (None,))
    is_usable = len(set(names) - {None}) == count
    return names if is_usable else Labels.plain((0,) * count).dims


def _check_first_is_batch(named: list[Labelled]) -> None:
    """Without ``core_dims``, the first dimension is the batch, unless the arrays cast doubt."""
    widest = named[0]
    for array in named:
        disagrees = array.dims[:1] != widest.dims[:1] and (
            len(array.dims) == len(widest.dims) or not set(array.dims) <= set(widest.dims)
        )
        if disagrees or len(array.dims) > 2:
            raise ValueError(
                f"`{array.name}` has the dimensions {array.dims}. {ASKS_FOR_CORE_DIMS}"
            )


def _labels(arrays: list[Labelled], batch: Dims) -> Labels:
    """Along each dimension, the widest array that has labels sets their order."""
    sizes: dict[Hashable, int] = {}
    indexes: dict[Hashable, Any] = {}
    for array in _widest_first(arrays):
        for dim, size, index in zip(array.dims, array.values.shape, array.indexes, strict=True):
            sizes.setdefault(dim, size)
            if dim in batch and index is not None:
                indexes.setdefault(dim, index)
    return Labels(batch, tuple(sizes[dim] for dim in batch), indexes)


def _check_rows(
    array: Labelled, arrays: list[Labelled], labels: Labels, orders_agree: bool
) -> None:
    """Refuse an array that does not have one entry for each data set."""
    sizes, shape = dict(zip(labels.dims, labels.shape, strict=True)), array.values.shape
    own = [dim for dim in array.dims if dim in sizes]
    needed = tuple(sizes[dim] for dim in own) if _has_names(array) else labels.shape
    if shape[: len(needed)] != needed:
        raise ValueError(
            f"`{array.name}` has {shape[0]} rows, but `{_widest_first(arrays)[0].name}` has "
            f"{needed[0]}. Give each a row for every data set. {SHARED_IN_ARGS}"
            if len(needed) == 1
            else f"`{array.name}` has shape {shape}, which does not begin with the batch "
            f"dimensions {needed}. {SHARED_IN_ARGS}"
        )
    pairs = zip(own, array.indexes, strict=False)
    if not orders_agree and any(index is None and dim in labels.indexes for dim, index in pairs):
        raise ValueError(
            f"`{array.name}` has no labels, and the other arrays have theirs in different orders. "
            "Give it labels too, or put all in one order."
        )


def _check_cores(arrays: list[Labelled], batch: Dims) -> None:
    """Refuse arrays whose entries within a data set do not line up.

    They are not reordered, since the function may close over an array that follows either order.
    """
    axes = [
        (array.name, dim, index)
        for array in arrays
        for dim, index in zip(array.dims, array.indexes, strict=True)
        if dim not in batch and index is not None
    ]
    for (first, dim, own), (second, other_dim, other) in itertools.combinations(axes, 2):
        is_one_axis = dim == other_dim
        if dim is None or other_dim is None:  # a table's columns are known by their labels
            is_one_axis = len(own) == len(other) and own.isin(other).mean() > 0.5
        if is_one_axis and not own.equals(other):
            raise ValueError(
                f"`{first}` and `{second}` differ in the labels of their "
                f"{'columns' if dim is None else f'dimension {dim!r}'}, or in their order. Select "
                f"from one by the labels of the other. {BY_POSITION}"
            )


def _coordinates(leaves: list[Any], batch: Dims) -> Any:
    """Collect the coordinates that lie along the batch dimensions."""
    found = sys.modules["xarray"].Dataset()
    for cube in reversed(leaves):
        if is_instance(cube, "xarray", "DataArray"):
            own = cube.coords.to_dataset()
            found = found.assign_coords(own.drop_dims(set(own.dims) - set(batch)).coords)
    return found.coords


def _column(array: Labelled, batch: Dims) -> Column:
    axes, values = tuple(i for i, dim in enumerate(batch) if dim in array.dims), array.values
    if hasattr(values, "chunks"):
        values = Pieces(values) if axes else np.asarray(values)
    return Column(array.name, values, axes)
