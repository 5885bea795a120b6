"""Arrays, pandas objects and xarray objects in one form, and matching them by label."""

import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jocfpa.checks import is_instance, is_traced, refuse_masked, refuse_times
from jocfpa.tables import Labels

BY_POSITION = "To match by position, pass `.to_numpy()`."
SHARED_IN_ARGS = "What all data sets share belongs in `args`."


class Labelled(NamedTuple):
    """An array with what is known of its axes. Its values may lie on a disk or a device."""

    name: str
    values: Any
    dims: tuple[Hashable, ...]  # the name of each axis, or None
    indexes: tuple[Any, ...]  # a pandas Index for each axis, or None

    def transposed(self, order: list[Hashable]) -> "Labelled":
        """Sort the axes by this list of names. Those that it lacks come last."""
        ranks = [order.index(dim) if dim in order else len(order) for dim in self.dims]
        axes = np.argsort(ranks, kind="stable").tolist()
        if axes == sorted(axes):
            return self
        dims, indexes = (tuple(own[axis] for axis in axes) for own in (self.dims, self.indexes))
        is_variable = is_instance(self.values, "xarray", "Variable")
        return Labelled(
            self.name, self.values.transpose(*dims if is_variable else axes), dims, indexes
        )

    def named_after(self, batch: tuple[Hashable, ...], known: Any) -> "Labelled":
        """Unless all axes have ``known`` names, take the leading ones for the batch dimensions."""
        if all(dim in known for dim in self.dims):
            return self
        return self._replace(dims=(*batch, *[None] * len(self.dims))[: len(self.dims)])

    def in_order_of(self, labels: Labels, may_have_more: bool = False) -> "Labelled":
        """Put the entries along each batch dimension in the order of the labels."""
        values = self.values
        for axis, (dim, own) in enumerate(zip(self.dims, self.indexes, strict=True)):
            order = labels.indexes.get(dim)
            if own is None or order is None:
                continue
            if own.nlevels > 1 and None not in own.names and set(own.names) == set(order.names):
                own = own.reorder_levels(order.names)
            if own.equals(order):
                continue
            if not own.is_unique:
                fault = f"has the label {own[own.duplicated()][0]!r} more than once"
            elif ((places := own.get_indexer(order)) < 0).any():
                fault = f"lacks the label {order[places < 0].tolist()[0]!r}, which the data have"
            elif len(np.unique(places)) < len(own) and not may_have_more:
                fault = f"has the label {own.delete(places).tolist()[0]!r}, which the data lack"
            else:
                values = values[(*[slice(None)] * axis, places)]
                continue
            raise ValueError(f"`{self.name}` {fault}. {BY_POSITION}")
        return self if values is self.values else self._replace(values=values)


def labelled(name: str, leaf: Any) -> Labelled:
    refuse_masked(name, leaf)
    if is_instance(leaf, "xarray", "DataArray"):
        values = leaf.variable
        if not holds_numbers(leaf):
            column = sys.modules["pandas"].Series(leaf.to_numpy().ravel())
            values = values.copy(data=as_numbers(name, column).reshape(leaf.shape))
        return Labelled(name, values, leaf.dims, tuple(map(leaf.indexes.get, leaf.dims)))
    if is_instance(leaf, "pandas", "DataFrame", "Series"):
        values = as_numbers(name, leaf) if leaf.ndim == 1 else _table_as_numbers(name, leaf)
        return Labelled(name, values, tuple(axis.name for axis in leaf.axes), tuple(leaf.axes))
    is_lazy = hasattr(leaf, "chunks") and hasattr(leaf, "ndim")  # as in dask, HDF5 and Zarr
    if hasattr(type(leaf), "groups"):
        raise TypeError(f"`{name}` is grouped. Only a pandas `groupby` can be `datasets`, alone.")
    values = leaf if is_lazy or is_traced(leaf) or _stays_on_device(leaf) else np.asarray(leaf)
    refuse_times(name, values.dtype)
    if not holds_numbers(values) or not values.ndim:
        raise ValueError(
            f"`{name}` must be an array of numbers with a row for each data set, not "
            f"{leaf!r:.60}. {SHARED_IN_ARGS}"
        )
    return Labelled(name, values, (None,) * values.ndim, (None,) * values.ndim)


def holds_numbers(array: Any) -> bool:
    """Tell whether an array is of one of NumPy's own types of number."""
    return isinstance(array.dtype, np.dtype) and array.dtype.kind in "biufc"


def as_numbers(name: str, column: Any) -> np.ndarray:
    """Convert a pandas Series, of any type that can hold numbers. A missing value becomes NaN."""
    if holds_numbers(column):
        return column.to_numpy()
    refuse_times(name, column.dtype)
    if column.dtype.kind in "biuf":  # nullable, sparse or Arrow
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else np.asarray(column)
    cells = column.astype(object).where(column.notna(), np.nan)
    numbers = sys.modules["pandas"].to_numeric(cells, errors="coerce")
    unread = cells[numbers.isna().to_numpy()].dropna()
    if len(unread := unread[unread.map(str).astype(str).str.strip().to_numpy() != ""]):
        has_comma = "," in str(cell := unread.iloc[0])
        cure = 'Read the file with `decimal=","` or `thousands=","`.' if has_comma else ""
        raise ValueError(
            f"`{name}` holds {cell!r} in row {unread.index.tolist()[0]!r}, which is not a number. "
            + (cure or "Correct such cells, or make them NaN with `pandas.to_numeric`.")
        )
    return numbers.to_numpy() if holds_numbers(numbers) else numbers.to_numpy(float)


def _table_as_numbers(name: str, table: Any) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) for dtype in table.dtypes) and holds_numbers(
        values := table.to_numpy()
    ):
        return values
    try:
        return np.column_stack([as_numbers(f"{name}[{n!r}]", own) for n, own in table.items()])
    except ValueError as error:
        raise ValueError(
            f"{error} For a run on each row, select the numeric columns. For a run on each group "
            "of rows, pass `table.groupby(column)`."
        ) from None


def _stays_on_device(leaf: Any) -> bool:
    """An array is collected on the host if it, or the computation, spans several devices."""
    has_one = isinstance(leaf, jax.Array) and len(leaf.devices()) == 1
    return has_one and isinstance(leaf.dtype, np.dtype) and jax.sharding.get_abstract_mesh().empty
