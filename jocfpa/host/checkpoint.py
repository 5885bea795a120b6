"""Checkpoint files. docs/long-runs.md describes the format.

A change to ``State`` or to a method's state changes the format: raise ``FORMAT_VERSION``, and
migrate the older files in ``Checkpoint.read``.
"""

import dataclasses
import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import x64_is_on
from jocfpa.objective import Objective
from jocfpa.request import Request
from jocfpa.search import State, seed_of

FORMAT_VERSION = 1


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
        **dataclasses.asdict(plan.method),
        "key": seed_of(jnp.asarray(request.key)),
        "x0": request.x0,
        "maximize": plan.goal.sign < 0,
        "equality_tol": plan.goal.equality_tol,
        "history": plan.history,
    }
    return json.loads(json.dumps(settings, default=lambda array: array.tolist()))


def describe_objective(objective: Objective) -> dict[str, Any]:
    """List what can be known of an objective without calling it."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(objective.args):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(
            np.asarray(jax.random.key_data(leaf) if is_key else jnp.asarray(leaf)).tobytes()
        )
    return {
        "args": digest.hexdigest(),
        "stochastic": objective.stochastic,
        "constraints": objective.constraints is not None,
        "equalities": objective.equalities is not None,
        "polish": objective.polish if isinstance(objective.polish, bool) else "custom",
    }


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The file of one run."""

    path: Path
    settings: dict[str, Any]

    def write(self, state: State, notes: dict[str, Any] | None = None) -> None:
        """Replace the file in one step, so that a kill leaves either the old one or the new."""
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "settings": json.dumps(self.settings),
            "notes": json.dumps(notes or {}),
            **_named(state),
        }
        self.path.parent.mkdir(parents=True, exist_ok=True)
        partial = self.path.with_name(self.path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)

    def read(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the file's arrays and notes, having checked that they belong to this run."""
        with self.path.open("rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    if member := archive.testzip():
                        raise ValueError(f"wrong checksum in {member}")
                file.seek(0)
                with np.load(file, allow_pickle=False) as stored:
                    arrays = dict(stored)
                version = int(arrays.pop("format_version"))
                if version <= FORMAT_VERSION:
                    settings, notes = (
                        dict(json.loads(str(arrays.pop(n)))) for n in ("settings", "notes")
                    )
            except Exception as error:  # zipfile, NumPy and json raise a dozen kinds between them
                raise self.refusal(f"is damaged, or is no checkpoint ({error})") from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has the newer format {version}, but this jocfpa reads up to "
                f"{FORMAT_VERSION}. Upgrade jocfpa."
            )
        for name, value in self.settings.items():
            if settings.get(name) != value:
                both = f"{settings.get(name)!s:.60} there, {value!s:.60} here"
                raise self.refusal(f"comes from a run with another `{name}` ({both})")
        return arrays, notes

    def restore(self, arrays: dict[str, Any], like: State, max_evals: Any) -> State:
        """Build a state shaped as ``like``. The budget may have grown since, but not shrunk."""
        wanted = _named(like)
        for name, leaf in wanted.items():
            found = arrays.get(name)
            if found is None or (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
                raise self.refusal(f"is damaged, or from another objective: `{name}` does not fit")
        state = jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])
        if max_evals is not None and max_evals < (stored := state.clock.max_evals.max()):
            raise self.refusal(f"comes from a run with a larger `max_evals` ({stored})")
        return state

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} {cause}. To start afresh, choose another file.")


def _named(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {"state" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
