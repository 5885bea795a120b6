"""The entries under which a checkpoint stores a state."""

import itertools
from typing import Any

import jax

from jocfpa.loop.scoring import Ranking
from jocfpa.loop.state import Clock, PartArrays, Signature, State, arrays_of
from jocfpa.numerics.ranking import Score, Scored

COUNTERS = ("max_evals", "nfev", "searched", "nit", "last_phase")  # in the order of `Clock`


def entries_of(state: State) -> dict[str, Any]:
    entries = dict(zip(COUNTERS, state.clock, strict=True)) | _of_point("best", state.best)
    entries |= {"seed": state.seed, "history": state.history, "x0": state.x0, "stamp": state.digest}
    if (ranking := state.ranking) is not None:
        entries |= _of_point("leader", ranking.leader)
        entries["best.constraints"] = ranking.constraints
        entries["constraint_weights"] = ranking.weights
        entries["seeks_least_violation"] = ranking.seeks_least_violation
    for name, part in state.parts.items():
        usual, for_tol = arrays_of(part)
        entries |= {f"solver.{name}.{i}": array for i, array in enumerate(usual)}
        entries |= {f"solver.{name}.tol.{i}": array for i, array in enumerate(for_tol)}
    return entries


def _of_point(name: str, scored: Scored) -> dict[str, Any]:
    entries = {"point": scored.point, **scored.score._asdict()}
    return {f"{name}.{field}": array for field, array in entries.items() if array is not None}


def state_of(entries: dict[str, Any], signature: Signature) -> State:
    """Return a state for ``Task.begin`` to go on from."""

    def point(name: str) -> Scored:
        violation = entries[f"{name}.violation"] if "constraint_weights" in entries else None
        return Scored(entries[f"{name}.point"], Score(entries[f"{name}.value"], violation))

    def numbered(prefix: str) -> list[Any]:
        names = (f"solver.{prefix}.{i}" for i in itertools.count())
        return [entries[name] for name in itertools.takewhile(entries.__contains__, names)]

    ranking = None
    if "constraint_weights" in entries:
        ranking = Ranking(
            weights=entries["constraint_weights"],
            leader=point("leader"),
            seeks_least_violation=entries["seeks_least_violation"],
            constraints=entries["best.constraints"],
        )
    parts = {name.split(".")[1] for name in entries if name.startswith("solver.")}
    return State(
        clock=Clock(*(entries[name] for name in COUNTERS)),
        seed=entries["seed"],
        best=point("best"),
        history=entries["history"],
        ranking=ranking,
        parts={name: PartArrays(numbered(name), numbered(f"{name}.tol")) for name in parts},
        x0=entries["x0"],
        signature=signature,
        digest=entries["stamp"],
    )


def named(tree: Any, prefix: str) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
