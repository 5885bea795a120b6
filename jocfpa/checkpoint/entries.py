"""The entries under which a checkpoint stores a state."""

import itertools
from typing import Any

from jocfpa.loop.scoring import Ranking
from jocfpa.loop.state import Clock, State, listed
from jocfpa.numerics.ranking import Score, Scored

COUNTERS = ("max_evals", "nfev", "searched", "nit", "last_phase")  # in the order of `Clock`


def core_of(state: State) -> dict[str, Any]:
    core = dict(zip(COUNTERS, state.clock, strict=True)) | _of_point("best", state.best)
    core |= {"seed": state.seed, "history": state.history, "x0": state.x0, "stamp": state.stamp}
    if (ranking := state.ranking) is not None:
        core |= _of_point("leader", ranking.leader)
        core["best.constraints"], core["constraint_weights"] = ranking.constraints, ranking.weights
        core["seeks_least_violation"] = ranking.seeks_least_violation
    return core


def with_core(fresh: State, core: dict[str, Any]) -> State:
    def point(name: str) -> Scored:
        violation = None if fresh.ranking is None else core[f"{name}.violation"]
        return Scored(core[f"{name}.point"], Score(core[f"{name}.value"], violation))

    ranking = None
    if fresh.ranking is not None:
        ranking = Ranking(
            weights=core["constraint_weights"],
            leader=point("leader"),
            seeks_least_violation=core["seeks_least_violation"],
            constraints=core["best.constraints"],
        )
    clock = Clock(*(core[name] for name in COUNTERS))
    return fresh._replace(
        clock=clock,
        best=point("best"),
        ranking=ranking,
        seed=core["seed"],
        history=core["history"],
        x0=core["x0"],
        stamp=core["stamp"],
    )


def _of_point(name: str, scored: Scored) -> dict[str, Any]:
    entries = {
        "point": scored.point,
        "value": scored.score.value,
        "violation": scored.score.violation,
    }
    return {f"{name}.{field}": array for field, array in entries.items() if array is not None}


def entries_of(state: State) -> dict[str, Any]:
    entries = core_of(state)
    for name, part in state.parts.items():
        entries |= part_entries(name, *listed(part))
    return entries


def part_entries(name: str, usual: list[Any], for_tol: list[Any]) -> dict[str, Any]:
    entries = {f"solver.{name}.{i}": array for i, array in enumerate(usual)}
    return entries | {f"solver.{name}.tol.{i}": array for i, array in enumerate(for_tol)}


def numbered(arrays: dict[str, Any], prefix: str) -> list[Any]:
    names = (f"{prefix}.{i}" for i in itertools.count())
    return [arrays[name] for name in itertools.takewhile(arrays.__contains__, names)]
