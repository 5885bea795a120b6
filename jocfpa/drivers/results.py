"""The results of all rows of a batch, in NumPy arrays that fill up as the runs go on."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jocfpa.drivers.runs import Rows
from jocfpa.result import Fit, Result
from jocfpa.status import Status

COPIED = 2**22  # bytes; a callback gets a read-only view of a larger table


class Table:
    def __init__(self, like: Result, rows: Rows) -> None:
        """``like`` gives the shapes of some results, along a leading axis."""
        count = int(np.prod(rows.shape))
        self.rows, self.results = rows, jax.tree.map(lambda leaf: _blank(leaf, count), like)
        self.results.status[:] = Status.SKIPPED
        self.results.status[rows.positions(np.arange(rows.count))] = Status.PAUSED
        self.size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.results))

    def put(self, rows: np.ndarray, results: Result, which: Any = slice(None)) -> None:
        positions = self.rows.positions(rows)
        for column, new in zip(*map(jax.tree.leaves, (self.results, results)), strict=True):
            column[positions] = new[which]

    def get(self, rows: np.ndarray) -> Result:
        positions = self.rows.positions(rows)
        return jax.tree.map(lambda column: column[positions], self.results)

    def outcome(self, reason: Status, final: bool) -> Result:
        """Return the results in the batch's shape, with this status for the unfinished ones."""
        shape, has_data = self.rows.shape, self.rows.data is not None

        def shaped(column: np.ndarray) -> np.ndarray:
            column = column.reshape(shape + column.shape[1:])
            if not has_data or (not final and self.size <= COPIED):
                return column.copy()
            column.flags.writeable = final
            return column

        result = dataclasses.replace(
            jax.tree.map(shaped, self.results), labels=self.rows.labels if has_data else None
        )
        if reason != Status.PAUSED:
            status: Any = np.where(result.status == Status.PAUSED, np.int32(reason), result.status)
            result = dataclasses.replace(result, status=status)
        if not has_data:
            return jax.device_put(result)
        if isinstance(result, Fit):
            lead, size = len(shape), self.rows.task.solver.signature.size
            repeated = jax.tree.map(
                lambda x: np.broadcast_to(np.expand_dims(x, lead), (*shape, size, *x.shape[lead:])),
                result.x,
            )
            result = dataclasses.replace(result, population=repeated)
        return result


def without_state(result: Result) -> Result:
    """Drop what a run over data sets does not keep. A fit's population only repeats its answer."""
    population = None if isinstance(result, Fit) else result.population
    return dataclasses.replace(result, state=None, population=population)


def _blank(like: Any, count: int) -> np.ndarray:
    return np.full((count, *like.shape[1:]), np.nan if like.dtype.kind == "f" else 0, like.dtype)
