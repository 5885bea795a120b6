"""Tracing and compiling, each in a fresh process, beside another checkout of jocfpa."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jocfpa
from benchmarks.support import datasets
from benchmarks.support.common import hardware, table

ROOT = Path(__file__).parent.parent
CASES = {
    "ocfpa": {"method": "ocfpa"},
    "adaptive": {"method": "adaptive"},
    "adaptive, polish": {"method": "adaptive", "polish": True},
    "adaptive, STAT5": {"method": "adaptive", "log_scale": True},
}


def compile_seconds(case: str, data: Path) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(0.0)  # starts the compiler
    problem = jocfpa.problems.get("rosenbrock", 8)
    if "STAT5" in case:
        problem = datasets.stat5(data).summed()
    solve = partial(jocfpa.ocfpa_solve, problem.fun, problem.lower, problem.upper, **CASES[case])
    start = time.perf_counter()
    jax.jit(solve).lower(0).compile()
    return time.perf_counter() - start


def in_a_fresh_process(checkout: Path, case: str, data: Path | None) -> float:
    command = [sys.executable, "-P", __file__, "--case", case, "--data", str(data)]
    # The checkout's own `benchmarks` must not be found, so only its package goes on the path.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jocfpa").symlink_to(checkout.resolve() / "jocfpa")
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "0"
        return float(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, nargs="*", default=[], help="other checkouts")
    parser.add_argument("--data", type=Path, help="the folder that holds boehm/, for STAT5")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--case", choices=list(CASES), help="time this alone, in this process")
    options = parser.parse_args()
    if options.case:
        return print(compile_seconds(options.case, options.data))
    checkouts, rows = [ROOT, *options.beside], []
    for case in (case for case in CASES if options.data or "STAT5" not in case):
        rounds = range(options.rounds)
        times = [[in_a_fresh_process(c, case, options.data) for c in checkouts] for _ in rounds]
        own, *others = np.median(times, axis=0)
        rows.append([case, f"{own:.1f}", *(f"{t:.1f} (ratio {own / t:.2f})" for t in others)])
    print(hardware(), table(["Seconds", "This checkout", *options.beside], rows), sep="\n\n")


if __name__ == "__main__":
    main()
