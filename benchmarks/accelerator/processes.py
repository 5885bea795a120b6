"""Running a job in a process of its own, with a deadline.

The calling process never starts JAX's backend, which would take most of a GPU's memory.
"""

import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

import jax

from benchmarks.accelerator.rows import Row, Sizes, failure

Job = Callable[[Sizes], Iterator[Row]]


def rows_of(job: Job, sizes: Sizes, deadline: float) -> Iterator[Row]:
    """Yield a job's rows as they come. If it crashes or runs out of time, the last row says so."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_rows, args=(job, sizes, sender), daemon=True)
    process.start()
    sender.close()
    try:
        while receiver.poll(max(0, deadline - time.monotonic())):
            if (row := receiver.recv()) is None:
                return
            yield row
        cause = "ran out of time. `--minutes` gives it more"
    except EOFError:
        process.join(5)
        cause = f"ended with the exit code {process.exitcode}"
    finally:
        process.kill()
        process.join(5)
        receiver.close()
    yield Row([failure(f"the job `{job.__name__}` {cause}")], passed=False)


def _send_rows(job: Job, sizes: Sizes, sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # at Ctrl-C, the calling process ends this one
    # The user's environment must not change the precision, or hide the time of compiling.
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)
    for row in job(sizes):
        sender.send(row)
    sender.send(None)
