"""A run for each of many data sets: in chunks, each of which is run to its end.

Threads hand the chunks to the devices, or to a CPU's cores. They call only compiled code, since
JAX's settings belong to the thread that made them. Chunks are taken back in order, so the finished
runs are always the first so many, and a checkpoint is their results and that number.
"""

import collections
import dataclasses
import itertools
import os
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import refuse_masked
from jocfpa.engines import advanced, begun
from jocfpa.host.checkpoint import Checkpoint
from jocfpa.host.job import Job
from jocfpa.host.lanes import Devices, choose_devices, footprint, split
from jocfpa.host.runs import MAX_GROWTH, STRETCH_SECONDS, resumed
from jocfpa.host.settings import digest_of, versions
from jocfpa.loop import lanes
from jocfpa.loop.state import State, graft, named
from jocfpa.problem.objective import Objective, as_tuple
from jocfpa.problem.precision import warn_of_rounding
from jocfpa.problem.problem import Request
from jocfpa.result import Result, Status

CPU_CHUNK = 512  # runs; the host's work for a chunk is then below 1% of a small fit's
COSTLY_CHUNK = 32  # runs that are wide only to fill the cores; a stop must wait for them all
ACCELERATOR_CHUNK = 2**14  # a guess at what fills one, not a measurement
MOST_ENTRIES = 2**24  # in a chunk's states and data


class Datasets:
    unit, leads = " runs", True

    def __init__(self, job: Job, datasets: Any, devices: Devices) -> None:
        self.columns, structure = _columns(datasets)
        count, self.seeds = len(self.columns[0]), job.seeds or 1
        self.shape = (count,) if job.seeds is None else (count, job.seeds)
        self.total, self.done = count * self.seeds, 0
        warn_of_rounding("`datasets`", [c[i] for c in self.columns for i in (0, -1)], stacklevel=3)

        first = [jnp.asarray(column[0]) for column in self.columns]
        args = structure.unflatten(first), *as_tuple(job.calls["args"])
        self.request, self.objective = job.prepare(args=args)
        operands = [id(leaf) for leaf in self.objective.operands.leaves]
        self.places = tuple(operands.index(id(leaf)) for leaf in first)
        self.sign = float(self.request.plan.goal.sign)
        self.keys = np.asarray(
            jax.random.key_data(split(jnp.asarray(self.request.key), self.total))
        )

        self.workers = _workers(devices, self.objective, self.total)
        each, widest = footprint(self.objective, self.request)
        most = CPU_CHUNK if self.workers[0].platform == "cpu" else ACCELERATOR_CHUNK
        self.size = max(1, min(most, MOST_ENTRIES // (each + sum(leaf.size for leaf in first))))
        runs = lanes.Job(self.request.plan, self.objective, None, None)  # type: ignore[arg-type]
        self.in_turn = lanes.lane_count(runs, widest, max(self.size, 2)) == 1
        if not self.in_turn:
            self.size = min(self.size, self.total)
            if lanes.goes_in_turn(self.objective.program):
                self.size = min(self.size, COSTLY_CHUNK)

        shared = jax.device_get((self.objective, self.request))  # which sheds any mesh
        self.shared = {device: jax.device_put(shared, device) for device in set(self.workers)}
        self.chunk = self.objective.jitted(_chunk, "places")
        like, _ = self.chunk.eval_shape(*self.inputs(0, 1, self.workers[0]), places=self.places)
        self.results = jax.tree.map(lambda a: _blank(a, self.total), like)
        self.results.status[:] = Status.PAUSED
        self.witness: tuple[int, State] | None = None  # a run, to check the functions by
        self.file = None
        if job.checkpoint is not None:
            self.file = job.file(job.settings() | self.settings(job, datasets))
        if self.file is not None and self.file.path.exists():
            self.resume(self.file)

    def settings(self, job: Job, datasets: Any) -> dict[str, Any]:
        """Finished runs are not taken up again, so nothing may change that they depend on."""
        goal, options = self.request.plan.goal, self.objective.options
        ends = {"max_evals": self.request.max_evals, "tol": goal.tol, "target": goal.target}
        return {
            "datasets": digest_of(datasets),
            "absolute_sigma": options.absolute_sigma,
            "intervals": options.intervals,
            **{name: None if end is None else float(end) for name, end in ends.items()},
        }

    def resume(self, file: Checkpoint) -> None:
        stored = file.read()
        self.done, run = stored.notes["done"], stored.notes["witness"]
        entry = [column[run // self.seeds] for column in self.columns]
        objective = _given(self.objective, self.places, list(map(jnp.asarray, entry)))
        fresh = jax.device_get(objective.compiled(begun)(self.request))
        self.witness = run, resumed(file, stored, objective, self.request.plan, fresh, None)
        finished = jax.tree.map(lambda table: table[: self.done], self.results)
        if (saved := graft(stored.arrays, finished, "result")) is None:
            raise file.refusal("is damaged: its results do not fit")
        jax.tree.map(np.copyto, finished, saved)

    def inputs(self, start: int, count: int, device: Any) -> Any:
        runs = np.minimum(start + np.arange(self.size), self.total - 1)
        entries = [column[runs // self.seeds] for column in self.columns]
        own = self.keys[runs], entries, np.arange(self.size) < count
        return *self.shared[device], *jax.device_put(own, device)

    def stretches(self, deadline: float) -> Iterator["Datasets"]:
        """Runs that go in turn cost nothing when left out, so those chunks follow the speed."""
        if self.done == self.total:
            yield self
            return
        programs = {
            device: self.chunk.lower(*self.inputs(0, 1, device), places=self.places).compile()
            for device in set(self.workers)
        }
        given, count = self.done, 1 if self.in_turn else self.size
        pending: collections.deque[tuple[int, Future[Any]]] = collections.deque()
        devices, pool = itertools.cycle(self.workers), ThreadPoolExecutor(len(self.workers))
        try:
            while self.done < self.total:
                while given < self.total and len(pending) < 2 * len(self.workers):
                    device, length = next(devices), min(count, self.total - given)
                    inputs = self.inputs(given, length, device)
                    pending.append((length, pool.submit(_timed, programs[device], inputs)))
                    given += length
                length, future = pending.popleft()
                outputs, took = future.result()
                self.take(length, *outputs)
                if self.in_turn:
                    growth = min(MAX_GROWTH**2, STRETCH_SECONDS / max(took, 1e-6))
                    count = int(np.clip(length * growth, 1, self.size))
                yield self
        finally:
            # No call of the user's own Python may come after the return.
            pool.shutdown(wait=self.objective.program.calls_back(), cancel_futures=True)

    def take(self, length: int, results: Result, witness: tuple[Array, State]) -> None:
        rows = slice(self.done, self.done + length)
        jax.tree.map(lambda table, new: np.copyto(table[rows], new[:length]), self.results, results)
        if self.witness is None or not self.results.success[self.witness[0]]:
            self.witness = self.done + int(witness[0]), witness[1]
        self.done += length

    def agree(self, *numbers: int) -> list[int]:
        return list(numbers)

    @property
    def values(self) -> np.ndarray:
        return np.zeros(0)  # those of different data sets do not compare

    def outcome(self, reason: Status) -> Result:
        def shaped(table: np.ndarray) -> np.ndarray:
            table = table if self.done == self.total else table.copy()
            return table.reshape(self.shape + table.shape[1:])

        def repeated(leaf: np.ndarray) -> np.ndarray:
            lead, pop_size = len(self.shape), self.request.plan.method.pop_size
            shape = (*self.shape, pop_size, *leaf.shape[lead:])
            return np.broadcast_to(np.expand_dims(leaf, lead), shape)

        result = jax.tree.map(shaped, self.results)
        status = np.where(result.status == Status.PAUSED, np.int32(reason), result.status)
        population = (
            jax.tree.map(repeated, result.x)
            if _is_lone(self.objective, self.request)
            else result.population
        )
        return dataclasses.replace(result, status=status, population=population)

    def write(self, file: Checkpoint) -> None:
        assert self.witness is not None
        finished = jax.tree.map(lambda table: table[: self.done], self.results)
        notes = versions() | {"done": self.done, "witness": self.witness[0]}
        file.write(self.witness[1], notes, **named(finished, "result"))


def _columns(datasets: Any) -> tuple[list[np.ndarray], Any]:
    """Return the leaves, having checked that they have one length, and their structure."""
    leaves, structure = jax.tree.flatten_with_path(datasets, is_leaf=_is_list_of_numbers)
    columns = {}
    for path, leaf in leaves:
        name = f"datasets{jax.tree_util.keystr(path)}"
        refuse_masked(name, leaf)
        columns[name] = column = np.asarray(leaf)
        if column.dtype.kind not in "biufc" or not column.ndim or not len(column):
            raise ValueError(
                f"`{name}` must be an array of numbers with a row for each data set, not "
                f"{leaf!r:.60}. What all of them share belongs in `args`."
            )
        first, length = next((name, len(column)) for name, column in columns.items())
        if len(column) != length:
            raise ValueError(
                f"`{name}` has {len(column)} rows, but `{first}` has {length}. Give each a row "
                "for every data set. What all of them share belongs in `args`."
            )
    if not columns:
        raise ValueError("`datasets` holds no array. Give one with a row for each data set.")
    return list(columns.values()), structure


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) is list and all(np.isscalar(n) or _is_list_of_numbers(n) for n in node)


def _workers(devices: Devices, objective: Objective, runs: int) -> list[Any]:
    """Return a device for each thread. A host callback gets one: it may not be thread-safe."""
    chosen = jax.local_devices() if devices is None else choose_devices(devices, runs)
    if objective.program.calls_back():
        return chosen[:1]
    if devices is None and chosen[0].platform == "cpu":
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return chosen[:1] * (len(cores) if cores else os.cpu_count() or 1)
    return chosen


def _blank(like: Any, count: int) -> np.ndarray:
    return np.full((count, *like.shape[1:]), np.nan if like.dtype.kind == "f" else 0, like.dtype)


def _timed(program: Any, inputs: Any) -> tuple[Any, float]:
    start = time.monotonic()
    return jax.device_get(program(*inputs)), time.monotonic() - start


def _given(objective: Objective, places: tuple[int, ...], entry: list[Array]) -> Objective:
    own = dict(zip(places, entry, strict=True))
    leaves = [own.get(i, leaf) for i, leaf in enumerate(objective.operands.leaves)]
    return dataclasses.replace(objective, operands=objective.operands._replace(leaves=leaves))


def _is_lone(objective: Objective, request: Request) -> bool:
    """Tell a fit, whose population only repeats its answer."""
    return objective.options.fit and request.plan.method.descends


def _chunk(
    objective: Objective,
    request: Request,
    keys: Array,
    entries: list[Array],
    wanted: Array,
    places: tuple[int, ...],
) -> tuple[Result, tuple[Array, State]]:
    """Return the results without their states, and the first successful run with its state."""

    def run(key: Array, entry: list[Array], wanted: Array) -> Result:
        own = _given(objective, places, entry)
        plan = dataclasses.replace(request.plan, valid=wanted)
        return advanced(own, plan, begun(own, request._replace(key=key)), request.max_evals)

    results = jax.vmap(run)(keys, entries, wanted)
    first = results.success.argmax()
    witness = first, jax.tree.map(lambda leaf: leaf[first], results.state)
    population = None if _is_lone(objective, request) else results.population
    return dataclasses.replace(results, state=None, population=population), witness
