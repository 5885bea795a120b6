"""Check and measure the device that JAX finds, and write the tables for docs/speed.md."""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path
from typing import TextIO

from benchmarks.accelerator.parts import PARTS, Part, describe_device
from benchmarks.accelerator.processes import rows_of
from benchmarks.accelerator.rows import FULL, SMALL, Sizes
from benchmarks.support.common import table

SPARE = 0.02  # of the time, for starting this process and ending the last one


def report(parts: dict[str, Part], sizes: Sizes, seconds: float, file: TextIO) -> int:
    """Write each row as it comes, and count those that fail. Unused time passes to the next job."""

    def write(text: str) -> None:
        for stream in (sys.stdout, file):
            print(text, end="", file=stream, flush=True)

    start = deadline = time.monotonic()
    (device,) = rows_of(describe_device, sizes, start + seconds)
    write(f"{device.cells[0]}.{' These are the small sizes.' * (sizes is SMALL)}\n")
    total = sum(sum(part.jobs.values()) for part in parts.values())
    failed: Counter[str] = Counter()
    for name, part in parts.items():
        write(f"\n{part.caption}\n\n{table(part.header, [])}")
        for job, share in part.jobs.items():
            deadline += (1 - SPARE) * seconds * share / total
            for row in rows_of(job, sizes, deadline):
                write(f"| {' | '.join(row.cells)} |\n")
                if not row.passed:
                    failed[name] += 1
    count = failed.total() + (not device.passed)
    write(f"\nIt took {time.monotonic() - start:.0f} s. Failures: {count}.\n")
    if failed:
        write(f"To repeat the parts that failed, pass `--parts {' '.join(failed)}`.\n")
    return count


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--small", action="store_true", help="sizes that suit a CPU")
    add("--parts", nargs="+", choices=list(PARTS), default=list(PARTS), help="default: all")
    add("--minutes", type=float, default=9, help="the time limit of all parts (default: 9)")
    add("--out", type=Path, default=Path("runs/accelerator.md"), help="default: %(default)s")
    options = parser.parse_args()
    if not 0 < options.minutes <= 24 * 60:
        parser.error("--minutes must be above 0, and at most a day")
    try:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        file = options.out.open("w", encoding="utf-8")
    except OSError as error:
        parser.error(f"--out cannot be written: {error}")
    parts = {name: part for name, part in PARTS.items() if name in options.parts}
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
