"""What the jobs share: their sizes, and the rows that they yield."""

import traceback
from collections.abc import Callable
from typing import NamedTuple


class Sizes(NamedTuple):
    seeds: tuple[int, ...]
    checked_fits: int
    population: int
    spots: int
    pooled_spots: int
    widths: tuple[int, ...]  # of the pool, beside the default
    rounds: int


# The checked fits are enough to need several blocks for the factorizations in their errors.
FULL = Sizes(
    seeds=(1, 100, 10_000, 100_000),
    checked_fits=20_000,
    population=100_000,
    spots=1_000_000,
    pooled_spots=2**17,
    widths=(1024, 4096, 2**15),
    rounds=3,
)
SMALL = Sizes(
    seeds=(1, 100),
    checked_fits=200,
    population=10_000,
    spots=10_000,
    pooled_spots=1024,
    widths=(64,),
    rounds=3,
)


class Row(NamedTuple):
    cells: list[str]
    passed: bool = True


def attempted(labels: list[str], measure: Callable[..., Row], *arguments: object) -> Row:
    """Return a measured row after its labels, or a row that names the error."""
    try:
        row = measure(*arguments)
    except Exception as error:
        traceback.print_exc()
        return Row([*labels, failure(f"{type(error).__name__}: {error}")], passed=False)
    return row._replace(cells=[*labels, *row.cells])


def failure(cause: str) -> str:
    """Fit a cause into one cell of a table."""
    return f"**Failed:** {' '.join(cause.replace('|', '/').split()):.150}"
