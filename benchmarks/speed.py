"""Speed and memory beside other libraries, on a CPU."""

import argparse
import importlib.util
import time
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.support.common import hardware, interleaved, table
from benchmarks.support.contenders import COMPILED, ON_HOST, Task
from benchmarks.support.entrant import Entrant

MEMBERS = 20


class Setting(NamedTuple):
    seeds: int
    dim: int

    def __str__(self) -> str:
        return f"D = {self.dim:,}, {self.seeds} seed{'s' * (self.seeds > 1)}"


SETTINGS = [Setting(seeds, dim) for dim in (5, 30) for seeds in (30, 1)]


def objective(name: str, dim: int, dtype: str = "float64") -> Any:
    """Return a shifted function of (..., D), for NumPy and JAX alike. All but one are rotated."""
    rng = np.random.default_rng(0)
    centre = rng.uniform(-60, 60, dim).astype(dtype)
    if name == "sphere":
        return lambda x: ((x - centre) ** 2).sum(axis=-1)
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0].astype(dtype)

    def fun(x: Any) -> Any:
        z = (x - centre) @ rotation / 20
        if name == "ellipsoid":
            return (np.logspace(0, 6, dim) * z**2).sum(axis=-1)
        valley = z[..., 1:] + 1 - (z[..., :-1] + 1) ** 2
        return (100 * valley**2 + z[..., :-1] ** 2).sum(axis=-1)

    return fun


def rates(setting: Setting, names: list[str], rounds: int) -> dict[str, tuple[float, float, float]]:
    """Return each contender's evaluations per second, compile time and memory.

    The seconds are those of the processor, summed over its cores. Wall time depends on how well a
    contender gets a second core, which changes from one run to the next on a shared machine.
    """
    task = Task(objective("sphere", setting.dim), setting.dim, MEMBERS, np.float64)
    entrants = {name: Entrant(name, task, setting.seeds) for name in names}
    # Ours need a budget that holds all of their phases.
    least = {"ocfpa": 20 * setting.dim, "adaptive": 120_000, "mutax": 5 * setting.dim}
    for name, entrant in entrants.items():
        entrant.calibrate(max(least.get(name, 0), 5 * MEMBERS))
    calls = {name: entrant.call for name, entrant in entrants.items()}
    times = interleaved(calls, rounds, time.process_time)
    return {n: (e.evaluations / times[n], e.compile_seconds, e.bytes) for n, e in entrants.items()}


def throughput(names: list[str], options: argparse.Namespace) -> None:
    found = {setting: rates(setting, names, options.rounds) for setting in SETTINGS}
    views = {
        "Processor ns per evaluation": lambda r: f"{1e9 / r[0]:,.0f}",
        "Compile, s": lambda r: f"{r[1]:.1f}",
    }
    views["Peak buffers, MB"] = lambda r: f"{r[2] / 1e6:.2g}" if r[2] < 1e7 else f"{r[2] / 1e6:.0f}"
    for title, view in views.items():
        rows = ([n, *(view(own[n]).replace("nan", "–") for own in found.values())] for n in names)
        print(table([title, *found], rows), flush=True)


def time_to_target(names: list[str], options: argparse.Namespace) -> None:
    """Time single runs to 1e-8, within 10⁴·D evaluations. Each has its default population."""
    names, columns = [name for name in names if name != "objective alone"], {}
    for function, dim in (
        ("ellipsoid", 10),
        ("ellipsoid", 30),
        ("rosenbrock", 10),
        ("rosenbrock", 30),
    ):
        task = Task(objective(function, dim), dim, None, np.float64, 1e-8)
        entrants = {name: Entrant(name, task, 1) for name in names}
        times: dict[str, list[float]] = {name: [] for name in names}
        for seed in range(options.rounds):
            for name, entrant in entrants.items():
                if np.isinf(times[name]).sum() > options.rounds / 2:
                    continue  # its median is settled
                start = time.perf_counter()
                reached = float(entrant.run(np.asarray(seed), 10_000 * dim)[0]) <= task.target
                times[name].append(time.perf_counter() - start if reached else np.inf)
        columns[f"{function}, D = {dim}"] = {name: np.median(t) for name, t in times.items()}
    rows = (
        [n, *(f"{1e3 * c[n]:,.0f}".replace("inf", "never") for c in columns.values())]
        for n in names
    )
    print(table(["Median ms to 1e-8", *columns], rows), flush=True)


def scaling(options: argparse.Namespace) -> None:
    """Time ten times the seeds, the members or the budget. More members run as many generations."""
    steps = {"base": (30, 20, 1), "300 seeds": (300, 20, 1), "10 × budget": (30, 20, 10)}
    steps |= {"200 members": (30, 200, 1), "2,000 members": (30, 2000, 1)}
    calls, spent = {}, {}
    for name, (seeds, members, factor) in steps.items():
        # Five generations hold one orthogonal batch. A short base run would be mostly the cost of
        # the call, which would flatter every ratio.
        budget = factor * 100 * (5 * members + 81)
        entrant = Entrant("ocfpa", Task(objective("sphere", 30), 30, members, np.float64), seeds)
        calls[name] = partial(entrant.run, entrant.seed, budget)
        spent[name] = entrant.bytes / 1e6
    times = interleaved(calls, options.rounds)
    rows = ([name, f"{t / times['base']:.1f}", f"{spent[name]:.1f}"] for name, t in times.items())
    print(table(["ocfpa", "Time, relative", "Peak buffers, MB"], rows), flush=True)


def main() -> None:
    parts = ["rates", "target", "scaling"]
    installed = [
        n
        for n in (*COMPILED, *ON_HOST)
        if n not in ("mutax", "NiaPy FPA") or importlib.util.find_spec(n.split()[0].lower())
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--contenders", nargs="+", choices=installed, default=installed)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")  # `benchmarks.accelerator` measures a GPU
    print(hardware(), end="\n\n")
    jax.jit(jnp.sin)(0.0)  # so that no contender pays for starting the compiler
    if "rates" in options.parts:
        throughput(options.contenders, options)
    if "target" in options.parts:
        time_to_target(options.contenders, options)
    if "scaling" in options.parts:
        scaling(options)


if __name__ == "__main__":
    main()
