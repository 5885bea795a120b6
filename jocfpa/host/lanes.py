"""Running a stretch of the compiled loop for each seed, spread over devices."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jocfpa.checks import whole_number
from jocfpa.engines import advanced, begun, engine_for
from jocfpa.host.checkpoint import Checkpoint
from jocfpa.host.settings import versions
from jocfpa.loop.state import State, seed_of
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan, Request
from jocfpa.result import Result, Status
from jocfpa.unstable import process_allgather

Devices = int | Sequence[Any] | None
SPLIT, WHOLE = PartitionSpec("seeds"), PartitionSpec()

MAX_SEEDS = 2**20
MAX_ENTRIES = 2**29  # in all seeds' states and batches: 4 GiB in float64, for each process


class Stretch:
    """Where the runs stand. The state stays on its devices until somebody asks for it."""

    def __init__(self, result: Result, seeds: int | None) -> None:
        self._result, self._seeds = result, seeds
        small = result.nfev, result.status, result.fun, result.success
        self.nfev, self.status, self.fun, self.success = self._fetched(small)

    @functools.cached_property
    def result(self) -> Result:
        return self._fetched(self._result)

    @property
    def done(self) -> int:
        return int(np.max(self.nfev))

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.fun)[self.success]

    def outcome(self, reason: Status) -> Result:
        status: Any = np.where(self.status == Status.PAUSED, np.int32(reason), self.status)
        return jax.device_put(dataclasses.replace(self.result, status=status))

    def write(self, file: Checkpoint) -> None:
        file.write(self.result.state, versions())

    def _fetched(self, tree: Any) -> Any:
        tree = jax.device_get(tree)
        return tree if self._seeds is None else jax.tree.map(lambda a: a[: self._seeds], tree)


class Lanes:
    """The runs of one ``ocfpa_run``. With ``seeds=None`` there is one, without a leading axis."""

    def __init__(
        self, request: Request, objective: Objective, seeds: int | None, devices: Devices
    ) -> None:
        self.request, self.objective, self.seeds = request, objective, seeds
        chosen = choose_devices(devices, seeds)
        self.mesh = Mesh(np.array(chosen), ("seeds",))
        self.split = self.shared = len({device.process_index for device in chosen}) > 1
        if seeds is not None:
            self._check_size(seeds)

    def _check_size(self, seeds: int) -> None:
        each = footprint(self.objective, self.request._replace(state=None))[0]
        most = min(MAX_SEEDS, MAX_ENTRIES // each) * jax.process_count()
        if seeds > max(most, 1):
            raise ValueError(
                f"`seeds` = {seeds:,} would not fit in memory: this problem allows {most:,}. "
                "Make several calls, with different keys."
            )

    def start(self, request: Request) -> State:
        """Return the state that a request begins with, on the host."""
        return jax.device_get(self.objective.compiled(_begin, "seeds")(request, seeds=self.seeds))

    def begin(self, request: Request) -> None:
        state, plan = self.start(request), request.plan
        self.lockstep = plan.goal.target is None and plan.goal.tol is None and plan.method.in_step
        self.lockstep &= all(np.ptp(counter) == 0 for counter in state.clock)
        self.lockstep &= not self.objective.options.fit
        if self.seeds is not None:
            # Every device needs as many lanes, so the last seed is repeated.
            lanes = np.minimum(np.arange(self.seeds + -self.seeds % self.mesh.size), self.seeds - 1)
            state = jax.tree.map(lambda leaf: leaf[lanes], state)
        self.state = self._place(state, WHOLE if self.seeds is None else SPLIT)
        inputs = self.objective, plan
        # Between processes, `device_put` would compare the values, and take NaN for a difference.
        self.inputs = inputs if self.split else self._place(inputs, WHOLE)

    def join(self, identity: str) -> None:
        """Act as one with the other processes, if all were given the same run."""
        words = np.frombuffer(bytes.fromhex(identity), np.int32)
        self.shared = bool((process_allgather(words) == words).all())
        if self.split and not self.shared:
            raise ValueError(
                "The processes were given different arguments, or see different checkpoints. "
                "Give all the same, or give each its own `devices`."
            )

    def advance(self, pause_at: Any) -> Stretch:
        """Run on to ``pause_at`` evaluations."""
        mesh, (objective, plan) = None if self.seeds is None else self.mesh, self.inputs
        advance = objective.compiled(_advance, "mesh", "lockstep")
        result = advance(plan, self.state, pause_at, mesh=mesh, lockstep=self.lockstep)
        self.state = result.state
        if self.split:  # now, while all the processes are here
            result = process_allgather(result, tiled=True)
        return Stretch(result, self.seeds)

    def agree(self, *numbers: int) -> list[int]:
        """Return the largest of each number among the processes, whose clocks differ."""
        if not self.shared:
            return list(numbers)
        return process_allgather(np.array(numbers)).max(axis=0).tolist()

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes."""
        return not self.shared or jax.process_index() == 0

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, spec)
        if not self.split:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__, a.dtype), tree
        )


def footprint(objective: Objective, request: Request) -> tuple[int, int]:
    """Count the numbers in one run's state and batch, and the points in that batch."""
    state, batch = objective.jitted(_held).eval_shape(objective, request)
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves((state, batch))), batch.shape[0]


def _held(objective: Objective, request: Request) -> tuple[State, Array]:
    engine = engine_for(request.plan, objective, len(request.x0))
    return engine.start(request), jax.numpy.zeros((engine.widest, request.x0.shape[1]))


def choose_devices(devices: Devices, seeds: int | None) -> list[Any]:
    available = jax.devices()
    if devices is None:
        if seeds is None:
            return [min(jax.numpy.zeros(()).devices(), key=lambda device: device.id)]
        return available if jax.process_count() > 1 else available[:seeds]
    if isinstance(devices, int):
        if whole_number("devices", devices, 1) > len(available):
            raise ValueError(
                f"`devices` is {devices}, but JAX has {len(available)}. For more CPU devices, "
                "set `jax_num_cpu_devices` before JAX's first computation."
            )
        devices = available[:devices]
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"`devices` must be a number or a list of JAX devices, not {devices!r}.")
    if not 0 < len(set(devices)) == len(devices):
        raise ValueError("`devices` must list at least one device, and none twice.")
    if seeds is None and len(devices) > 1:
        raise ValueError("Several `devices` share out seeds, so give `seeds` too.")
    return list(devices)


def split(key: Array, count: int) -> Array:
    return jax.random.split(jax.random.wrap_key_data(seed_of(key), impl="threefry2x32"), count)


def _begin(objective: Objective, request: Request, seeds: int | None) -> State:
    if seeds is None:
        return begun(objective, request)
    keys = split(request.key, seeds)
    begin = jax.vmap(lambda key, state: begun(objective, request._replace(key=key, state=state)))
    return begin(keys, request.state)


def _advance(
    objective: Objective,
    plan: Plan,
    state: State,
    pause_at: Array,
    mesh: Mesh | None,
    lockstep: bool,
) -> Result:
    if mesh is None:
        return advanced(objective, plan, state, pause_at)

    def on_device(states: State, plan: Plan, objective: Objective, pause_at: Array) -> Result:
        def lane(state: State) -> Result:
            if lockstep:  # with one clock for all, vmap adds no masking of finished lanes
                state = state._replace(clock=jax.tree.map(lambda leaf: leaf[0], states.clock))
            return advanced(objective, plan, state, pause_at)

        return jax.vmap(lane)(states)

    # Each device loops over its own seeds, so none waits for another within a stretch.
    specs = (SPLIT, WHOLE, WHOLE, WHOLE)
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)
    return spread(state, plan, objective, pause_at)
