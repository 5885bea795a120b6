"""The groups of a pandas table as data sets."""

import collections
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import numpy as np

from jocfpa.checks import is_instance
from jocfpa.data.batch import Data
from jocfpa.data.labelled import as_numbers
from jocfpa.inputs.integers import is_too_large, refuse_too_large
from jocfpa.inputs.tracing import in_native_order
from jocfpa.tables import Labels

NUMBER = re.compile(r"\s*[-+<>]?[\d.,]+([eE][-+]?\d+)?\s*")  # as people type one
SAMPLED_CELLS = 100


def is_grouped(datasets: Any) -> bool:
    return hasattr(datasets, "ngroup") and type(datasets).__module__.startswith("pandas")


class Groups(Data):
    """``read`` gives a group as a pair: the dict of its columns, and its length.

    The columns are padded to the group's *width*, with copies of its last row.
    """

    def __init__(self, grouped: Any, asked_for: Collection[Any] = ()) -> None:
        """Columns of other types than numbers are converted only if they are ``asked_for``."""
        sizes = grouped.size()
        if sizes.ndim > 1:  # as_index=False
            sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
        index = sizes.index[sizes.to_numpy() > 0]
        whole, selected = grouped.obj, grouped.head(0)
        self.source = whole.to_frame() if whole.ndim == 1 else whole[selected.columns.unique()]
        numeric = {
            name: in_native_order(as_numbers(f"datasets[{name!r}]", column))
            for name, column in self.source.items()
            if column.dtype.kind in "biufc" or name in asked_for
        }
        self.table = _sortable(numeric)
        if not len(index):
            raise ValueError("`datasets` has no groups: no rows, or none with the name of a group.")
        dim = "run" if index.name is None else index.name
        structure = jax.tree.structure((type(self.table).fromkeys(self.table, 0), 0))
        super().__init__([], structure, Labels((dim,), index.shape, {dim: index}))
        self.set_aside = [name for name in self.source.columns if name not in self.table]
        numbers = grouped.ngroup().to_numpy(float, na_value=-1)
        self.group = np.full(len(numbers), -1)  # for a row whose key is missing
        self.group[numbers >= 0] = np.unique(numbers[numbers >= 0], return_inverse=True)[1]
        self.keep(self.group >= 0)

    def keep(self, rows: np.ndarray) -> None:
        """Use only these rows of the table."""
        self.order = np.flatnonzero(rows)[np.argsort(self.group[rows], kind="stable")]
        self.lengths = np.bincount(self.group[rows], minlength=self.count).astype(np.int32)
        self.starts = np.cumsum(self.lengths) - self.lengths
        # A group without rows borrows those of the longest, so that the functions can be called.
        self.starts[self.lengths == 0] = self.starts[self.lengths.argmax()]
        self.unpadded = np.where(self.lengths > 0, self.lengths, self.lengths.max())
        self.widths = self.unpadded.copy()

    def check(self, example: int, names_read: Callable[..., list[Any]], drops_gaps: bool) -> None:
        """Refuse what is wrong in the columns that the functions read, and leave out their gaps.

        ``names_read(entry, names)`` lists those of the names that the functions need in a group.
        """
        duplicates = {
            name: duplicate for name in self.table if (duplicate := self.duplicate_of(name))
        }
        flawed = [n for n, a in self.table.items() if is_too_large(a) or np.isnan(a).any()]
        # A function that asks with `get` or `in` would not notice that such a column is missing.
        with_text = [
            n for n, a in self.source.items() if n not in self.table and _is_mostly_numbers(a)
        ]
        entry, complete = self.without_gaps(example), np.ones(len(self.group), bool)
        suspects = [name for name in entry if name in (*flawed, *duplicates, *duplicates.values())]
        is_doubtful = suspects or with_text or (self.group < 0).any()
        read = names_read(entry, suspects) if is_doubtful else []
        stand_ins = {name: np.arange(1.0, self.unpadded[example] + 1) for name in with_text}
        if with_text and (missed := names_read(_sortable(entry | stand_ins), with_text)):
            raise KeyError(missed[0])  # as if the function had asked with brackets
        for name in read:
            refuse_too_large(f"datasets[{name!r}]", self.table[name])
            if name in duplicates and (duplicates[name] == name or duplicates[name] not in read):
                raise ValueError(
                    f"The table seems to have the column {name!r} twice, with different values. "
                    f"The second is named {duplicates[name]!r}. Drop or rename one of the two."
                )
            complete &= ~np.isnan(self.table[name])
        self.check_names(complete)
        if drops_gaps and (complete := complete & (self.group >= 0)).any():
            self.keep(complete)
        elif drops_gaps:
            self.lengths[:] = 0

    def without_gaps(self, group: int) -> dict[Any, Any]:
        """Return a group to try a function on, which may refuse NaN or repeated times."""
        (entry,) = self.entries(np.array([group]))
        return jax.tree.map(_interpolated, entry)

    def duplicate_of(self, name: Any) -> Any:
        """Name a different column with this heading, to which ``read_csv`` may have added ".1"."""
        names = self.source.columns.tolist()
        places = [i for i, other in enumerate(names) if other in (name, f"{name}.1")]
        columns = (self.source.iloc[:, place] for place in places)
        if len(places) == 1 or all(a.equals(b) for a, b in itertools.pairwise(columns)):
            return None
        return name if names.count(name) > 1 else f"{name}.1"

    def check_names(self, complete: np.ndarray) -> None:
        """Refuse measurements that belong to no group, which pandas would leave out."""
        (index,) = self.labels.indexes.values()
        blank = [i for i, key in enumerate(index) if isinstance(key, str) and not key.strip()]
        if (lost := complete & np.isin(self.group, [-1, *blank])).any():
            raise ValueError(
                f"{lost.sum()} rows have values but no name of a group in {list(index.names)}, "
                f"from row {self.source.index[lost].tolist()[0]!r} on. If the name stands only in "
                'a group\'s first row, fill it down with `ffill()`. If a group is named "NA", '
                "read the file with `keep_default_na=False`. Otherwise drop those rows."
            )

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        offsets = np.minimum(
            np.arange(self.widths[rows].max())[None], self.unpadded[rows, None] - 1
        )
        places = self.order[self.starts[rows, None] + offsets]
        return [*(values[places] for values in jax.tree.leaves(self.table)), self.lengths[rows]]

    def entries(self, rows: np.ndarray) -> list[Any]:
        places = (self.order[self.starts[row] :][: self.unpadded[row]] for row in rows)
        return [type(self.table)((n, a[own]) for n, a in self.table.items()) for own in places]

    def contents(self) -> Iterator[bytes]:
        named, types = self.group >= 0, dict(self.source.dtypes.items())
        yield repr(list(self.table)).encode()
        yield self.group[named].tobytes()
        for name, values in self.table.items():  # a checkpoint knows nullable numbers as floats
            is_plain = isinstance(types[name], np.dtype)
            yield values[named].astype(values.dtype if is_plain else float).tobytes()

    def wanted(self, where: Any, may_have_more: bool = True) -> np.ndarray:
        """A mask over the table's rows may happen to hold every group's key among its labels."""
        if not is_instance(where, "pandas", "Series"):
            return super().wanted(where, may_have_more=False)
        (index,), own = self.labels.indexes.values(), where.index
        has_keys = set(own.names) == set(index.names) != {None} and own.is_unique
        if len(own) > len(index) and not has_keys:
            raise ValueError(
                f"`where` has {len(own)} entries for {len(index)} groups. It marks whole groups. "
                "To leave out rows, select them before `groupby`."
            )
        return super().wanted(where, has_keys)


def _sortable(columns: dict[Any, Any]) -> dict[Any, Any]:
    """JAX sorts the keys of a plain dict, which it cannot do with names of several types."""
    is_mixed = len({isinstance(name, str) for name in columns}) > 1
    return collections.OrderedDict(columns) if is_mixed else columns


def _is_mostly_numbers(column: Any) -> bool:
    cells = column.dropna()
    cells = cells.iloc[:: 1 + len(cells) // SAMPLED_CELLS].tolist()
    return 2 * sum(bool(NUMBER.fullmatch(str(cell))) for cell in cells) > len(cells)


def _interpolated(column: np.ndarray) -> np.ndarray:
    places, known = np.arange(len(column)), ~np.isnan(column)
    if known.all() or not known.any():
        return np.nan_to_num(column, nan=1.0)
    return np.interp(places, places[known], column[known]).astype(column.dtype)
