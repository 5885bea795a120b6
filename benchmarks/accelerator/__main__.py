"""Check and measure the device that JAX finds, and write the tables for docs/speed.md."""

import argparse
import sys
import time
from pathlib import Path
from typing import TextIO

from benchmarks.accelerator.parts import PARTS, Part, describe_device
from benchmarks.accelerator.processes import rows_of
from benchmarks.accelerator.rows import FULL, SMALL, Sizes
from benchmarks.support.common import table

SPARE = 0.02  # of the time, for starting this process and ending the last one


def report(parts: list[Part], sizes: Sizes, seconds: float, file: TextIO) -> int:
    """Write each row as it comes, and count those that fail. Unused time passes to the next job."""

    def write(text: str) -> None:
        for stream in (sys.stdout, file):
            print(text, end="", file=stream, flush=True)

    start = deadline = time.monotonic()
    (device,) = rows_of(describe_device, sizes, start + seconds)
    write(f"{device.cells[0]}.{' These are the small sizes.' * (sizes is SMALL)}\n")
    total, failed = sum(sum(part.jobs.values()) for part in parts), int(not device.passed)
    for part in parts:
        write(f"\n{part.caption}\n\n{table(part.header, [])}")
        for job, share in part.jobs.items():
            deadline += (1 - SPARE) * seconds * share / total
            for row in rows_of(job, sizes, deadline):
                write(f"| {' | '.join(row.cells)} |\n")
                failed += not row.passed
    write(f"\nIt took {time.monotonic() - start:.0f} s. Rows that failed: {failed}.\n")
    return failed


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--small", action="store_true", help="sizes that suit a CPU")
    add("--parts", nargs="+", choices=list(PARTS), default=list(PARTS), help="default: all")
    add("--minutes", type=float, default=8, help="the time limit of all parts (default: 8)")
    add("--out", type=Path, default=Path("runs/accelerator.md"), help="default: %(default)s")
    options = parser.parse_args()
    if not 0 < options.minutes <= 24 * 60:
        parser.error("--minutes must be above 0, and at most a day")
    try:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        file = options.out.open("w", encoding="utf-8")
    except OSError as error:
        parser.error(f"--out cannot be written: {error}")
    parts = [part for name, part in PARTS.items() if name in options.parts]
    with file:
        try:
            failed = report(parts, SMALL if options.small else FULL, 60 * options.minutes, file)
        except KeyboardInterrupt:
            print("\nIt was interrupted here.", file=file)
            return 130
    print(f"Wrote {options.out}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
