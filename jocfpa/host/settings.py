"""A run's settings, which its checkpoint and the processes that share it must agree on."""

import dataclasses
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
from jocfpa.loop.state import seed_of
from jocfpa.problem import fingerprint as form
from jocfpa.problem.objective import as_tuple
from jocfpa.problem.problem import Request
from jocfpa.problem.tracing import is_array
from jocfpa.version import __version__


def describe(request: Request) -> dict[str, Any]:
    """List the settings that a run must share with its checkpoint."""
    plan = request.plan
    space, layout = plan.space, plan.space.layout
    settings = {
        "jax_enable_x64": x64_is_on(),
        "dtype": str(space.lower.dtype),
        "shape of x": [layout.paths(), layout.shapes],
        **{name: getattr(space, name) for name in ("lower", "upper", "integer", "log_scale")},
        "method": type(plan.method).__name__,
        **dataclasses.asdict(plan.method),  # type: ignore[call-overload]
        "key": seed_of(jnp.asarray(request.key)),
        "x0": request.x0 if len(request.x0) else None,
        "maximize": plan.goal.sign < 0,
        "equality_tol": plan.goal.equality_tol,
        "history": plan.history,
    }
    return json.loads(json.dumps(settings, default=lambda array: array.tolist()))


def describe_objective(fun: Any, options: dict[str, Any]) -> dict[str, Any]:
    """List what can be known of an objective without calling it."""
    polish, functions = options["polish"], (fun, options["constraints"], options["equalities"])
    return {
        "args": digest_of(as_tuple(options["args"])),
        "fun": digest(_contents(functions, bare_functions=False)),
        "stochastic": bool(options["stochastic"]),
        "constraints": options["constraints"] is not None,
        "equalities": options["equalities"] is not None,
        "polish": bool(polish) if isinstance(polish, bool | np.bool_) else "custom",
        "fit": bool(options["fit"]) or None,
        "loss": None if options["loss"] == "linear" else options["loss"],
    }


def digest_of(tree: Any) -> str:
    return digest(_contents(tree))


def versions() -> dict[str, str]:
    return {"jax": jax.__version__, "jocfpa": __version__}


def digest(parts: Iterable[bytes]) -> str:
    return form.digest(parts).hex()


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
