"""Calling a Python function at many points: in turn, in processes, or through the user's map."""

import dataclasses
import multiprocessing
import os
import pickle
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax

from jocfpa.checks import whole_number

WINDOWS_WORKERS = 61  # the most that `ProcessPoolExecutor` takes there


@dataclasses.dataclass(frozen=True)
class Remote:
    """A function that can be sent to another process."""

    function: Callable[..., Any] | bytes
    x64: bool  # the user's setting, which a new process would not have

    def __call__(self, arguments: tuple[Any, ...]) -> Any:
        function = (
            pickle.loads(self.function) if isinstance(self.function, bytes) else self.function
        )
        with jax.enable_x64(self.x64):
            return function(*arguments)


class Workers:
    """SciPy's ``workers``: a number of processes, −1 for one on each core, or a map-like callable.

    The processes start at the first call, and end with ``close`` or with this object.
    """

    def __init__(self, workers: Any) -> None:
        self.given, self.count = workers, None  # the count is not known for a callable
        if not callable(workers):
            count = os.cpu_count() or 1 if workers == -1 else whole_number("workers", workers, 1)
            self.count = min(count, WINDOWS_WORKERS) if sys.platform == "win32" else count
        self.pool: ProcessPoolExecutor | None = None
        self.lock = threading.Lock()

    def map(
        self, function: Callable[..., Any], calls: list[tuple[Any, ...]], x64: bool
    ) -> list[Any]:
        if self.count == 1:
            return [function(*arguments) for arguments in calls]
        if self.count is None:  # Dask's `Client.map` returns futures
            answers = self.given(Remote(function, x64), calls)
            return [answer.result() if hasattr(answer, "result") else answer for answer in answers]
        try:
            return list(self.started().map(Remote(pickled(function), x64), calls))
        except BrokenProcessPool as error:
            self.close()
            raise RuntimeError(
                "A process of `workers` has died. If it did so at its start, put your script's "
                'own code under `if __name__ == "__main__":`, since each process imports it.'
            ) from error

    def started(self) -> ProcessPoolExecutor:
        with self.lock:
            if self.pool is None:
                # A plain fork would copy JAX's threads in the middle of their work.
                methods = multiprocessing.get_all_start_methods()
                method = "forkserver" if "forkserver" in methods else "spawn"
                context = multiprocessing.get_context(method)
                self.pool = ProcessPoolExecutor(self.count, context)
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
