"""Quality on the twelve functions of CEC 2022, as minionpy has them, with the score of BBOB."""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
from numpy.typing import NDArray

from benchmarks.support.ablations import ABLATIONS
from benchmarks.support.common import stored, table
from benchmarks.support.peers import PEERS, Metered, run_peer
from benchmarks.support.scores import SOLVED, run_lanes, shares, with_interval

FUNCTIONS, DIM, BUDGET = range(1, 13), 10, 200_000


def errors(name: str, runs: int) -> NDArray:
    import minionpy

    problems = [minionpy.CEC2022Functions(n, DIM) for n in FUNCTIONS for _ in range(runs)]
    meters = [Metered(lambda x, p=p: p(x.tolist()), BUDGET, p.f_opt + SOLVED) for p in problems]
    lower, upper = np.array(problems[0].bounds, float).T
    if name not in PEERS:
        run_lanes(meters, lower, upper, method=ABLATIONS.get(name, name), max_evals=BUDGET)
    else:
        for seed, meter in enumerate(meters, 1):
            run_peer(name, meter, lower, upper, seed)
    return np.array([meter.best - p.f_opt for meter, p in zip(meters, problems, strict=True)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument(
        "--solvers",
        nargs="+",
        choices=["adaptive", *ABLATIONS, *PEERS],
        default=["adaptive", "L-SHADE"],
    )
    parser.add_argument("--runs", type=Path, default=Path("runs/cec_2022"), help="finished parts")
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    for name in options.solvers:
        compute = partial(errors, name, options.seeds)
        found = stored(options.runs / f"{name}-{options.seeds}.npy", compute)
        scores = shares(found, len(FUNCTIONS))
        rows.append([name, with_interval(scores), " ".join(f"{s:.2f}" for s in scores.mean(1))])
    print(table([f"D = {DIM}", f"{BUDGET:,} evaluations", "F1 to F12"], rows))


if __name__ == "__main__":
    main()
