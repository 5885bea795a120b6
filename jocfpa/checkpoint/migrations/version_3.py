"""Migration of the states in formats 1 to 3, which stored each array under its field's name.

A file lists a solver's arrays in the order that they still have, so they only need numbers. The
arrays that have been added since take their first values.
"""

from typing import Any

from jocfpa.checkpoint.entries import COUNTERS, core_of, entries_of, part_entries
from jocfpa.checkpoint.migrations import version_1, version_2
from jocfpa.loop.state import State, listed, named

CORE = {
    **{name: f"clock.{name}" for name in COUNTERS},
    **{name: name for name in ("seed", "history", "x0", "stamp", "best.point")},
    **{f"best.{name}": f"best.score.{name}" for name in ("value", "violation")},
    **{f"leader.{name}": f"guide.leader.score.{name}" for name in ("value", "violation")},
    "leader.point": "guide.leader.point",
    "best.constraints": "guide.sides",
    "constraint_weights": "guide.weights",
    "seeks_least_violation": "guide.resigned",
}
ADDED = {1: (), 2: (".rugged", ".flat", ".seen"), 3: (".flat", ".seen")}


def arrays_now(version: int, old: dict[str, Any], fresh: State) -> dict[str, Any]:
    """Return the entries of format 4."""
    if version == 1:
        old = version_1.cleaned(old, fresh)
    if version <= 2:
        old = version_2.cleaned(old, fresh)
    arrays = core_of(fresh) if version <= 2 else {}
    arrays |= {name: old[f"state.{then}"] for name, then in CORE.items() if f"state.{then}" in old}
    if "fit" in fresh.parts:  # `old_fits` takes it from here
        return entries_of(fresh) | arrays | {"searched": arrays.get("nfev")}
    for name, part in fresh.parts.items():
        stored = {
            n: a for n, a in old.items() if n == f"state.{name}" or n.startswith(f"state.{name}.")
        }
        for_tol = [a for n, a in stored.items() if ".agreement" in n]
        usual = [a for n, a in stored.items() if ".agreement" not in n]
        if not usual and version == 1:
            usual = listed(part)[0]
        names = [n for n in named(part) if ".agreement" not in n]
        for place, (field, first) in enumerate(zip(names, listed(part)[0], strict=True)):
            if any(added in field for added in ADDED[version]):
                usual.insert(place, first)
        arrays |= part_entries(name, usual, for_tol)
    return arrays
