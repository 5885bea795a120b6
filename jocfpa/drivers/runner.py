"""The runner: it advances the runs of a batch on every core or device, a short time at once.

All chunks of seeds are open at once. Data sets may be many, so their chunks are opened as others
finish. The host is in charge between rounds.

The threads call only compiled code, since JAX's settings belong to the thread that made them.
"""

import dataclasses
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jocfpa.checks import x64_is_on
from jocfpa.drivers.devices import is_local
from jocfpa.drivers.results import Results, without_state
from jocfpa.drivers.runs import PerRun, Runs
from jocfpa.inputs.precision import allowing_nan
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
CPU_CHUNK_ENTRIES = 2**18  # in their states, since a chunk's unused lanes cost a little too
COSTLY_CHUNK = 32  # data sets that go together only to fill the vector units
# In a chunk's states and data. An accelerator's chunks are this large, since each chunk waits for
# its slowest run.
CHUNK_ENTRIES = 2**26
MAX_SEEDS = 2**20
MAX_ENTRIES = 2**29  # in all seeds' states and batches: 4 GiB in float64, for each process


class States(NamedTuple):
    """Some runs with their states, along a leading axis."""

    numbers: np.ndarray
    states: State

    def at(self, index: Any) -> "States":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)


@dataclasses.dataclass(eq=False)
class Chunk:
    numbers: np.ndarray  # of the run in each lane; the last run fills the spare lanes
    device: Any
    own: PerRun
    state: State
    wanted: np.ndarray  # the lanes whose runs go on
    nfev: np.ndarray
    result: Result | None = None  # of its last segment, on the device


class Runner:
    def __init__(self, runs: Runs, workers: list[Any], pause_at: int | None, joined: bool) -> None:
        """All processes act as one if they are ``joined``."""
        task, calls_back = runs.task, runs.task.problem.objective.program.calls_back()
        self.runs, self.task, self.joined, self.has_data = runs, task, joined, runs.data is not None
        self.end = int(task.stopping.max_evals) if pause_at is None else pause_at
        if calls_back:  # the user's Python may not be thread-safe, so each process gets one thread
            processes = [device.process_index for device in workers]
            workers = [workers[processes.index(process)] for process in dict.fromkeys(processes)]
        self.workers = workers[: max(runs.count, 1)]
        self.threads = sum(map(is_local, self.workers))
        self.waiting = runs.parts(np.arange(runs.count))  # the runs that have not begun
        self.set_up(self.waiting[0] if self.waiting else np.arange(0))
        self.results: Results | None = None
        self.open: list[Chunk] = []
        self.resumed: list[States] = []
        self.finished = self.spent = self.turn = 0  # runs, their nfev, chunks
        self.sample: States | None = None  # a finished run, to check the functions by
        self.has_begun = self.has_shown = False

    def set_up(self, numbers: np.ndarray) -> None:
        """Get ready for the part that these runs belong to. All open chunks are of one part."""
        runs = self.runs
        self.task = task = runs.task_of(numbers)
        self.part, calls_back = runs.part_of(numbers), task.problem.objective.program.calls_back()
        self.size, self.in_turn, together = self.layout()
        # Seeds that all take the same steps together can share one clock.
        self.lockstep = together and task.ends_together and task.solver.in_step
        self.lockstep &= not self.has_data
        self.lockstep &= runs.count % self.size == 0 or not calls_back
        local = filter(is_local, set(self.workers))
        self.tasks = {device: jax.device_put(jax.device_get(task), device) for device in local}
        self.programs: dict[Any, Any] = {}
        self.work = 1.0  # the evaluations in a segment, over all runs of a chunk

    def layout(self) -> tuple[int, bool, bool]:
        """Return the runs in a chunk, and whether they go in turn or all together."""
        runs, first = self.runs, self.runs.per_run(self.part[:1]) if self.has_data else None
        each, width = footprint(self.task)
        most = min(MAX_SEEDS, MAX_ENTRIES // each) * jax.process_count()
        if (runs.seeds or 1) > max(most, 1):
            raise ValueError(
                f"`seeds` = {runs.seeds:,} would not fit in memory: this problem allows {most:,}. "
                "Make several calls, with different keys."
            )
        size = max(1, CHUNK_ENTRIES // (each + sum(leaf.size for leaf in jax.tree.leaves(first))))
        share = math.ceil(len(self.part) / len(self.workers))
        # Of any process, since all of them must cut the batch alike.
        has_threads = len(self.workers) > len({device.process_index for device in self.workers})
        with jax.default_device(self.workers[0] if is_local(self.workers[0]) else None):
            in_turn = lanes.lane_count(self.task, width, max(share, 2)) == 1
            if self.has_data and self.workers[0].platform == "cpu":
                size = min(size, CPU_CHUNK, max(1, CPU_CHUNK_ENTRIES // each))
                if not in_turn and self.task.problem.objective.program.goes_in_turn():
                    size = min(size, COSTLY_CHUNK)
            if self.has_data and in_turn:  # few sizes, so that other counts rarely compile anew
                share = 2 ** math.ceil(math.log2(share))
            elif in_turn and has_threads and not self.task.ends_together:
                share = math.ceil(share / CHUNKS_PER_WORKER)
            size = min(size, share)
            return size, in_turn, lanes.lane_count(self.task, width, size) == size > 1

    def resume(self, earlier: list[States], ended: Any = ()) -> None:
        """Let some runs go on from their states, part by part. The ``ended`` ones are done."""
        if self.lockstep:
            self.lockstep = all(np.ptp(counter) == 0 for counter in earlier[0].states.clock)
        self.resumed = [part for part in earlier if len(part.numbers)]
        begun = np.concatenate([ended, *(part.numbers for part in earlier)])
        self.waiting = self.runs.parts(np.setdiff1d(np.arange(self.runs.count), begun))

    def rounds(self, deadline: float) -> Iterator[None]:
        """Run, and yield between rounds."""
        pool = ThreadPoolExecutor(self.threads) if self.threads > 1 else None
        try:
            shown = time.monotonic()
            while True:
                first = not self.has_begun
                self.round(pool, deadline)
                self.has_begun = True
                has_work = bool(self.open or self.resumed or self.waiting)
                (goes_on,) = self.agree(has_work)
                if self.joined:
                    self.gather()
                shown = time.monotonic() if first else shown  # compiling does not count
                waited = time.monotonic() >= min(shown + ROUND_SECONDS, deadline)
                has_first_answer = self.finished and not self.has_shown
                if not self.has_data or has_first_answer or waited or not goes_on:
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
            wanted = None if self.lockstep else chunk.wanted.copy()
            own = dataclasses.replace(chunk.own, wanted=wanted)
            pause = np.asarray(pause_at, self.task.stopping.max_evals.dtype)
            inputs = self.tasks[chunk.device], own, chunk.state, pause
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
        """Count the evaluations that each of ``going`` runs of a chunk may make in a segment."""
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
            if not (self.resumed or self.waiting):
                return
            part = self.resumed[0].numbers if self.resumed else self.waiting[0]
            if self.runs.task_of(part) is not self.task:
                if self.open:
                    return
                self.set_up(part)
            if self.resumed:
                numbers, earlier = self.resumed[0].at(slice(self.size))
                rest = self.resumed[0].at(slice(self.size, None))
                self.resumed[:1] = [rest] * bool(len(rest.numbers))
            else:
                (numbers, others), earlier = np.split(part, [self.length()]), None
                self.waiting[:1] = [others] * bool(len(others))
            device = self.workers[self.turn % len(self.workers)]
            chunk = self.begun(numbers, earlier, device) if is_local(device) else None
            self.turn += 1
            if chunk is not None:
                self.open.append(chunk)
                yield chunk

    def length(self) -> int:
        """Count the runs of a new chunk. Data sets that go in turn should end within a segment."""
        if not (self.has_data and self.in_turn):
            return self.size
        return int(np.clip(self.work * self.finished / max(2 * self.spent, 1), 1, self.size))

    def begun(self, numbers: np.ndarray, earlier: State | None, device: Any) -> Chunk:
        wanted = np.arange(self.size) < len(numbers)
        filled = np.minimum(np.arange(self.size), len(numbers) - 1)
        numbers, earlier = jax.tree.map(lambda leaf: leaf[filled], (numbers, earlier))
        own = jax.device_put(self.runs.per_run(numbers), device)
        with jax.default_device(device):
            state = self.task.jitted(begin)(self.tasks[device], own, earlier)
        nfev = np.zeros(self.size, int) if earlier is None else earlier.clock.nfev.copy()
        return Chunk(numbers, device, own, state, wanted, nfev)

    def program(self, device: Any, inputs: Any) -> Any:
        if device not in self.programs:
            with jax.default_device(device):
                advance = self.task.jitted(_advance, "lockstep")
                lowered = advance.lower(*inputs, lockstep=self.lockstep)
                self.programs[device] = lowered.compile()
        return self.programs[device]

    def kept(self, result: Result) -> Result:
        return without_state(result) if self.has_data else result

    def take(self, chunk: Chunk, result: Result) -> int:
        """Note a segment's result, and return the evaluations that it took."""
        nfev, status = np.array(result.nfev), np.asarray(result.status)
        spent = int((nfev - chunk.nfev)[chunk.wanted].sum())
        ended = chunk.wanted & ((status != Status.PAUSED) | (nfev >= self.end))
        self.store(chunk, result, ended)
        sample = self.sample
        has_sample = (
            sample
            and math.isfinite(sample.states.best.score.value[0])
            and self.runs.task_of(sample.numbers) is self.task
        )
        if self.has_data and ended.any() and not has_sample:
            lane = np.argmax(ended * (1 + np.asarray(result.success)))
            self.sample = States(chunk.numbers, result.state).at([lane])
        chunk.state, chunk.result = result.state, result
        chunk.nfev, chunk.wanted = nfev, chunk.wanted & ~ended
        self.finished += int(ended.sum())
        self.spent += int(nfev[ended].sum())
        if not chunk.wanted.any():
            self.open.remove(chunk)
        return spent

    def store(self, chunk: Chunk, result: Result | None, lanes: np.ndarray) -> None:
        if result is not None and lanes.any():
            self.results = self.results or Results(self.kept(result), self.runs)
            index = np.flatnonzero(lanes)
            self.results.put(
                chunk.numbers[index], jax.tree.map(np.asarray, self.kept(result)), index
            )

    def results_so_far(self) -> Results:
        """Return the results, with what the unfinished runs have found so far."""
        for chunk in self.open:
            self.store(chunk, chunk.result, chunk.wanted)
        if self.results is None:  # only a trace can tell their shapes yet
            task, wanted = self.task, None if self.lockstep else np.ones(self.size, bool)
            own = self.runs.per_run(np.full(self.size, self.part[0]), wanted)
            state = task.jitted(begin).eval_shape(task, own, None)
            inputs = task, own, state, task.stopping.max_evals
            like = task.jitted(_advance, "lockstep").eval_shape(*inputs, lockstep=self.lockstep)
            self.results = Results(self.kept(like), self.runs)
        return self.results

    def unfinished(self) -> list[States]:
        """Return the runs that have begun and not ended."""
        going = [chunk for chunk in self.open if chunk.wanted.any()]
        return [*self.resumed, *(States(c.numbers, c.state).at(c.wanted) for c in going)]

    def gather(self) -> None:
        """Fill in the results of the other processes."""
        results, numbers = self.results_so_far(), np.arange(self.runs.count)
        owners = np.array([device.process_index for device in self.workers])
        owner = owners[numbers // self.size % len(owners)]
        gathered = process_allgather(results.arrays)
        results.put(numbers, jax.tree.map(lambda leaf: leaf[owner, numbers], gathered))

    def agree(self, *numbers: int) -> list[int]:
        """Return the largest of each number among the processes, whose clocks differ."""
        if not self.joined:
            return list(numbers)
        return process_allgather(np.array(numbers)).max(axis=0).tolist()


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
    with jax.enable_x64(x64), allowing_nan():
        result = program(*inputs)
    result.nfev.block_until_ready()
    return result, time.monotonic() - start


def begin(task: Task, own: PerRun, earlier: State | None) -> State:
    return jax.vmap(lambda own, earlier: own.task(task).begin(own.key, earlier))(own, earlier)


def _advance(task: Task, own: PerRun, states: State, pause_at: Array, lockstep: bool) -> Result:
    def lane(own: PerRun, state: State) -> Result:
        if lockstep:  # with one clock for all, vmap adds no masking of finished lanes
            state = state._replace(clock=jax.tree.map(lambda leaf: leaf[0], states.clock))
        return lanes.advance(own.task(task), state, pause_at)

    if len(own.key) > 1:
        return jax.vmap(lane)(own, states)
    alone = lane(*jax.tree.map(lambda leaf: leaf[0], (own, states)))
    return jax.tree.map(lambda leaf: leaf[None], alone)
