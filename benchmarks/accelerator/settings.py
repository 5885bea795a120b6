"""Two settings that depend on the card: the pool's width, and one CUDA graph for each loop."""

import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any
from unittest import mock

import jax
import numpy as np

import jocfpa
from benchmarks.accelerator import seeds
from benchmarks.accelerator.large import LEAST_RIGHT, share_right, spots
from benchmarks.accelerator.rows import Row, Sizes, attempted
from benchmarks.support.common import interleaved, seconds
from benchmarks.support.models import SPOTS
from jocfpa.loop import lanes

POOL_HEADER = ["Spots", "Lanes", "Seconds", "Right"]
GRAPH_HEADER = ["Job", "Flag", "Result"]
GRAPH_FLAG = "--xla_gpu_enable_command_buffer=+WHILE"


def lowered_fits(counts: np.ndarray, width: int | None) -> tuple[Any, int]:
    """Trace a batch of fits with so many lanes, or with the usual number. Also return that."""
    chosen, rule = [], lanes.lane_count

    def lane_count(*inputs: Any) -> int:
        chosen.append(width or rule(*inputs))
        return chosen[-1]

    def fit(counts: jax.Array) -> tuple[jax.Array, jax.Array]:
        bounds = SPOTS.bounds.astype(np.float32)
        fits = jocfpa.ocfpa_fit(SPOTS.residuals, *bounds, 0, datasets=counts)
        return fits.fun, fits.stderr

    jax.clear_caches()  # or JAX would keep the trace with the width before
    with mock.patch.object(lanes, "lane_count", lane_count):
        return jax.jit(fit).lower(counts), chosen[-1]


def timed_fits(program: Any, counts: jax.Array, at_truth: np.ndarray, rounds: int) -> Row:
    """Check the last call, since a CUDA graph once failed only when it was used again."""
    (took,) = interleaved({"fits": lambda: program(counts)}, rounds).values()
    right = share_right(program(counts)[0], at_truth)
    return Row([f"{took:.3f}", f"{right:.2%}"], right >= LEAST_RIGHT)


def pool_widths(sizes: Sizes) -> Iterator[Row]:
    counts, at_truth = spots(sizes.pooled_spots)
    programs: dict[str, Future[Any]] = {}
    with ThreadPoolExecutor() as pool:  # all have compiled before the first is timed
        for width in (None, *sizes.widths):
            lowered, chosen = lowered_fits(counts, width)
            programs[f"{chosen:,}" + ", the default" * (width is None)] = pool.submit(
                lowered.compile
            )

    def measure(program: Future[Any]) -> Row:
        return timed_fits(program.result(), jax.device_put(counts), at_truth, sizes.rounds)

    for label, program in programs.items():
        yield attempted([f"{len(counts):,}", label], measure, program)


def loops(sizes: Sizes, flag: str) -> Iterator[Row]:
    def rate(count: int) -> Row:
        entrant = seeds.calibrated("ocfpa", seeds.PROBLEMS["Rastrigin, D = 30"], count)
        took = np.median([seconds(entrant.call) for _ in range(sizes.rounds)])
        return Row([f"{entrant.evaluations / took / 1e6:,.2f} million evaluations a second"])

    def fits() -> Row:
        counts, at_truth = spots(sizes.pooled_spots)
        program = lowered_fits(counts, None)[0].compile()
        row = timed_fits(program, jax.device_put(counts), at_truth, sizes.rounds)
        return row._replace(cells=["{} s, {} right".format(*row.cells)])

    for count in sizes.seeds[::2]:
        yield attempted([f"Rastrigin, seeds: {count:,}", flag], rate, count)
    yield attempted([f"{sizes.pooled_spots:,} spots", flag], fits)


def without_graphs(sizes: Sizes) -> Iterator[Row]:
    return loops(sizes, "Off")


def with_graphs(sizes: Sizes) -> Iterator[Row]:
    """This needs a process in which XLA has not read its flags."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {GRAPH_FLAG}".strip()
    return loops(sizes, "On")
