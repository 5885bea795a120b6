"""The main compile times and warm times, beside those of another commit. Run it from a clone.

Each of the two has a process of its own, and they take turns. Compiling includes tracing.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jocfpa
from benchmarks.support.common import hardware, seconds, table
from benchmarks.support.models import MODELS

ROOT = Path(__file__).parent.parent
SHORT = 0.2  # seconds; a quicker call is repeated for this long


def valley(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solver(dim: int, **options: Any) -> Callable[..., Any]:
    return lambda key: jocfpa.ocfpa_solve(valley, np.full(dim, -5.0), 5, key, **options).fun


def fit(key: jax.Array, **options: Any) -> jax.Array:
    model = MODELS["wave"]
    y = jnp.asarray(model.data(200)[1])[key]
    return jocfpa.ocfpa_fit(model.residuals, *model.bounds, key, args=y, **options).stderr


def constrained(key: jax.Array, **options: Any) -> jax.Array:
    beam = jocfpa.problems.get("welded_beam")
    options = {"constraints": beam.constraints, "method": "adaptive", "max_evals": 20_000} | options
    return jocfpa.ocfpa_solve(beam.fun, beam.lower, beam.upper, key, **options).fun


def rastrigin(key: jax.Array) -> jax.Array:
    problem = jocfpa.problems.get("rastrigin", 30, shift=1)
    call = problem.fun, problem.lower, problem.upper, key
    return jocfpa.ocfpa_solve(*call, method="ocfpa", max_evals=20_000).fun


def squares(key: jax.Array) -> jax.Array:
    """An objective that gains from a second core."""
    t = np.linspace(0, 4, 500)

    def loss(p: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) - np.cos(5 * t)) ** 2)

    return jocfpa.ocfpa_solve(loss, np.zeros(4), 9, key, method="adaptive", max_evals=2000).fun


def network(key: jax.Array) -> jax.Array:
    """An objective that gains from batching."""
    rng = np.random.default_rng(0)
    inner, outer = rng.normal(size=(512, 10)), rng.normal(size=(512, 512)) / 512

    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum((outer @ jnp.tanh(inner @ (x - 1) / 9)) ** 2)

    options = {"method": "adaptive", "max_evals": 2000, "target": 1e-9}
    return jocfpa.ocfpa_solve(loss, np.full(10, -5.0), 5, key, **options).fun


def on_the_host(key: jax.Array) -> jax.Array:
    def loss(x: jax.Array) -> jax.Array:
        return jax.pure_callback(
            lambda x: np.asarray(x).var(axis=-1), x[0], x, vmap_method="expand_dims"
        )

    return jocfpa.ocfpa_solve(loss, np.full(10, -5.0), 5, key, method="ocfpa", max_evals=5000).fun


# A function of a seed, and the number of seeds under vmap.
CASES: dict[str, tuple[Callable[..., Any], int | None]] = {
    "ocfpa": (solver(30, method="ocfpa", max_evals=300_000), None),
    "ocfpa, 30 seeds": (solver(30, method="ocfpa", max_evals=30_000), 30),
    "ocfpa, 30 seeds of Rastrigin": (rastrigin, 30),
    "the default": (solver(30), None),
    "adaptive": (solver(30, method="adaptive", max_evals=100_000), None),
    "adaptive, 30 seeds": (solver(30, method="adaptive", max_evals=20_000), 30),
    "adaptive, 30 seeds of 500 squares": (squares, 30),
    "adaptive, 64 seeds with a target": (solver(10, method="adaptive", target=1e-8), 64),
    "adaptive, polish": (solver(10, method="adaptive", polish=True, max_evals=50_000), None),
    "constrained": (constrained, None),
    "a fit": (fit, None),
    "200 fits": (fit, 200),
    "large products, 64 seeds with a target": (network, 64),
    "a callback, 30 seeds": (on_the_host, 30),
}


def serve() -> None:
    """Answer each line, "compile" or "run" and a case, with its seconds."""
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(0.0)  # starts the compiler
    for line in sys.stdin:
        command, name = line.strip().split(" ", 1)
        function, count = CASES[name]
        seeds, start = np.arange(count) if count else np.asarray(0), time.perf_counter()
        if command == "compile":
            jax.clear_caches()
            program = jax.jit(jax.vmap(function) if count else function).lower(seeds).compile()
            times = [time.perf_counter() - start]
        else:
            times = []
            while sum(times) < SHORT:
                times.append(seconds(partial(program, seeds)))
        print(np.median(times), flush=True)


def worker(commit: str | None, stack: ExitStack) -> Callable[[str], float]:
    """Start a process that has a commit's package, or this checkout's, and these benchmarks."""
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    if commit is not None:
        archive = subprocess.check_output(["git", "archive", commit, "jocfpa"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    own = {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)]), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command, pipe = [sys.executable, "-P", __file__, "--serve"], subprocess.PIPE
    process = subprocess.Popen(command, env=os.environ | own, stdin=pipe, stdout=pipe, text=True)
    stack.enter_context(process)

    def ask(line: str) -> float:
        print(line, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return ask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base", default="HEAD", help="the commit to compare with")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--compiles", type=int, default=1, help="rounds of compiling")
    parser.add_argument("--rounds", type=int, default=3, help="rounds of warm runs")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options, rows = parser.parse_args(), []
    if options.serve:
        return serve()
    with ExitStack() as stack:
        workers = [worker(commit, stack) for commit in (None, options.base)]
        for name in options.cases:
            rows.append([name])
            for command, rounds, unit in (
                ("compile", options.compiles, 1),
                ("run", options.rounds, 1e3),
            ):
                times = [[ask(f"{command} {name}") for ask in workers] for _ in range(rounds)]
                own, other = unit * np.median(times, axis=0)
                rows[-1] += [f"{own:,.1f}", f"{other:,.1f}", f"{own / other:.2f}"]
    header = ["", "Compile, s", options.base, "Ratio", "Warm, ms", options.base, "Ratio"]
    print(hardware(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
