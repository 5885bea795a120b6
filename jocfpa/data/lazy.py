"""Reading an array that lies on a disk, or is computed on demand, without repeating work."""

import itertools
import math
from typing import Any

import numpy as np

LEAST_BYTES = 2**23  # in a piece, so that the cost of asking for one does not matter
MOST_BYTES = 2**29  # in a piece, unless one slice is larger


class Pieces:
    """Reads whole blocks along the first axis, as dask, HDF5 and Zarr do, and keeps the last."""

    def __init__(self, values: Any) -> None:
        self.values, self.shape = values, values.shape
        length = values.shape[0]
        chunks: Any = values.chunks[0] if values.chunks else 1
        is_listed = isinstance(chunks, tuple)
        blocks = np.cumsum([0, *chunks[:-1]]) if is_listed else np.arange(0, length, chunks)
        each = math.prod(values.shape[1:]) * values.dtype.itemsize
        joined = blocks[np.unique(blocks * each // LEAST_BYTES, return_index=True)[1]]
        spans, most = itertools.pairwise([*joined, length]), max(1, MOST_BYTES // each)
        self.edges = np.concatenate([*(np.arange(*span, most) for span in spans), [length]])
        self.kept: dict[int, np.ndarray] = {}

    def __getitem__(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        """Take the entries that arrays of indices along the leading axes name."""
        pieces = np.searchsorted(self.edges, index[0], "right") - 1
        found = np.empty((len(pieces), *self.shape[len(index) :]), self.values.dtype)
        for piece in np.unique(pieces).tolist():
            start, end = self.edges[piece : piece + 2].tolist()
            if piece not in self.kept:
                self.kept.clear()
                self.kept[piece] = np.asarray(self.values[start:end])
            first, *others = (along[pieces == piece] for along in index)
            found[pieces == piece] = self.kept[piece][first - start, *others]
        return found
