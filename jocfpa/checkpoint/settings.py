"""A run's settings, which its checkpoint and the processes that share it must agree on."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checkpoint.digests import digest_of
from jocfpa.checks import x64_is_on
from jocfpa.inputs.objective import Functions, as_tuple
from jocfpa.inputs.traced import Traced
from jocfpa.loop.state import seed_of
from jocfpa.loop.task import Task
from jocfpa.version import __version__

# Not every file has recorded these.
OPTIONAL = ("linear", "polish optimizer", "per_dataset values", "unread dimensions")
DIGESTS = ("args", "fun", "datasets", "where", "per_dataset", "per_dataset values")
SAME_MOVES = 1e-4  # how far another machine's rounding may change what an optimizer does


def describe(task: Task, key: Any, keeps_results: bool = False) -> dict[str, Any]:
    """List the settings that a run must share with its checkpoint."""
    problem, space, layout = task.problem, task.problem.space, task.problem.space.layout
    settings = {
        "jax_enable_x64": x64_is_on(),
        "dtype": str(space.lower.dtype),
        "shape of x": [layout.paths(), layout.shapes],
        **{name: getattr(space, name) for name in ("lower", "upper", "integer", "log_scale")},
        **task.solver.settings(problem, keeps_results),
        "key": seed_of(jnp.asarray(key)),
        "x0": problem.x0 if problem.given else None,
        "maximize": problem.sign < 0,
        "equality_tol": None if problem.sizes_equalities else problem.equality_tol,
        "history": task.stopping.history,
    }
    return json.loads(json.dumps(settings, default=_plain))


def _plain(value: Any) -> Any:
    if not isinstance(value, Traced):
        return value.tolist()
    code = None if value.program.calls_back() else value.digest()
    return {"code": code, "answers": value.trial_answers(), **versions()}


def is_code(setting: Any) -> bool:
    """Tell the record of a function in the user's own method."""
    return isinstance(setting, dict) and "code" in setting


def describe_functions(functions: Functions) -> dict[str, Any]:
    """List what can be known of the user's functions without calling them."""
    return {
        "args": digest_of(as_tuple(functions.args)),
        "fun": digest_of(tuple(functions.by_name().values()), bare_functions=False),
        "stochastic": bool(functions.stochastic),
        "constraints": functions.constraints is not None,
        "equalities": functions.equalities is not None,
        "loss": None if functions.loss == "linear" else functions.loss,
    }


def differs(name: str, stored: dict[str, Any], value: Any) -> bool:
    """Tell whether a file's settings rule out this value."""
    if name in OPTIONAL and name not in stored:
        return False
    if is_code(value) and is_code(stored.get(name)):
        old = stored[name]
        # Another version may trace the same function otherwise, and no trace shows a callback.
        if value["code"] and (value["code"] == old["code"] or versions().items() <= old.items()):
            return bool(value["code"] != old["code"])
        return not _are_close(old["answers"], value["answers"])
    if name == "polish optimizer":
        return not _are_close(stored[name], value)
    return bool(stored.get(name) != value)


def _are_close(old: list[float], new: list[float]) -> bool:
    return len(old) == len(new) and np.allclose(old, new, SAME_MOVES, 0)


def versions() -> dict[str, str]:
    return {"jax": jax.__version__, "jocfpa": __version__}
