"""A run's settings, which its checkpoint and the processes that share it must agree on."""

import enum
import functools
import json
import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import x64_is_on
from jocfpa.inputs import fingerprint
from jocfpa.inputs.objective import as_tuple
from jocfpa.inputs.tracing import is_array
from jocfpa.loop.state import seed_of
from jocfpa.loop.task import Task
from jocfpa.version import __version__


def describe(task: Task, key: Any) -> dict[str, Any]:
    """List the settings that a run must share with its checkpoint."""
    problem, space, layout = task.problem, task.problem.space, task.problem.space.layout
    settings = {
        "jax_enable_x64": x64_is_on(),
        "dtype": str(space.lower.dtype),
        "shape of x": [layout.paths(), layout.shapes],
        **{name: getattr(space, name) for name in ("lower", "upper", "integer", "log_scale")},
        **task.solver.settings(),
        "key": seed_of(jnp.asarray(key)),
        "x0": problem.x0 if problem.given else None,
        "maximize": problem.sign < 0,
        "equality_tol": problem.equality_tol,
        "history": task.stopping.history,
    }
    return json.loads(json.dumps(settings, default=lambda array: array.tolist()))


def describe_functions(functions: dict[str, Any], task: Task) -> dict[str, Any]:
    """List what can be known of the user's functions without calling them."""
    callables = tuple(functions[name] for name in ("fun", "constraints", "equalities"))
    loss = task.problem.objective.loss
    return {
        "args": digest_of(as_tuple(functions["args"])),
        "fun": digest(_contents(callables, bare_functions=False)),
        "stochastic": task.problem.noisy,
        "constraints": functions["constraints"] is not None,
        "equalities": functions["equalities"] is not None,
        "loss": None if loss == "linear" else loss,
    }


def digest_of(tree: Any) -> str:
    return digest(_contents(tree))


def versions() -> dict[str, str]:
    return {"jax": jax.__version__, "jocfpa": __version__}


def digest(parts: Iterable[bytes]) -> str:
    return fingerprint.digest(parts).hex()


def _contents(tree: Any, bare_functions: bool = True) -> Iterator[bytes]:
    """Yield the structure, strings and numbers of a pytree, and the values bound in partials."""
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None):
        if isinstance(leaf, functools.partial):
            yield from _contents((leaf.func, leaf.args, leaf.keywords), bare_functions)
        elif is_array(leaf) or hasattr(leaf, "aval"):
            is_key = jnp.issubdtype(getattr(leaf, "dtype", int), jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
            content = repr(array).encode() if array.dtype == object else array.tobytes()
            yield f"{jax.tree_util.keystr(path)} {array.shape} {array.dtype}".encode() + content
        elif isinstance(leaf, str | bytes | enum.Enum | os.PathLike):
            yield f"{jax.tree_util.keystr(path)} {leaf!r}".encode()
        elif bare_functions:
            name = getattr(leaf, "__name__", type(leaf).__name__)
            yield f"{jax.tree_util.keystr(path)} {name}".encode()
