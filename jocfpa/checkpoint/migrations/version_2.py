"""What sets format 2 apart from format 3.

A fit then ranked points by their sum of squares, and now does by its root. The adaptive method then
had L-SHADE for every problem. Where it has none now, CMA-ES takes over its turn.
"""

from typing import Any

import numpy as np

from jocfpa.loop.state import State
from jocfpa.solvers.adaptive.schedule import EVOLVE, SMALL


def cleaned(old: dict[str, Any], fresh: State) -> dict[str, Any]:
    # Those stamps did not cover the code. One of zeros has the best point evaluated again.
    arrays = old | {"state.stamp": np.zeros_like(fresh.stamp)}
    if "fit" in fresh.parts:
        squares = (".score.value", ".history")
        return arrays | {name: np.sqrt(a) for name, a in arrays.items() if name.endswith(squares)}
    if is_evolving_no_more(old, fresh).any():
        kind = arrays["state.method.episode.kind"]
        arrays["state.method.episode.kind"] = np.where(kind == EVOLVE, SMALL, kind).astype(
            kind.dtype
        )
    dropped = ("state.polish.independent", *["state.method.shade"] * _has_no_shade(fresh))
    return {name: a for name, a in arrays.items() if not name.startswith(dropped)}


def is_evolving_no_more(old: dict[str, Any], fresh: State) -> np.ndarray:
    """Mark the runs that were in a turn of L-SHADE, which their method no longer has."""
    return (np.asarray(old.get("state.method.episode.kind", -1)) == EVOLVE) & _has_no_shade(fresh)


def _has_no_shade(fresh: State) -> bool:
    return getattr(fresh.parts["method"], "shade", None) is None
