"""Which devices and processes share the runs of a batch, and how many threads feed them."""

import enum
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jocfpa.checks import whole_number
from jocfpa.inputs.workers import usable_cores
from jocfpa.unstable import process_allgather

Devices = int | Sequence[Any] | None


class Sharing(enum.IntEnum):
    """What the processes of a cluster share."""

    NOTHING = 0
    ONE_RUN = 1
    SEEDS = 2


def workers_for(
    devices: Devices, seeds: int | None, has_data: bool, must_agree: bool
) -> tuple[list[Any], Sharing]:
    """A single run ``must_agree`` if one process must write its file, or all stop together.

    A progress bar and a callback have no say, since scripts often give them to one process alone.
    """
    on_cluster = jax.process_count() > 1 and not has_data
    workers = _workers(devices, has_data or seeds is not None, on_cluster and seeds is not None)
    works_alone = isinstance(devices, Sequence) and not spans_processes(workers)
    if on_cluster and seeds is not None and not works_alone:
        return workers, Sharing.SEEDS
    is_shared = on_cluster and devices is None and must_agree
    return workers, Sharing.ONE_RUN if is_shared else Sharing.NOTHING


def _workers(devices: Devices, is_batch: bool, shares_seeds: bool) -> list[Any]:
    """Return a device for each thread. By default a CPU has a thread for each core.

    Only a call that ``shares_seeds`` among processes may use the devices of the others.
    """
    default = min(jax.numpy.zeros(()).devices(), key=lambda device: device.id)
    if shares_seeds:
        available = _alternating_processes(jax.devices(default.platform))
    else:
        local = jax.local_devices(backend=default.platform)
        available = [default, *(device for device in local if device != default)]
    if devices is not None:
        return _chosen(devices, available, is_batch, shares_seeds)
    if not is_batch:
        return [default]
    if default.platform != "cpu":
        has_chosen = isinstance(jax.config.jax_default_device, jax.Device) and not shares_seeds
        return [default] if has_chosen else available
    cores = usable_cores()
    if not shares_seeds:
        return [default] * cores
    return available[: jax.process_count()] * int(process_allgather(np.array(cores)).min())


def _alternating_processes(devices: list[Any]) -> list[Any]:
    """List the first device of each process, then the second of each, and so on."""
    own = [[d for d in devices if d.process_index == i] for i in range(jax.process_count())]
    return [d for turn in itertools.zip_longest(*own) for d in turn if d is not None]


def _chosen(
    devices: Devices, available: list[Any], is_batch: bool, shares_seeds: bool
) -> list[Any]:
    if isinstance(devices, int):
        if whole_number("devices", devices, 1) > len(available):
            raise ValueError(
                f"`devices` is {devices}, but JAX has {len(available)} for this call. Leave it out "
                "to use every core of a CPU."
            )
        devices = available[:devices]
    elif not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"`devices` must be a number or a list of JAX devices, not {devices!r}.")
    elif not 0 < len(set(devices)) == len(devices):
        raise ValueError("`devices` must list at least one device, and none twice.")
    elif not all(map(is_local, devices)) and not (shares_seeds and spans_processes(devices)):
        raise ValueError(
            "`devices` lists a device of another process. List some of `jax.local_devices()`. "
            "To share `seeds` among the processes, give a number or leave `devices` out."
        )
    if not is_batch and len(devices) > 1:
        raise ValueError("Several `devices` share out seeds, so give `seeds` too.")
    return list(devices)


def is_local(device: Any) -> bool:
    return device.process_index == jax.process_index()


def spans_processes(devices: Sequence[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


def is_same_everywhere(digest: str) -> bool:
    """Tell whether all processes have this digest. Each of them must ask."""
    words = np.frombuffer(bytes.fromhex(digest), np.int32)
    return bool((process_allgather(words) == words).all())
