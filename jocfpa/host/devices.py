"""Which devices and processes share the runs of a batch, and how many threads feed them."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jocfpa.checks import whole_number
from jocfpa.unstable import process_allgather

Devices = int | Sequence[Any] | None


def workers_for(devices: Devices, is_batch: bool, spans_processes: bool) -> list[Any]:
    """Return a device for each thread. By default a CPU has a thread for each core."""
    if devices is not None:
        return _checked(devices, is_batch)
    default = min(jax.numpy.zeros(()).devices(), key=lambda device: device.id)
    if not is_batch:
        return [default]
    if spans_processes:
        chosen = jax.devices(default.platform)
    elif isinstance(jax.config.jax_default_device, jax.Device):
        chosen = [default]
    else:
        chosen = jax.local_devices(backend=default.platform)
    if default.platform != "cpu":
        return chosen
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    if not spans_processes:
        return [default] * cores
    first = {device.process_index: device for device in reversed(chosen)}
    return [first[index] for index in sorted(first)] * int(process_allgather(np.array(cores)).min())


def _checked(devices: Devices, is_batch: bool) -> list[Any]:
    available = jax.devices()
    if isinstance(devices, int):
        if whole_number("devices", devices, 1) > len(available):
            raise ValueError(
                f"`devices` is {devices}, but JAX has {len(available)}. Leave it out to use every "
                "core of a CPU."
            )
        devices = available[:devices]
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"`devices` must be a number or a list of JAX devices, not {devices!r}.")
    if not 0 < len(set(devices)) == len(devices):
        raise ValueError("`devices` must list at least one device, and none twice.")
    if not is_batch and len(devices) > 1:
        raise ValueError("Several `devices` share out seeds, so give `seeds` too.")
    return list(devices)


def is_same_everywhere(digest: str) -> bool:
    """Tell whether all processes have this digest. Each of them must ask."""
    words = np.frombuffer(bytes.fromhex(digest), np.int32)
    return bool((process_allgather(words) == words).all())
