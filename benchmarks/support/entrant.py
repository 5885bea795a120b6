"""A contender that is compiled, and has a budget that takes long enough to time."""

import time
import tracemalloc
from functools import partial

import jax
import numpy as np

from benchmarks.support.common import seconds
from benchmarks.support.contenders import COMPILED, ON_HOST, Task

SAMPLE_SECONDS = 0.2


class Entrant:
    """A contender, compiled for a task."""

    def __init__(self, name: str, task: Task, seeds: int) -> None:
        self.compile_seconds = self.bytes = np.nan
        self.seed = np.arange(seeds) if seeds > 1 else np.asarray(0)
        if name in ON_HOST:  # its seeds run one after another, so one stands for all
            self.run, self.seed = ON_HOST[name](task), 0
            self.run(0, 2 * (task.members or 20))  # imports what it needs
            return
        run = COMPILED[name](task)
        jax.clear_caches()
        start = time.perf_counter()
        self.run = (
            jax.jit(jax.vmap(run, (0, None)) if seeds > 1 else run).lower(self.seed, 0).compile()
        )
        self.compile_seconds = time.perf_counter() - start
        memory = self.run.memory_analysis()
        self.bytes = memory.temp_size_in_bytes + memory.output_size_in_bytes

    def calibrate(self, budget: int) -> None:
        """Find a budget that takes long enough to time."""
        tracemalloc.start()
        jax.block_until_ready(self.run(self.seed, budget))
        if np.isnan(self.bytes):  # a contender on the host, whose arrays are NumPy's
            self.bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        while (took := seconds(partial(self.run, self.seed, budget))) < SAMPLE_SECONDS / 2:
            budget = int(budget * min(20, SAMPLE_SECONDS / took))
        self.call = partial(self.run, self.seed, budget)
        self.evaluations = int(np.asarray(self.call()[1], np.int64).sum())
