"""A run's settings, which its checkpoint and the processes that share it must agree on."""

import json
from typing import Any

import jax
import jax.numpy as jnp

from jocfpa.checkpoint.digests import digest_of
from jocfpa.checks import x64_is_on
from jocfpa.inputs.objective import Functions, as_tuple
from jocfpa.loop.state import seed_of
from jocfpa.loop.task import Task
from jocfpa.version import __version__


def describe(task: Task, key: Any, keeps_results: bool = False) -> dict[str, Any]:
    """List the settings that a run must share with its checkpoint."""
    problem, space, layout = task.problem, task.problem.space, task.problem.space.layout
    settings = {
        "jax_enable_x64": x64_is_on(),
        "dtype": str(space.lower.dtype),
        "shape of x": [layout.paths(), layout.shapes],
        **{name: getattr(space, name) for name in ("lower", "upper", "integer", "log_scale")},
        **task.solver.settings(keeps_results),
        "key": seed_of(jnp.asarray(key)),
        "x0": problem.x0 if problem.given else None,
        "maximize": problem.sign < 0,
        "equality_tol": None if problem.sizes_equalities else problem.equality_tol,
        "history": task.stopping.history,
    }
    return json.loads(json.dumps(settings, default=lambda array: array.tolist()))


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


def versions() -> dict[str, str]:
    return {"jax": jax.__version__, "jocfpa": __version__}
