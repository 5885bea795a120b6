"""The runner: it advances the rows of a batch on every core or device, a short time at once.

A *chunk* is a fixed number of rows that one compiled call advances. In a *round*, threads advance
each open chunk by one *segment* of evaluations, and then the host is in charge again. All chunks of
seeds are open at once. Data sets may be many, so their chunks are opened as others finish.

The threads call only compiled code, since JAX's settings belong to the thread that made them.
"""

import collections
import dataclasses
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jocfpa.checks import x64_is_on
from jocfpa.drivers.devices import is_local
from jocfpa.drivers.results import Table, without_state
from jocfpa.drivers.runs import Own, Rows
from jocfpa.loop import lanes
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.result import Result
from jocfpa.status import Status
from jocfpa.unstable import process_allgather

ROUND_SECONDS = 0.25  # long against the host's work between rounds, short for a person
CHUNKS_PER_WORKER = 4  # where their times differ, so that no worker waits long for another
GROWTH = 8  # of a segment over the one before, at most
LONG_RUN = 16  # times the evaluations of the mean run
CPU_CHUNK = 512  # data sets; the host's work for a chunk is then a few percent of small fits'
CPU_CHUNK_ENTRIES = 2**18  # in their states, since a chunk's unused rows cost a little too
COSTLY_CHUNK = 32  # data sets that go together only to fill the vector units
ACCELERATOR_CHUNK = 2**14  # a guess at what fills one, not a measurement
CHUNK_ENTRIES = 2**26  # in a chunk's states and data
MAX_SEEDS = 2**20
MAX_ENTRIES = 2**29  # in all seeds' states and batches: 4 GiB in float64, for each process


@dataclasses.dataclass(eq=False)
class Chunk:
    rows: np.ndarray
    device: Any
    own: Own
    state: State
    wanted: np.ndarray  # the lanes whose runs go on
    nfev: np.ndarray
    result: Result | None = None  # of its last segment, on the device


class Runner:
    def __init__(self, rows: Rows, workers: list[Any], pause_at: int | None, joined: bool) -> None:
        """All processes act as one if they are ``joined``."""
        self.rows, self.task, self.pause_at, self.joined = rows, rows.task, pause_at, joined
        self.has_data, program = rows.data is not None, self.task.problem.objective.program
        if program.calls_back():  # the user's Python may not be thread-safe
            workers = list({device.process_index: device for device in reversed(workers)}.values())[
                ::-1
            ]
        self.workers = workers[: max(rows.count, 1)]
        self.threads = sum(map(is_local, self.workers))
        self.size, self.in_turn, together = self.layout()
        # Seeds that all take the same steps together can share one clock.
        self.lockstep = (
            together and self.task.ends_together and self.task.solver.in_step and not self.has_data
        )
        self.lockstep &= rows.count % self.size == 0 or not program.calls_back()
        self.programs: dict[Any, Any] = {}
        self.set_budget(np.asarray(self.task.stopping.max_evals))
        self.table: Table | None = None
        self.open: list[Chunk] = []
        self.resumed: collections.deque[tuple[np.ndarray, State]] = collections.deque()
        self.opened = self.finished = self.spent = self.turn = 0  # rows, rows, their nfev, chunks
        self.sample: tuple[int, State] | None = None  # a finished run, to check the functions by
        self.work = 1.0  # the evaluations in a segment, over all rows of a chunk
        self.has_begun = self.has_shown = False

    def layout(self) -> tuple[int, bool, bool]:
        """Return the rows in a chunk, and whether they go in turn or all together."""
        rows, first = self.rows, self.rows.own(np.zeros(1, int), None) if self.has_data else None
        each, width = footprint(self.task)
        most = min(MAX_SEEDS, MAX_ENTRIES // each) * jax.process_count()
        if (rows.seeds or 1) > max(most, 1):
            raise ValueError(
                f"`seeds` = {rows.seeds:,} would not fit in memory: this problem allows {most:,}. "
                "Make several calls, with different keys."
            )
        size = max(1, CHUNK_ENTRIES // (each + sum(leaf.size for leaf in jax.tree.leaves(first))))
        share = math.ceil(max(rows.count, 1) / len(self.workers))
        # Of any process, since all of them must cut the rows alike.
        has_threads = len(self.workers) > len({device.process_index for device in self.workers})
        with jax.default_device(self.workers[0] if is_local(self.workers[0]) else None):
            in_turn = lanes.lane_count(self.task, width, max(share, 2)) == 1
            if self.has_data and self.workers[0].platform == "cpu":
                size = min(size, CPU_CHUNK, max(1, CPU_CHUNK_ENTRIES // each))
                if not in_turn and self.task.problem.objective.program.goes_in_turn():
                    size = min(size, COSTLY_CHUNK)
            elif self.has_data:
                size = min(size, ACCELERATOR_CHUNK)
            if self.has_data and in_turn:  # few sizes, so that other counts rarely compile anew
                share = 2 ** math.ceil(math.log2(share))
            elif in_turn and has_threads and not self.task.ends_together:
                share = math.ceil(share / CHUNKS_PER_WORKER)
            size = min(size, share)
            return (
                size,
                in_turn,
                lanes.lane_count(self.task, width, size) == size > 1,
            )

    def set_budget(self, max_evals: Any) -> None:
        self.task = self.task._replace(
            stopping=dataclasses.replace(self.task.stopping, max_evals=max_evals)
        )
        self.tasks = {
            d: jax.device_put(jax.device_get(self.task), d)
            for d in set(self.workers)
            if is_local(d)
        }
        self.end = int(max_evals) if self.pause_at is None else self.pause_at

    def resume(self, rows: np.ndarray, states: State) -> None:
        """Let these rows go on from their states, which have a leading axis."""
        self.lockstep = self.lockstep and all(np.ptp(counter) == 0 for counter in states.clock)
        for start in range(0, len(rows), self.size):
            lanes = np.minimum(start + np.arange(self.size), len(rows) - 1)
            self.resumed.append(
                (
                    rows[start : start + self.size],
                    jax.tree.map(lambda a, i=lanes: np.asarray(a)[i], states),
                )
            )

    def rounds(self, deadline: float) -> Iterator[None]:
        """Run, and yield between rounds."""
        pool = ThreadPoolExecutor(self.threads) if self.threads > 1 else None
        try:
            shown = time.monotonic()
            while True:
                finished, first = self.finished, not self.has_begun
                self.round(pool, deadline)
                self.has_begun = True
                (goes_on,) = self.agree(
                    bool(self.open or self.resumed or self.opened < self.rows.count)
                )
                if self.joined:
                    self.gather()
                shown = time.monotonic() if first else shown  # compiling does not count
                waited = time.monotonic() >= min(shown + ROUND_SECONDS, deadline)
                if not self.has_data or self.finished > finished or waited or not goes_on:
                    self.has_shown = True
                    yield
                    shown = time.monotonic()
                if not goes_on:
                    return
        finally:
            if pool is not None:
                pool.shutdown(wait=False, cancel_futures=True)

    def round(self, pool: ThreadPoolExecutor | None, deadline: float) -> None:
        segments, rates = [], []
        for chunk in self.chunks():
            going = chunk.nfev[chunk.wanted]
            pause_at = min(int(going.min()) + self.stride(len(going)), self.end)
            own = (
                chunk.own
                if self.lockstep
                else dataclasses.replace(chunk.own, wanted=chunk.wanted.copy())
            )
            inputs = (
                self.tasks[chunk.device],
                own,
                chunk.state,
                np.asarray(pause_at, self.task.stopping.max_evals.dtype),
            )
            call = self.program(chunk.device, inputs), inputs, x64_is_on()
            segments.append((chunk, call if pool is None else pool.submit(_timed, *call)))
        for chunk, segment in segments:
            result, took = _timed(*segment) if isinstance(segment, tuple) else segment.result()
            rates.append((self.take(chunk, result), took))
        if rates:
            spent, took = np.sum(rates, axis=0)
            seconds = ROUND_SECONDS / np.clip(len(rates) / self.threads, 1, CHUNKS_PER_WORKER)
            seconds = min(seconds, deadline - time.monotonic())
            most = GROWTH * max(self.work, spent / len(rates))
            self.work = max(1, min(most, seconds * spent / max(took, 1e-6)))

    def stride(self, going: int) -> int:
        """Count the evaluations that each of ``going`` rows of a chunk may make in a segment."""
        stride = self.work / going
        if self.has_data and self.in_turn and self.finished:
            # A few long runs would otherwise keep their chunk open for a round of their own.
            stride = max(stride, min(LONG_RUN * self.spent / self.finished, self.work))
        return max(1, int(stride))

    def chunks(self) -> Iterator[Chunk]:
        """Yield the open chunks, and open more while there is room."""
        yield from list(self.open)
        # The first data sets go alone, which shows their speed and gives a first answer soon.
        room = CHUNKS_PER_WORKER * self.threads if self.threads > 1 and self.has_shown else 1
        while len(self.open) < room or self.resumed or not self.has_data:
            if self.resumed:
                rows, earlier = self.resumed[0]
            elif self.opened < self.rows.count:
                rows, earlier = (
                    np.arange(self.opened, min(self.opened + self.length(), self.rows.count)),
                    None,
                )
            else:
                return
            device = self.workers[self.turn % len(self.workers)]
            chunk = self.begun(rows, earlier, device) if is_local(device) else None
            self.turn, self.opened = self.turn + 1, max(self.opened, rows[-1] + 1)
            if earlier is not None:
                self.resumed.popleft()
            if chunk is not None:
                self.open.append(chunk)
                yield chunk

    def length(self) -> int:
        """Count the rows of a new chunk. Data sets that go in turn should end within a segment."""
        if not (self.has_data and self.in_turn):
            return self.size
        return int(np.clip(self.work * self.finished / max(2 * self.spent, 1), 1, self.size))

    def begun(self, rows: np.ndarray, earlier: State | None, device: Any) -> Chunk:
        own = jax.device_put(
            self.rows.own(rows[np.minimum(np.arange(self.size), len(rows) - 1)], None), device
        )
        with jax.default_device(device):
            state = self.task.jitted(_begin)(self.tasks[device], own, earlier)
        nfev = np.zeros(self.size, int) if earlier is None else np.array(earlier.clock.nfev)
        return Chunk(rows, device, own, state, np.arange(self.size) < len(rows), nfev)

    def program(self, device: Any, inputs: Any) -> Any:
        if device not in self.programs:
            options = {"lockstep": self.lockstep}
            with jax.default_device(device):
                self.programs[device] = (
                    self.task.jitted(_advance, *options).lower(*inputs, **options).compile()
                )
        return self.programs[device]

    def blank_table(self) -> Table:
        if self.table is None:
            own = self.rows.own(
                np.zeros(self.size, int), None if self.lockstep else np.ones(self.size, bool)
            )
            options = {"lockstep": self.lockstep}
            state = self.task.jitted(_begin).eval_shape(self.task, own, None)
            self.keep_in(
                self.task.jitted(_advance, *options).eval_shape(
                    self.task, own, state, self.task.stopping.max_evals, **options
                )
            )
        assert self.table is not None
        return self.table

    def keep_in(self, like: Result) -> None:
        self.table = self.table or Table(self.kept(like), self.rows)

    def kept(self, result: Result) -> Result:
        return without_state(result) if self.has_data else result

    def take(self, chunk: Chunk, result: Result) -> int:
        """Note a segment's result, and return the evaluations that it took."""
        nfev, status = np.array(result.nfev), np.asarray(result.status)
        spent = int((nfev - chunk.nfev)[chunk.wanted].sum())
        ended = chunk.wanted & ((status != Status.PAUSED) | (nfev >= self.end))
        self.keep_in(result)
        self.store(chunk, result, ended)
        if (
            self.has_data
            and ended.any()
            and (self.sample is None or not np.isfinite(float(self.sample[1].best.score.value)))
        ):
            lane = int(np.argmax(ended * (1 + np.asarray(result.success))))
            self.sample = (
                chunk.rows[lane],
                jax.tree.map(lambda a: np.array(np.asarray(a)[lane]), result.state),
            )
        chunk.state, chunk.result, chunk.nfev, chunk.wanted = (
            result.state,
            result,
            nfev,
            chunk.wanted & ~ended,
        )
        self.finished, self.spent = (
            self.finished + int(ended.sum()),
            self.spent + int(nfev[ended].sum()),
        )
        if not chunk.wanted.any():
            self.open.remove(chunk)
        return spent

    def store(self, chunk: Chunk, result: Result | None, lanes: np.ndarray) -> None:
        if result is not None and lanes.any():
            assert self.table is not None
            index = np.flatnonzero(lanes)
            self.table.put(chunk.rows[index], jax.tree.map(np.asarray, self.kept(result)), index)

    def flushed(self) -> Table:
        """Return the table, with what the unfinished runs have found so far."""
        for chunk in self.open:
            self.store(chunk, chunk.result, chunk.wanted)
        return self.blank_table()

    def unfinished(self) -> list[tuple[np.ndarray, State]]:
        """Return the rows that have begun and not ended, with their states."""
        parts = [(rows, np.arange(len(rows)), states) for rows, states in self.resumed]
        for chunk in self.open:
            parts.append(
                (
                    chunk.rows[chunk.wanted[: len(chunk.rows)]],
                    np.flatnonzero(chunk.wanted),
                    chunk.state,
                )
            )
        return [
            (rows, jax.tree.map(lambda a, i=lanes: np.asarray(a)[i], states))
            for rows, lanes, states in parts
        ]

    def gather(self) -> None:
        """Fill the table with the other processes' rows."""
        table, rows = self.flushed(), np.arange(self.rows.count)
        owners = np.array([device.process_index for device in self.workers])
        owner = owners[rows // self.size % len(owners)]
        table.put(
            rows, jax.tree.map(lambda tables: tables[owner, rows], process_allgather(table.results))
        )

    def agree(self, *numbers: int) -> list[int]:
        """Return the largest of each number among the processes, whose clocks differ."""
        return (
            process_allgather(np.array(numbers)).max(axis=0).tolist()
            if self.joined
            else list(numbers)
        )


def footprint(task: Task) -> tuple[int, lanes.Width]:
    """Count the numbers in one run's state and batch, and the points in that batch."""
    state, batch = task.jitted(_held).eval_shape(task)
    points, copies = batch.shape
    entries = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state))
    return entries + points * task.problem.space.layout.dim, lanes.Width(points, copies)


def _held(task: Task) -> tuple[State, Array]:
    steps = task.bind()
    return task.begin(np.zeros(2, np.uint32)), jax.numpy.zeros((steps.widest, steps.copies))  # type: ignore[arg-type]


def _timed(program: Any, inputs: Any, x64: bool) -> tuple[Result, float]:
    start = time.monotonic()
    with jax.enable_x64(x64):
        result = program(*inputs)
    result.nfev.block_until_ready()
    return result, time.monotonic() - start


def _begin(task: Task, own: Own, earlier: State | None) -> State:
    return jax.vmap(lambda own, earlier: own.task(task).begin(own.key, earlier))(own, earlier)


def _advance(task: Task, own: Own, states: State, pause_at: Array, lockstep: bool) -> Result:
    def lane(own: Own, state: State) -> Result:
        if lockstep:  # with one clock for all, vmap adds no masking of finished lanes
            state = state._replace(clock=jax.tree.map(lambda leaf: leaf[0], states.clock))
        return lanes.advance(own.task(task), state, pause_at)

    if len(own.key) > 1:
        return jax.vmap(lane)(own, states)
    alone = lane(*jax.tree.map(lambda leaf: leaf[0], (own, states)))
    return jax.tree.map(lambda leaf: leaf[None], alone)
