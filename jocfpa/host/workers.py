"""Evaluating a Python function on a batch: in turn, vectorized, or by workers."""

import contextlib
import dataclasses
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from jocfpa.checks import whole_number
from jocfpa.host.scipy_constraints import Floats

WINDOWS_WORKERS = 61  # the most that `ProcessPoolExecutor` takes there


@dataclasses.dataclass(frozen=True)
class Call:
    """A function with its arguments, which can be sent to another process."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    x64: bool  # the user's setting, which a new process would not have

    def __call__(self, x: Floats) -> Any:
        with jax.enable_x64(self.x64):
            return np.asarray(self.fun(x.copy(), *self.args))


def worker_count(workers: Any) -> int | None:
    """Return how many there are, or None for a map-like callable."""
    if callable(workers):
        return None
    count = os.cpu_count() or 1 if workers == -1 else whole_number("workers", workers, 1)
    return min(count, WINDOWS_WORKERS) if sys.platform == "win32" else count


@contextlib.contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    # A plain fork would copy JAX's threads in the middle of their work.
    start = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    with ProcessPoolExecutor(worker_count(workers), multiprocessing.get_context(start)) as pool:
        yield pool.map


def evaluate(call: Call, points: Floats, spread: Callable[..., Any], vectorized: bool) -> Floats:
    if not len(points):
        return np.zeros(0)
    if vectorized:
        values = [call(points.T)]
    else:  # Dask's `Client.map` returns futures
        values = [v.result() if hasattr(v, "result") else v for v in spread(call, list(points))]
    flat = np.concatenate([np.ravel(np.asarray(value, float)) for value in values])
    if len(flat) != len(points):
        raise ValueError(
            f"`fun` must return one number for each point, but gave {len(flat)} for {len(points)}."
        )
    return flat
