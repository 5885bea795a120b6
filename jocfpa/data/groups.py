"""The groups of a pandas table as data sets.

All runs of a batch need arrays of one shape. So a group is padded with copies of its last row, and
its residuals are 0 there, which keeps them out of the sum and of the degrees of freedom.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import as_floats
from jocfpa.data.arrays import Data, for_jax, labels_of_index
from jocfpa.inputs.objective import Functions, expected_and_observed
from jocfpa.tables import flat


def is_grouped(datasets: Any) -> bool:
    return hasattr(datasets, "ngroup") and type(datasets).__module__.startswith("pandas")


class Groups(Data):
    """``read`` gives a group as a pair: the dict of its padded columns, and its length."""

    def __init__(self, grouped: Any) -> None:
        sizes = grouped.size()
        if sizes.ndim > 1:  # as_index=False
            sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
        index = sizes.index[sizes.to_numpy() > 0]
        numbers = grouped.ngroup().to_numpy(float, na_value=np.nan)
        table = grouped.head(len(numbers))
        table = table if table.ndim > 1 else table.to_frame()
        numeric = [(name, column) for name, column in table.items() if column.dtype.kind in "biufc"]
        self.table = {name: _numbers(column) for name, column in numeric}
        if not self.table or not len(index):
            raise ValueError("The groups of `datasets` have no rows, or no numeric column.")
        self.group = np.unique(numbers[numbers >= 0], return_inverse=True)[1]
        structure = jax.tree.structure((dict.fromkeys(self.table, 0), 0))
        super().__init__([], structure, index.shape, labels_of_index(index))
        self.keep(np.ones(len(self.group), bool))

    def keep(self, rows: np.ndarray) -> None:
        """Use only these rows of the table."""
        self.order = np.flatnonzero(rows)[np.argsort(self.group[rows], kind="stable")]
        self.lengths = np.bincount(self.group[rows], minlength=self.count).astype(np.int32)
        self.starts = np.cumsum(self.lengths) - self.lengths

    def drop_missing(self, residuals: Callable[[Any], Any]) -> None:
        """Leave out the rows that lack a value in a column which a function of a group uses.

        It uses a column if its answer changes when that column is all NaN.
        """
        gaps = {name: np.isnan(a) for name, a in self.table.items() if np.isnan(a).any()}
        if not gaps:
            return
        longest = self.read(self.lengths.argmax()[None])
        entry, _ = self.structure.unflatten([leaf[0] for leaf in longest])
        entry |= {name: np.nan_to_num(entry[name], nan=1.0) for name in gaps}

        def answer(entry: Any) -> np.ndarray:
            with np.errstate(all="ignore"):
                return flat(residuals(entry))

        usual, complete = answer(entry), np.ones(len(self.group), bool)
        for name, missing in gaps.items():
            without = answer(entry | {name: entry[name] * np.nan})
            if not np.array_equal(without, usual, equal_nan=True):
                complete &= ~missing
        if complete.any():
            self.keep(complete)

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        lengths = self.lengths[rows]
        offsets = np.minimum(np.arange(self.lengths.max())[None], lengths[:, None] - 1)
        places = self.order[(self.starts[rows, None] + offsets).clip(0, len(self.order) - 1)]
        columns = {
            name: for_jax(f"datasets[{name!r}]", a[places]) for name, a in self.table.items()
        }
        return jax.tree.leaves((columns, lengths))

    def entries(self, rows: np.ndarray) -> list[Any]:
        padded = super().entries(rows)
        return [{n: a[: max(length, 1)] for n, a in entry.items()} for entry, length in padded]

    def contents(self) -> Iterator[bytes]:
        yield repr(list(self.table)).encode()
        yield from (array.tobytes() for array in (self.group, *self.table.values()))

    def functions(self, functions: Functions) -> Functions:
        adapted: dict[str, Any] = {
            name: jax.tree_util.Partial(_without_length, function)
            for name, function in functions.by_name().items()
            if callable(function)
        }
        if functions.returns == "residuals" and "fun" in adapted:
            adapted["fun"] = jax.tree_util.Partial(_masked, functions.fun, functions.loss)
        elif np.ptp(self.lengths):
            raise ValueError(
                "The groups of `datasets` differ in length, and only a fit can leave the padding "
                "out. Pass `fit=True`, with a function that returns a residual for each row."
            )
        return functions._replace(**adapted)


def _numbers(column: Any) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(float, na_value=np.nan)


def _without_length(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    return function(x, *(a[0] if _is_group(a) and i < 2 else a for i, a in enumerate(args)))


def _is_group(argument: Any) -> bool:
    """A noisy objective has its key before the group."""
    return type(argument) is tuple and len(argument) == 2 and isinstance(argument[0], dict)


def _masked(function: Callable[..., Any], loss: str, x: Any, group: Any, *args: Any) -> Any:
    entry, length = group
    rows = len(next(iter(entry.values())))

    def mask(leaf: Any) -> Array:
        leaf = as_floats(jnp.asarray(leaf))
        if leaf.shape[:1] != (rows,):
            raise ValueError(
                f"`residuals` returned the shape {leaf.shape} for a group of {rows} rows. With "
                "groups, each array that it returns must have one entry for each row."
            )
        real = (jnp.arange(rows, dtype=length.dtype) < length).reshape(rows, *[1] * (leaf.ndim - 1))
        padding = jnp.where(length > 0, 0.0, jnp.nan)  # a group without rows has no fit
        # A fit does not count a residual that is always 0. A real row counts even so.
        nudge = jnp.where(leaf == 0, float(jnp.finfo(leaf.dtype).tiny) ** 0.4, 0).astype(leaf.dtype)
        return jnp.where(real, leaf + nudge, padding)

    answer = function(x, entry, *args)
    return jax.tree.map(mask, expected_and_observed(answer) if loss == "poisson" else answer)
