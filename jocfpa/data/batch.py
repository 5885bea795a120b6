"""The data sets of a batch, read in chunks."""

import math
import sys
import zlib
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jocfpa.checks import is_instance, is_traced
from jocfpa.data.labelled import BY_POSITION, labelled
from jocfpa.inputs.integers import refuse_too_large
from jocfpa.inputs.tracing import in_native_order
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
            return np.broadcast_to(values, (len(index[0]), *values.shape))
        if isinstance(values, jax.Array) and not is_traced(values):
            with jax.default_device(*values.devices()):  # or JAX may move all of the array
                return _gather(values, own)
        return values[*own]


@jax.jit
def _gather(values: jax.Array, index: list[jax.Array]) -> jax.Array:
    return values[*index]


class Data:
    """Data sets, numbered in the order of their batch dimensions."""

    def __init__(self, columns: list[Column], structure: Any, labels: Labels) -> None:
        self.columns, self.structure, self.labels = columns, structure, labels
        self.shape, self.count = labels.shape, math.prod(labels.shape)
        self.set_aside: Collection[Any] = ()  # names that an entry lacks until they are asked for
        self.used: Collection[int] = ()  # the columns that JAX computes with

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the leaves of these data sets, each with a leading axis."""
        index = np.unravel_index(rows, self.shape)
        leaves = [in_native_order(column.read(index)) for column in self.columns]
        for place in self.used:
            refuse_too_large(self.columns[place].name, leaves[place])
        return leaves

    def entries(self, rows: np.ndarray) -> list[Any]:
        """Return these data sets as the user knows them."""
        columns = jax.device_get(self.read(rows))
        return [self.structure.unflatten(leaves) for leaves in zip(*columns, strict=True)]

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Cut a list of data sets into pieces that fit in memory."""
        length = max(1, BLOCK // max(1, sum(leaf.size for leaf in self.read(np.arange(1)))))
        return [rows[start : start + length] for start in range(0, len(rows), length)]

    def contents(self) -> Iterator[bytes]:
        """Yield all that tells these data from others."""
        types = [(leaf.shape, str(leaf.dtype)) for leaf in self.read(np.arange(1))]
        yield repr([self.shape, str(self.structure), types]).encode()
        for rows in self.blocks(np.arange(self.count)):
            yield from (leaf.tobytes() for leaf in self.read(rows))

    def identities(self) -> np.ndarray:
        """Give each data set a number that depends on its own labels alone, for its key."""
        hashed, total = sys.modules["pandas"].util.hash_pandas_object, np.zeros((), np.uint64)
        for dim in self.labels.dims:
            index = self.labels.along(dim)
            own = np.arange(len(index)) if not index.is_unique else index
            is_whole = isinstance(own.dtype, np.dtype) and own.dtype.kind in "iu"
            own = np.asarray(own if is_whole else hashed(index.to_frame(), index=False)).astype(
                np.uint64
            )
            weight = zlib.crc32(str(dim).encode()) | 1 if len(self.shape) > 1 else 1
            total = np.add.outer(total, own * np.uint64(weight))
        return total.ravel()

    def wanted(self, where: Any, may_have_more: bool = True) -> np.ndarray:
        """Return the numbers of the data sets that ``where`` marks."""
        if where is None:
            return np.arange(self.count)
        dims = self.labels.dims
        if is_instance(where, "pandas", "Series") and set(where.index.names) == set(dims):
            where = where.to_xarray() if len(dims) > 1 else where
        mask = labelled("where", where)
        is_named = hasattr(where, "dims") and self.labels.is_given
        if is_named and (unknown := [dim for dim in mask.dims if dim not in dims]):
            raise ValueError(
                f"`where` has the dimension {unknown[0]!r}, but the batch dimensions are "
                f"{list(dims)}."
            )
        is_named = self.labels.is_given and all(dim in dims for dim in mask.dims)
        mask = mask.named_after(dims, dims if is_named else ()).transposed(list(dims))
        for dim, own in zip(mask.dims, mask.indexes, strict=True):
            if own is not None and dim not in self.labels.indexes and _is_shuffled_count(own):
                raise ValueError(
                    "`where` has row numbers that are out of order, and the data have no labels. "
                    f"To match by these numbers, sort it. {BY_POSITION}"
                )
        marks = np.asarray(mask.in_order_of(self.labels, may_have_more).values)
        if marks.dtype != bool:
            raise TypeError(
                f"`where` must hold True or False, and no gaps, but holds {marks.dtype}."
            )
        sizes = dict(zip(dims, self.shape, strict=True))
        if marks.shape != (tuple(map(sizes.get, mask.dims)) if is_named else self.shape):
            raise ValueError(
                f"`where` has shape {marks.shape}, but the batch dimensions have shape "
                f"{self.shape}."
            )
        marks = marks.reshape([size if dim in mask.dims else 1 for dim, size in sizes.items()])
        return np.flatnonzero(np.broadcast_to(marks, self.shape))


def _is_shuffled_count(index: Any) -> bool:
    is_count = index.dtype.kind in "iu" and index.is_unique and index.isin(range(len(index))).all()
    return is_count and not index.is_monotonic_increasing
