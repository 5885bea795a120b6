"""Calling a Python function at many points: in turn, in processes, or through the user's map."""

import multiprocessing
import os
import pickle
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from typing import Any

import jax
import numpy as np

from jocfpa.checks import whole_number

WINDOWS_WORKERS = 61  # the most that `ProcessPoolExecutor` takes there
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


class Parcel:
    """A function or its arguments, on the way to a thread or process that lacks the x64 setting.

    Unpickling without x64 would round any JAX array inside. Pickle first calls ``_opened``, which
    enters the setting, then rebuilds the content, and last calls ``__setstate__``.
    """

    def __init__(self, content: Any, x64: bool) -> None:
        self.content, self.x64, self.unpacking = content, x64, ExitStack()

    def __call__(self, arguments: "Parcel") -> Any:
        with jax.enable_x64(self.x64):
            is_pickled = isinstance(self.content, bytes)
            answer = (pickle.loads(self.content) if is_pickled else self.content)(
                *arguments.content
            )
        # NumPy's arrays keep their precision on the way back.
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, answer)

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (self.x64,), [self.content]

    def __setstate__(self, state: list[Any]) -> None:
        (self.content,) = state
        self.unpacking.close()


def _opened(x64: bool) -> Parcel:
    parcel = Parcel(None, x64)
    parcel.unpacking.enter_context(jax.enable_x64(x64))
    return parcel


def usable_cores() -> int:
    """Count the cores that this process may run on, which a scheduler often restricts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _new_pool(count: int) -> ProcessPoolExecutor:
    """Start the processes. If they use JAX, each takes only the GPU memory that it needs."""
    context = multiprocessing.get_context("spawn")  # a fork would copy JAX's threads at work
    pool = ProcessPoolExecutor(count, context, _start_worker, (context.Barrier(count),))
    # A process imports the user's script before any code of ours, so it must inherit the setting.
    before = os.environ.get(PREALLOCATE)
    os.environ[PREALLOCATE] = "false"
    try:
        for _ in range(count):
            pool.submit(int)  # each call starts a process
    finally:
        del os.environ[PREALLOCATE]
        os.environ.update({} if before is None else {PREALLOCATE: before})
    return pool


def _start_worker(everyone: Any) -> None:
    """Wait until all workers are up, so that they share even the first batch.

    A thread ends this process even if its parent is killed. The workers of loky 3.7 would stay.
    """

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, args=(multiprocessing.parent_process(),), daemon=True).start()
    everyone.wait()


class Workers:
    """SciPy's ``workers``: a number of processes, −1 for one on each core, or a map-like callable.

    The processes start at the first call, and end with ``close`` or with this object.
    """

    def __init__(self, workers: Any) -> None:
        self.given, self.count = workers, None  # the count is not known for a callable
        if not callable(workers):
            count = usable_cores() if workers == -1 else whole_number("workers", workers, 1)
            self.count = min(count, WINDOWS_WORKERS) if sys.platform == "win32" else count
        self.pool: ProcessPoolExecutor | None = None
        self.lock = threading.Lock()

    def map(
        self, function: Callable[..., Any], calls: list[tuple[Any, ...]], x64: bool
    ) -> list[Any]:
        if self.count == 1:
            return [function(*arguments) for arguments in calls]
        parcels = [Parcel(arguments, x64) for arguments in calls]
        if self.count is None:  # Dask's `Client.map` returns futures
            answers = self.given(Parcel(function, x64), parcels)
            return [answer.result() if hasattr(answer, "result") else answer for answer in answers]
        try:
            return list(self.started().map(Parcel(pickled(function), x64), parcels))
        except BrokenProcessPool as error:
            self.close()
            raise RuntimeError(
                "A process of `workers` has died. If it did so at its start, put your script's "
                'own code under `if __name__ == "__main__":`, since each process imports it.'
            ) from error

    def started(self) -> ProcessPoolExecutor:
        with self.lock:
            if self.pool is None:
                self.pool = _new_pool(self.count or 1)
                weakref.finalize(self, self.pool.shutdown, wait=False)
            return self.pool

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown()
            self.pool = None


def pickled(function: Callable[..., Any]) -> bytes:
    """Serialize a function: by value with cloudpickle, which takes lambdas too, or else by name."""
    cure = (
        "Define it at the top level of a module, or install cloudpickle: jocfpa's `workers` extra."
    )
    try:
        import cloudpickle as serializer
    except ImportError:
        serializer = pickle
        in_notebook = not hasattr(sys.modules["__main__"], "__file__")
        if in_notebook and getattr(function, "__module__", None) == "__main__":
            raise TypeError(
                f"Other processes cannot import a function from a notebook. {cure}"
            ) from None
    else:
        cure = "Let it open any file or lock itself, or give a thread pool's `map` as `workers`."
    try:
        return serializer.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"`workers` cannot send {function!r} to other processes ({error}). {cure}"
        ) from error
