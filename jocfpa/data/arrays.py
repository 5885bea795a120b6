"""The data sets of a batch: arrays, labelled cubes or the groups of a table, read in chunks."""

import math
import sys
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jocfpa.checks import is_traced, refuse_masked, whole_number, x64_is_on
from jocfpa.inputs.objective import Functions
from jocfpa.tables import Labels

BLOCK = 2**20  # numbers that are read at once, where all the data are gone through


class Column(NamedTuple):
    """One array of the data sets. It may lie on a disk or a device, and stays there."""

    name: str
    values: Any  # its batch axes come first
    axes: tuple[int, ...]  # which of the batch dimensions those are

    def read(self, index: tuple[np.ndarray, ...]) -> Any:
        values, own = self.values, [index[axis] for axis in self.axes]
        if not own:
            return np.broadcast_to(np.asarray(values), (len(index[0]), *values.shape))
        if isinstance(values, jax.Array):
            if is_traced(values):
                return values[*own]
            with jax.default_device(*values.devices()):  # or JAX may move all of the array
                return _gather(values, own)
        if not isinstance(values, np.ndarray):  # a lazy array
            slices, own[0] = np.unique(own[0], return_inverse=True)
            values = np.asarray(values[slices])
        return values[*own]


@jax.jit
def _gather(values: jax.Array, index: list[jax.Array]) -> jax.Array:
    return values[*index]


class Data:
    """Data sets, numbered in the order of their batch dimensions."""

    def __init__(
        self, columns: list[Column], structure: Any, shape: tuple[int, ...], labels: Labels | None
    ) -> None:
        self.columns, self.structure, self.shape, self.labels = columns, structure, shape, labels
        self.count = math.prod(shape)

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the leaves of these data sets, each with a leading axis."""
        index = np.unravel_index(rows, self.shape)
        return [for_jax(column.name, column.read(index)) for column in self.columns]

    def entries(self, rows: np.ndarray) -> list[Any]:
        """Return these data sets as the user knows them."""
        columns = jax.device_get(self.read(rows))
        return [self.structure.unflatten(leaves) for leaves in zip(*columns, strict=True)]

    def contents(self) -> Iterator[bytes]:
        """Yield all that tells these data from others."""
        first = self.read(np.arange(1))
        yield repr(
            [self.shape, str(self.structure), [(a.shape, str(a.dtype)) for a in first]]
        ).encode()
        length = max(1, BLOCK // max(1, sum(leaf.size for leaf in first)))
        for start in range(0, self.count, length):
            yield from (
                a.tobytes() for a in self.read(np.arange(start, min(start + length, self.count)))
            )

    def functions(self, functions: Functions) -> Functions:
        """Adapt the user's functions to the form in which ``read`` gives a data set."""
        return functions

    def wanted(self, where: Any) -> np.ndarray:
        """Return the numbers of the data sets that ``where`` marks."""
        if where is None:
            return np.arange(self.count)
        if self.labels is not None:
            where = _in_order_of(self.labels, where)
        where = np.asarray(where)
        if where.dtype != bool:
            raise TypeError(
                f"`where` must hold True or False for each data set, not {where.dtype}."
            )
        if where.shape != self.shape:
            raise ValueError(
                f"`where` has shape {where.shape}, but the batch dimensions have shape "
                f"{self.shape}."
            )
        return np.flatnonzero(where)


def for_jax(name: str, array: np.ndarray) -> np.ndarray:
    """Return an array in this machine's byte order, having checked that JAX can hold it."""
    if isinstance(array, jax.Array):
        return array
    array = np.asarray(array, array.dtype.newbyteorder("="))
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8 and array.size and not x64_is_on():
        limits = np.iinfo(np.int32 if array.dtype.kind == "i" else np.uint32)
        if array.min() < limits.min or array.max() > limits.max:
            raise ValueError(
                f"`{name}` holds whole numbers that 32 bits cannot. Turn on `jax_enable_x64`, or "
                "subtract an offset first."
            )
    return array


def is_instance(thing: Any, package: str, *classes: str) -> bool:
    """Test for a class of a package that need not be installed."""
    module = sys.modules.get(package)
    return module is not None and any(isinstance(thing, getattr(module, n)) for n in classes)


def data_of(datasets: Any, core_dims: Any) -> Data:
    """Check arrays, or xarray's objects, and find their batch dimensions."""
    if is_instance(datasets, "xarray", "Dataset"):
        core_dims = list(datasets.dims)[1:] if core_dims is None else core_dims
        coords = {n: c for n, c in datasets.coords.items() if c.dtype.kind in "biufc"}
        datasets = {str(name): array for name, array in (coords | dict(datasets.data_vars)).items()}
    paths, structure = jax.tree.flatten_with_path(datasets, is_leaf=_is_list_of_numbers)
    leaves = {f"datasets{jax.tree_util.keystr(path)}": _checked(path, leaf) for path, leaf in paths}
    if not leaves:
        raise ValueError("`datasets` holds no array. Give one with a row for each data set.")
    widest = max(leaves.values(), key=lambda leaf: leaf.ndim)
    is_count = isinstance(core_dims, int | np.integer)
    if is_count and whole_number("core_dims", core_dims, 0) >= widest.ndim:
        raise ValueError(
            f"`core_dims` = {core_dims} leaves no batch dimension of data with shape "
            f"{widest.shape}."
        )
    labelled = [is_instance(leaf, "xarray", "DataArray") for leaf in leaves.values()]
    if core_dims is not None and all(labelled):
        names = widest.dims[widest.ndim - core_dims :] if is_count else core_dims
        return _by_name(leaves, structure, names)
    if core_dims is not None and not is_count:
        raise TypeError(
            f"`core_dims` = {core_dims!r} names dimensions, which needs xarray's "
            "DataArray for every "
            "array of `datasets`. For plain arrays, give the number of trailing axes."
        )
    if core_dims is None and any(labelled) and widest.ndim > 2:
        raise ValueError(
            f"`datasets` has the shape {widest.shape}. Name the dimensions that make up one data "
            "set in `core_dims`, which `ocfpa_run` takes."
        )
    batch_shape = widest.shape[: widest.ndim - core_dims] if is_count else None
    return _by_position(leaves, structure, batch_shape)


def _checked(path: Any, leaf: Any) -> Any:
    name = f"datasets{jax.tree_util.keystr(path)}"
    refuse_masked(name, leaf)
    is_lazy = hasattr(leaf, "chunks") and hasattr(leaf, "ndim")  # as in dask, HDF5 and Zarr
    array = leaf if is_lazy or is_traced(leaf) or _stays_on_device(leaf) else np.asarray(leaf)
    if array.dtype.kind not in "biufc" and is_instance(leaf, "pandas", "DataFrame"):
        raise ValueError(
            f"`{name}` is a table with columns that are not numbers. For a run on each group of "
            "rows, pass `table.groupby(column)`. For a run on each row, select the numeric columns."
        )
    if array.dtype.kind not in "biufc" or not (array.ndim or is_lazy) or not array.size:
        raise ValueError(
            f"`{name}` must be an array of numbers with a row for each data set, not "
            f"{leaf!r:.60}. What all of them share belongs in `args`."
        )
    return leaf if is_instance(leaf, "pandas", "DataFrame", "Series") else array


def _stays_on_device(leaf: Any) -> bool:
    """An array is collected on the host if it, or the computation, spans several devices."""
    has_one = isinstance(leaf, jax.Array) and len(leaf.devices()) == 1
    return has_one and isinstance(leaf.dtype, np.dtype) and jax.sharding.get_abstract_mesh().empty


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) is list and all(np.isscalar(n) or _is_list_of_numbers(n) for n in node)


def _by_position(leaves: dict[str, Any], structure: Any, shape: tuple[int, ...] | None) -> Data:
    first, leader = next(iter(leaves.items()))
    for name, leaf in leaves.items():
        if shape is None and leaf.shape[:1] != leader.shape[:1]:
            raise ValueError(
                f"`{name}` has {len(leaf)} rows, but `{first}` has {len(leader)}. Give each a row "
                "for every data set. What all of them share belongs in `args`."
            )
        if shape is not None and leaf.shape[: len(shape)] != shape:
            raise ValueError(
                f"`{name}` has shape {leaf.shape}, which does not begin with the batch dimensions "
                f"{shape}. What all data sets share belongs in `args`."
            )
    shape, labels = shape or leader.shape[:1], None
    if is_instance(leader, "xarray", "DataArray"):
        labels = _labels([leader], leader.dims[: len(shape)], shape)
    elif is_instance(leader, "pandas", "DataFrame", "Series") and len(shape) == 1:
        labels = labels_of_index(leader.index)
    columns = []
    for name, leaf in leaves.items():
        array = np.asarray(leaf) if hasattr(leaf, "iloc") else getattr(leaf, "variable", leaf)
        columns.append(Column(name, array, tuple(range(len(shape)))))
    return Data(columns, structure, shape, labels)


def _by_name(leaves: dict[str, Any], structure: Any, core_dims: Any) -> Data:
    core: list[Hashable] = [core_dims] if isinstance(core_dims, str) else list(core_dims)
    try:
        arrays = sys.modules["xarray"].align(*leaves.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"The arrays of `datasets` must have the same coordinates. {error}"
        ) from None
    widest_first = sorted(arrays, key=lambda array: -array.ndim)
    sizes = {dim: size for array in widest_first for dim, size in array.sizes.items()}
    if unknown := [dim for dim in core if dim not in sizes]:
        raise ValueError(
            f"`core_dims` names {unknown[0]!r}, but the data have the dimensions {list(sizes)}."
        )
    if not (batch := tuple(dim for dim in sizes if dim not in core)):
        raise ValueError(f"`core_dims` = {core} leaves no batch dimension.")
    columns = []
    for name, array in zip(leaves, arrays, strict=True):
        variable = array.variable.transpose(*(dim for dim in (*batch, *core) if dim in array.dims))
        axes = tuple(axis for axis, dim in enumerate(batch) if dim in array.dims)
        columns.append(Column(name, variable, axes))
    shape = tuple(sizes[dim] for dim in batch)
    return Data(columns, structure, shape, _labels(arrays, batch, shape))


def _labels(arrays: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> Labels:
    found = (item for array in arrays for item in array.coords.items())
    coords = {name: (c.dims, c.values) for name, c in found if set(c.dims) <= set(dims)}
    return Labels(dims, shape, coords)


def labels_of_index(index: Any) -> Labels:
    if index.nlevels == 1:
        dim = "run" if index.name is None else index.name
        return Labels((dim,), index.shape, {dim: ((dim,), index.to_numpy())}, index)
    names = [f"level_{i}" if name is None else name for i, name in enumerate(index.names)]
    levels = [index.get_level_values(i).to_numpy() for i in range(index.nlevels)]
    coords = {name: (("run",), level) for name, level in zip(names, levels, strict=True)}
    return Labels(("run",), index.shape, coords, index)


def _in_order_of(labels: Labels, where: Any) -> Any:
    """Arrange a labelled mask like the data: its dimensions by name, its entries by coordinate."""
    try:
        if is_instance(where, "pandas", "Series") and labels.index is not None:
            return where.loc[labels.index]
        if not is_instance(where, "xarray", "DataArray"):
            return where
        if unknown := [dim for dim in where.dims if dim not in labels.dims]:
            raise ValueError(
                f"`where` has the dimension {unknown[0]!r}, but the batch dimensions are "
                f"{list(labels.dims)}."
            )
        for dim in where.dims:
            both_have_labels = dim in where.indexes and dim in labels.coords
            if both_have_labels and not np.array_equal(where[dim], labels.coords[dim][1]):
                where = where.sel({dim: labels.coords[dim][1]})
    except KeyError as error:
        raise ValueError(f"`where` lacks labels that the data have. {error}") from None
    missing = {d: n for d, n in zip(labels.dims, labels.shape, strict=True) if d not in where.dims}
    return where.expand_dims(missing).transpose(*labels.dims)
