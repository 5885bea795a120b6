"""What ``ocfpa_run`` costs over ``ocfpa_solve``, and what a second CPU device gains."""

import argparse
import tempfile
import uuid
from functools import partial
from pathlib import Path

import jax

import jocfpa
from benchmarks.support.common import hardware, interleaved, table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    jax.config.update("jax_enable_x64", True)
    problem = jocfpa.problems.get("rastrigin", 30, shift=1)
    solve = partial(jocfpa.ocfpa_solve, problem.fun, problem.lower, problem.upper, method="ocfpa")
    run = partial(jocfpa.ocfpa_run, problem.fun, problem.lower, problem.upper, 0, method="ocfpa")
    keys = jax.random.split(jax.random.key(0), 30)
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        one = {
            "ocfpa_solve, 1 seed": partial(solve, 0),
            "ocfpa_run": run,
            "ocfpa_run, checkpoint": lambda **budget: run(
                checkpoint=Path(folder, uuid.uuid4().hex), **budget
            ),
        }
        many = {
            "ocfpa_solve, 30 seeds": lambda **budget: jax.vmap(partial(solve, **budget))(keys),
            "ocfpa_run, one core": partial(run, seeds=30, devices=1),
            "ocfpa_run, all cores": partial(run, seeds=30),
        }
        for calls, budget in ((one, 6_000_000), (many, 250_000)):
            for call in calls.values():
                call(max_evals=1000)  # compiles
            times = interleaved({n: partial(c, max_evals=budget) for n, c in calls.items()}, rounds)
            first = next(iter(times.values()))
            print(
                table(
                    ["Call", "Seconds", "Ratio"],
                    ([n, f"{t:.2f}", f"{t / first:.2f}"] for n, t in times.items()),
                )
            )


if __name__ == "__main__":
    main()
