"""The results of all runs of a batch, in NumPy arrays that fill up as the runs go on."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jocfpa.drivers.runs import Runs
from jocfpa.result import Fit, Result
from jocfpa.status import Status

COPIED = 2**22  # bytes; a callback gets a read-only view of larger results


class Results:
    def __init__(self, like: Result, runs: Runs) -> None:
        """``like`` gives the shapes of some results, along a leading axis."""
        count = int(np.prod(runs.shape))
        self.runs, self.arrays = runs, jax.tree.map(lambda leaf: _blank(leaf, count), like)
        self.arrays.status[:] = Status.SKIPPED
        self.arrays.status[runs.positions(np.arange(runs.count))] = Status.PAUSED
        self.size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.arrays))

    def put(self, numbers: np.ndarray, results: Result, which: Any = slice(None)) -> None:
        positions = self.runs.positions(numbers)
        for column, new in zip(*map(jax.tree.leaves, (self.arrays, results)), strict=True):
            if column is not self.arrays.status:
                column[positions] = new[which]
        # Last, so that Ctrl-C never leaves a run marked as ended whose result is half written.
        self.arrays.status[positions] = results.status[which]

    def ended(self) -> np.ndarray:
        """Mark the runs that have ended."""
        return self.arrays.status[self.runs.positions(np.arange(self.runs.count))] != Status.PAUSED

    def get(self, numbers: np.ndarray) -> Result:
        positions = self.runs.positions(numbers)
        return jax.tree.map(lambda column: column[positions], self.arrays)

    def outcome(self, reason: Status, final: bool) -> Result:
        """Return the results in the batch's shape, with this status for the unfinished ones."""
        shape, has_data = self.runs.shape, self.runs.data is not None

        def shaped(column: np.ndarray) -> np.ndarray:
            column = column.reshape(shape + column.shape[1:])
            if not has_data or (not final and self.size <= COPIED):
                return column.copy()
            column.flags.writeable = final
            return column

        result = dataclasses.replace(jax.tree.map(shaped, self.arrays), labels=self.runs.labels)
        if reason != Status.PAUSED:
            status: Any = np.where(result.status == Status.PAUSED, np.int32(reason), result.status)
            result = dataclasses.replace(result, status=status)
        if not has_data:
            return jax.device_put(result)
        result = dataclasses.replace(result, maximized=bool(self.runs.task.problem.sign < 0))
        if isinstance(result, Fit):
            lead, size = len(shape), self.runs.task.solver.signature.size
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
