"""From format 1 to format 2.

The paper's method kept the state that it has now. The adaptive method's was of another design.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checkpoint.contents import Caller, Contents
from jocfpa.checkpoint.migrations.version_1_batch import waiting_batch
from jocfpa.checks import without_key
from jocfpa.inputs.tracing import is_array
from jocfpa.numerics.box import Box


def to_version_2(old: Contents, caller: Caller) -> Contents:
    settings = _restated(old.settings, caller)
    box, is_paper = _box(settings), settings["method"] == "OCFPA"
    arrays = {n: a for n, a in old.arrays.items() if is_paper or not n.startswith("state.method")}
    for name in {"state.best.point", "state.method.flowers.point"} & arrays.keys():
        arrays[name] = np.clip(arrays[name], *map(np.asarray, box))
    value = arrays["state.best.score.value"]
    x0 = np.array(settings["x0"] or [], settings["dtype"]).reshape(-1, box.dim)
    arrays["state.x0"] = np.broadcast_to(x0, value.shape + x0.shape)
    if "state.best.score.violation" in arrays:  # it adds up the excesses without weights
        inequalities, equalities = old.notes.get("columns") or (caller.constraint_count, 0)
        ones = np.ones((*value.shape, inequalities + 2 * equalities), value.dtype)
        best = {name: a for name, a in arrays.items() if name.startswith("state.best")}
        arrays |= {name.replace("best", "guide.leader"): a for name, a in best.items()}
        arrays |= {"state.guide.weights": ones, "state.guide.sides": ones * np.nan}
        arrays["state.guide.resigned"] = np.zeros(value.shape, bool)
    if old.notes.get("asked") and not is_paper:
        arrays["foreign"] = np.asarray(waiting_batch(old.arrays, box, settings["pop_size"]))
    return Contents(settings, old.notes, arrays)


def _restated(old: dict[str, Any], caller: Caller) -> dict[str, Any]:
    """Restate the settings that are written differently now, where they agree."""
    now = caller.settings
    old = old | {"fun": now.get("fun")}
    if old.get("args") == _digest(caller.args):
        old["args"] = now.get("args")
    for name in ("lower", "upper"):  # a float32 box was rounded to the nearest, not inward
        comparable = now.get("dtype") == "float32" and np.shape(old[name]) == np.shape(now[name])
        if comparable and np.allclose(old[name], now[name], 2.0**-23, 2.0**-126):
            old[name] = now[name]
    return old


def _digest(args: Any) -> str | None:
    digest = hashlib.sha256()
    for leaf in filter(is_array, jax.tree.leaves(args)):
        try:
            digest.update(np.asarray(jnp.asarray(without_key(leaf))).tobytes())
        except OverflowError:  # that release took no such int
            return None
    return digest.hexdigest()


def _box(settings: dict[str, Any]) -> Box:
    lower, upper = np.array([settings["lower"], settings["upper"]], settings["dtype"])
    margin = (0.5 * (np.array(settings["integer"] or False) & (lower < upper))).astype(lower.dtype)
    ends = jnp.asarray(np.stack([lower - margin, upper + margin]))
    return Box(*jnp.where(np.atleast_2d(settings["log_scale"] or False), jnp.log(ends), ends))
