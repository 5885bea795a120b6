"""What identifies a run: to its checkpoint, and among the processes that share it."""

import dataclasses
import enum
import functools
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import x64_is_on
from jocfpa.driver.scoring import score_of
from jocfpa.driver.state import State, seed_of
from jocfpa.inputs.objective import Objective, as_tuple
from jocfpa.inputs.request import Plan, Request
from jocfpa.inputs.tracing import is_array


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
        "args": digest(_contents(as_tuple(options["args"]))),
        "fun": digest(_contents(functions, bare_functions=False)),
        "stochastic": bool(options["stochastic"]),
        "constraints": options["constraints"] is not None,
        "equalities": options["equalities"] is not None,
        "polish": bool(polish) if isinstance(polish, bool | np.bool_) else "custom",
        "fit": bool(options["fit"]) or None,
    }


def describe_program(objective: Objective) -> dict[str, str]:
    """Digest what the functions compute. Equal digests prove them equal, but not the reverse."""
    program = objective.program
    texts = [re.sub(r"0x[0-9a-f]+", "", str(jaxpr)) for jaxpr in program.jaxprs.values()]
    return {"program": digest(_contents((texts, program.consts))), "jax": jax.__version__}


def digest(parts: Iterable[bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(len(part).to_bytes(8) + part)
    return total.hexdigest()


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


def gives_same_answers(objective: Objective, plan: Plan, state: State) -> bool:
    """Evaluate each run's best point again, and compare with what was stored."""
    points = plan.space.decode(jnp.reshape(state.best.point, (-1, plan.space.layout.dim)))
    score, sides = objective.compiled(_scores)(objective.operands, plan, points)
    pairs: list[Any] = [(score.value, state.best.score.value)]
    if state.guide is not None:
        known = np.isfinite(state.guide.sides).reshape(sides.shape)
        pairs += [(score.violation, state.best.score.violation)]
        pairs += [(np.where(known, sides, np.nan), state.guide.sides)]
    # Compilers round differently, and a value near 0 may be all rounding.
    eps = float(np.finfo(points.dtype).eps)
    nudged = jnp.clip(points * (1 + 8 * eps), plan.space.lower[None], plan.space.upper[None])
    if plan.space.integer is not None:
        nudged = jnp.where(plan.space.integer[None], points, nudged)
    near, near_sides = objective.compiled(_scores)(objective.operands, plan, nudged)
    with np.errstate(invalid="ignore"):
        slack = [np.abs(np.asarray(near.value) - np.asarray(score.value))]
        if state.guide is not None:
            moved = np.abs(np.asarray(near_sides) - np.asarray(sides)) + 64 * eps
            slack += [moved.sum(axis=1), moved]
        return all(
            np.allclose(new, np.reshape(old, new.shape), eps**0.5, 8 * np.nan_to_num(room), True)
            for (new, old), room in zip(pairs, slack, strict=True)
        )


def _scores(objective: Objective, plan: Plan, points: Any) -> Any:
    return score_of(plan.goal, jax.vmap(objective.answers)(points))
