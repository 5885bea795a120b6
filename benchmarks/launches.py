"""Compile for an A100 without a GPU, and count the memory and each loop's kernel launches.

It needs ``jax[cuda12]``. This is a count, and not a timing.
"""

import argparse
import os
import re
from collections.abc import Iterator
from string import ascii_lowercase
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jocfpa
from benchmarks.speed import objective
from benchmarks.support.common import table
from benchmarks.support.contenders import COMPILED, Task
from benchmarks.support.models import MODELS, TIMES

LAUNCH = r" (?:fusion|copy|custom-call|sort)\("
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039040000000,
    "l2_cache_size": 41943040,
    "device_memory_size": 85100068864,
    "cuda_compute_capability": "{ major: 8 }",
    "driver_version": '"12.9.0"',
    "runtime_version": '"12.9.0"',
}


def fit(seed: jax.Array, budget: jax.Array) -> jax.Array:
    model = MODELS["wave"]
    y = model.data(1)[1][0] + 0.01 * jax.random.normal(jax.random.key(seed), TIMES.shape)
    return jocfpa.ocfpa_fit(model.residuals, *model.bounds, seed, args=y, max_evals=budget).stderr


def long_fit(seed: jax.Array, budget: jax.Array) -> jax.Array:
    t = jnp.linspace(0, 4, 100_000)
    return jocfpa.ocfpa_fit(
        lambda p: p[:5] @ jnp.exp(-p[5:, None] * t) - jnp.cos(t),
        [0] * 10,
        9,
        seed,
        max_evals=budget,
    ).stderr


def on_a_grid(seed: jax.Array, budget: jax.Array) -> jax.Array:
    def fun(x: jax.Array) -> jax.Array:
        field = jnp.sin(x[0] * jnp.linspace(0, 1, 400)[:, None] + x[1] * jnp.linspace(0, 1, 400))
        return jnp.abs(jnp.fft.rfft2(field)).max() + x @ x

    return jocfpa.ocfpa_solve(fun, [-1] * 10, 1, seed, method="ocfpa", max_evals=budget).fun


# A function of a seed and a budget, and the number of seeds.
BATCHES = {
    "fit": (fit, 1000),
    "fits in a pool": (fit, 100_000),
    "long fits": (long_fit, 4096),
    "a 400 × 400 grid": (on_a_grid, 2000),
}


def compiled(name: str) -> Any:
    info = " ".join(f"{field}: {value}" for field, value in A100.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "A100"'
    gpu = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    sharding = jax.NamedSharding(jax.sharding.Mesh(gpu.devices, "device"), jax.P())
    task = Task(objective("sphere", 30, "float32"), 30, 20, np.float32)
    run, seeds = BATCHES.get(name) or (COMPILED[name](task), 1000)
    inputs = (jax.ShapeDtypeStruct(shape, np.int32, sharding=sharding) for shape in ((seeds,), ()))
    with mock.patch("jax.default_backend", lambda: "gpu"):  # which decides the number of lanes
        return jax.jit(jax.vmap(run, (0, None))).lower(*inputs).compile()


def loops(text: str) -> Iterator[tuple[str, int]]:
    """Yield each loop's or branch's place, and its launches without those of the inner ones."""
    parts = re.findall(r"^(ENTRY )?(%\S+) .*?\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {name: body for _, name, body in parts}

    def inside(body: str, place: str) -> Iterator[tuple[str, int]]:
        found = re.findall(r" while\(.*?condition=(%[^\s,]+), body=(%[^\s,]+)", body)
        for number, (condition, inner) in enumerate(found, 1):
            both = bodies[condition] + bodies[inner]
            yield f"{place}{number}", len(re.findall(LAUNCH, both))
            yield from inside(bodies[inner], f"{place}{number}.")
        for letter, name in enumerate(re.findall(r"true_computation=(%[^\s,]+)", body)):
            branch = bodies[name]
            yield f"{place}{ascii_lowercase[letter]}", len(re.findall(LAUNCH, branch))
            yield from inside(branch, f"{place}{ascii_lowercase[letter]}.")

    return inside(next(body for entry, _, body in parts if entry), "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["ocfpa", "adaptive", *BATCHES, "evosax PSO", "evosax DE"]
    parser.add_argument("--contenders", nargs="+", choices=[*COMPILED, *BATCHES], default=default)
    names = parser.parse_args().contenders
    jax.config.update("jax_platforms", "cpu")
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 " + os.environ.get("XLA_FLAGS", "")
    rows = []
    for name in names:
        program = compiled(name)
        memory = program.memory_analysis()
        size = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e9
        rows.append(
            [name, f"{size:.2f}", ", ".join(f"{p}: {n}" for p, n in loops(program.as_text()))]
        )
    header = ["", "Memory, GB", "Loop (1, 2, …) or branch (a, b, …): launches a pass"]
    print(f"JAX {jax.__version__}", table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
