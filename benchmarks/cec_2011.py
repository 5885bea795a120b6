"""Quality on the 22 real problems of CEC 2011, as minionpy has them, beside its L-SHADE."""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks.support.ablations import ABLATIONS
from benchmarks.support.common import stored, table
from benchmarks.support.peers import Metered, run_peer
from benchmarks.support.scores import run_lanes

BUDGET, PEER = 50_000, "L-SHADE"
TUNED = [1, 5, 7, 11, 13, 14, 16, 17, 18, 21]
HELD_OUT = [number for number in range(1, 23) if number not in TUNED]
METHODS = {"adaptive": "adaptive", **ABLATIONS}
LEVEL, DIGITS = 0.05, 1e-6  # of the rank-sum test; the relative difference of medians that matters


def values(name: str, number: int, seeds: int) -> NDArray:
    import minionpy

    problem = minionpy.CEC2011Functions(number)
    meters = [Metered(lambda x: problem(x.tolist()), BUDGET) for _ in range(seeds)]
    lower, upper = np.array(problem.bounds, float).T
    if name == PEER:
        for seed, meter in enumerate(meters, 1):
            run_peer(name, meter, lower, upper, seed)
    else:
        run_lanes(meters, lower, upper, method=METHODS[name], max_evals=BUDGET)
    return np.array([meter.best for meter in meters])


def verdict(ours: NDArray, peers: NDArray) -> str:
    lead = np.median(peers) - np.median(ours)
    if abs(lead) <= DIGITS * max(abs(np.median(peers)), 1):
        return "level"
    if stats.mannwhitneyu(ours, peers).pvalue > LEVEL:
        return "level"
    return "ahead" if lead > 0 else "behind"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, nargs="+", default=HELD_OUT + TUNED)
    parser.add_argument("--seeds", type=int, default=15)
    parser.add_argument("--method", choices=list(METHODS), default="adaptive")
    parser.add_argument("--runs", type=Path, default=Path("runs/cec_2011"), help="finished parts")
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    for number in options.problems:
        ours, peers = (
            stored(
                options.runs / f"{name}-{number}-{options.seeds}.npy",
                partial(values, name, number, options.seeds),
            )
            for name in (options.method, PEER)
        )
        medians = (f"{np.median(found):.7g}" for found in (ours, peers))
        rows.append([number, "yes" if number in TUNED else "no", *medians, verdict(ours, peers)])
    print(table(["Problem", "Tuned on", options.method, PEER, "Verdict"], rows))


if __name__ == "__main__":
    main()
