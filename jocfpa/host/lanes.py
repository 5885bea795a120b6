"""Running a stretch of the compiled loop for each seed, spread over devices."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jocfpa.checks import whole_number
from jocfpa.loop import Loop
from jocfpa.objective import Objective
from jocfpa.request import Request
from jocfpa.result import Result
from jocfpa.search import Plan, State, seed_of

Devices = int | Sequence[Any] | None
SPLIT, WHOLE = PartitionSpec("seeds"), PartitionSpec()


class Lanes:
    """The runs of one ``ocfpa_run``. With ``seeds=None`` there is one, without a leading axis."""

    def __init__(
        self, request: Request, objective: Objective, seeds: int | None, devices: Devices
    ) -> None:
        self.request, self.objective, self.seeds = request, objective, seeds
        chosen = _choose_devices(devices, seeds)
        self.mesh = Mesh(np.array(chosen), ("seeds",))
        self.shared = len({device.process_index for device in chosen}) > 1

    def like(self) -> State:
        """Return the shapes of a state."""
        return _begin.eval_shape(self.request._replace(state=None), self.objective, self.seeds)

    def begin(self, request: Request) -> None:
        state = jax.device_get(_begin(request, self.objective, self.seeds))
        self.lockstep = request.plan.goal.target is None and (
            getattr(request.plan.method, "ol_timing", "even") == "even"
            and all(np.ptp(counter) == 0 for counter in state.clock)
        )
        if self.seeds is not None:
            # Every device needs as many lanes, so the last seed is repeated.
            lanes = np.minimum(np.arange(self.seeds + -self.seeds % self.mesh.size), self.seeds - 1)
            state = jax.tree.map(lambda leaf: leaf[lanes], state)
        self.state = self._place(state, WHOLE if self.seeds is None else SPLIT)
        self.inputs = self._place((request.plan, self.objective), WHOLE)

    def advance(self, pause_at: Any) -> Result:
        """Run on to ``pause_at`` evaluations, and return all seeds' results as NumPy arrays."""
        mesh = None if self.seeds is None else self.mesh
        result = _advance(self.state, *self.inputs, pause_at, mesh, self.lockstep)
        self.state = result.state
        if self.shared:
            result = multihost_utils.process_allgather(result, tiled=True)
        result = jax.device_get(result)
        return result if self.seeds is None else jax.tree.map(lambda a: a[: self.seeds], result)

    def agree(self, *numbers: int) -> list[int]:
        """Return the largest of each number among the processes, whose clocks differ."""
        if not self.shared:
            return list(numbers)
        return multihost_utils.process_allgather(np.array(numbers)).max(axis=0).tolist()

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes."""
        return not self.shared or jax.process_index() == 0

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        return jax.device_put(tree, NamedSharding(self.mesh, spec))


def _choose_devices(devices: Devices, seeds: int | None) -> list[Any]:
    available = jax.devices()
    if devices is None:
        if seeds is None:
            return [jax.numpy.zeros(()).device]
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


@partial(jax.jit, static_argnames="seeds")
def _begin(request: Request, objective: Objective, seeds: int | None) -> State:
    loop = Loop(request.plan, objective)
    if seeds is None:
        return loop.begin(request)
    keys = jax.random.split(
        jax.random.wrap_key_data(seed_of(request.key), impl="threefry2x32"), seeds
    )
    begin = jax.vmap(lambda key, state: loop.begin(request._replace(key=key, state=state)))
    return begin(keys, request.state)


@partial(jax.jit, static_argnames=("mesh", "lockstep"))
def _advance(
    state: State,
    plan: Plan,
    objective: Objective,
    pause_at: Array,
    mesh: Mesh | None,
    lockstep: bool,
) -> Result:
    if mesh is None:
        return Loop(plan, objective).advance(state, pause_at)

    def on_device(states: State, plan: Plan, objective: Objective, pause_at: Array) -> Result:
        def lane(state: State) -> Result:
            if lockstep:  # with one clock for all, vmap adds no masking of finished lanes
                state = state._replace(clock=jax.tree.map(lambda leaf: leaf[0], states.clock))
            return Loop(plan, objective).advance(state, pause_at)

        return jax.vmap(lane)(states)

    # Each device loops over its own seeds, so none waits for another within a stretch.
    specs = (SPLIT, WHOLE, WHOLE, WHOLE)
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)
    return spread(state, plan, objective, pause_at)
