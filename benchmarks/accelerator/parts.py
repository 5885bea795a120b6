"""The parts, in their order."""

from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.accelerator import answers, large, seeds, settings
from benchmarks.accelerator.processes import Job
from benchmarks.accelerator.rows import Row, Sizes
from benchmarks.support.common import hardware


class Part(NamedTuple):
    caption: str
    header: list[str]
    jobs: dict[Job, int]  # with each one's share of the time, in seconds of the nine minutes


def describe_device(_: Sizes) -> Iterator[Row]:
    yield Row([hardware()])


PARTS = {
    "seeds": Part(
        "Millions of evaluations a second, with 20 members in float32.",
        seeds.HEADER,
        {seeds.on_the_device: 125, seeds.on_one_core: 25},
    ),
    "answers": Part(
        "Right answers, beside the same calls on the CPU, which makes fewer fits.",
        answers.HEADER,
        {answers.in_float32: 45, answers.in_float64: 45},
    ),
    "large": Part(
        "Large jobs in float32. A fit is right if it is at least as good as the true parameters.",
        large.HEADER,
        {large.large_jobs: 125},
    ),
    "pool": Part(
        "The width of the pool, for fits of Gaussian spots in float32. The pool holds the fits "
        "that advance together, and each has a lane in it.",
        settings.POOL_HEADER,
        {settings.pool_widths: 75},
    ),
    "graphs": Part(
        f"One CUDA graph for each loop, with `{settings.GRAPH_FLAG}`. A CPU ignores that flag.",
        settings.GRAPH_HEADER,
        {settings.without_graphs: 50, settings.with_graphs: 50},
    ),
}
