"""Checkpoint files. docs/architecture.md describes the format.

A file has a *core*, whose entries have fixed names, and the solver's parts, whose arrays are
numbered. So renaming a field changes no file. If a solver's arrays change, raise its own version:
a run from an older file then keeps its core, and a part whose arrays do not fit begins anew. Arrays
that keep their shapes and change their meaning need a migration.
"""

import dataclasses
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checkpoint import replacing
from jocfpa.checkpoint.contents import Caller, Contents
from jocfpa.checkpoint.entries import entries_of, state_of
from jocfpa.checkpoint.migrations import FORMAT_VERSION, MIGRATIONS
from jocfpa.checkpoint.resuming import Source
from jocfpa.checkpoint.settings import DIGESTS, differs, is_code, versions
from jocfpa.loop.state import State
from jocfpa.loop.task import Task


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The file of one run."""

    path: Path
    caller: Caller

    @contextmanager
    def locked(self, wait_seconds: float = 0) -> Iterator[None]:
        """Keep other runs from the file. The system lets go of the lock if this process dies."""
        import filelock  # it is slow to import

        path = self.path.resolve()
        replacing.make_folder(path.parent)
        lock = filelock.FileLock(f"{path}.lock")
        try:
            held = lock.acquire(wait_seconds)
        except filelock.Timeout:
            raise self.refusal("is in use by another run, which has not ended") from None
        with held:
            yield

    def write(self, state: State, notes: dict[str, Any], **more: Any) -> None:
        """Replace the file in one step, so that a kill leaves either the old one or the new."""
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "settings": json.dumps(self.caller.settings),
            "notes": json.dumps(notes | {"solver_version": state.signature.version}),
            **entries_of(state),
            **more,
        }
        with replacing.replacing(self.path) as file:
            np.savez(file, **arrays)

    def read(self) -> Contents:
        """Return what the file holds, in the current format, if it belongs to this run."""
        with self.path.open("rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    if member := archive.testzip():
                        raise ValueError(f"wrong checksum in {member}")
                file.seek(0)
                with np.load(file, allow_pickle=False) as stored:
                    arrays = {name: _typed(array) for name, array in stored.items()}
                version = int(arrays.pop("format_version"))
                if version <= FORMAT_VERSION:
                    settings = dict(json.loads(str(arrays.pop("settings"))))
                    notes = dict(json.loads(str(arrays.pop("notes"))))
            except Exception as error:  # zipfile, NumPy and json raise a dozen kinds between them
                raise self.refusal(f"is damaged, or is no checkpoint ({error})") from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has the newer format {version}, but this jocfpa reads up to "
                f"{FORMAT_VERSION}. Upgrade jocfpa."
            )
        stored = Contents(settings, notes, arrays)
        try:
            for migration in MIGRATIONS[version - 1 :]:
                stored = migration(stored, self.caller)
        except KeyError as error:
            raise self.refusal(f"is damaged: it lacks {error}") from None
        for name, value in self.caller.settings.items():
            if differs(name, stored.settings, value):
                old = stored.settings.get(name)
                both = f" ({old!s:.60} there, {value!s:.60} here)"
                if is_code(value) or is_code(old):
                    both = " (its code or its parameters differ)"
                shown = "" if name in DIGESTS else both
                raise self.refusal(f"comes from a run with another `{name}`{shown}")
        return stored

    def state_in(self, stored: Contents, task: Task, has_budget: bool) -> tuple[Task, State]:
        """Return the state, and the task with the file's budget unless the call has its own."""
        signature, version = task.solver.signature, stored.notes.get("solver_version", 1)
        if version > signature.version:
            raise ValueError(
                f"{self.path} comes from a newer version of its solver. Upgrade jocfpa."
            )
        self.check_entries(stored, task, is_older=version < signature.version)
        state = state_of(stored.arrays, signature)
        budget = np.asarray(state.clock.max_evals.max())
        if has_budget and task.stopping.max_evals < budget:
            raise self.refusal(f"comes from a run with a larger `max_evals` ({budget})")
        return task if has_budget else task.with_budget(budget), state

    def check_entries(self, stored: Contents, task: Task, is_older: bool) -> None:
        """Refuse a missing or misshapen entry, unless it belongs to a part that may begin anew."""
        # The first comes and goes with `tol`, and noisy runs have not always had the second.
        optional = ["solver.first", "solver.audit"]
        if stored.settings.get("polish") == "custom":  # its form depends on the Optax optimizer
            optional.append("solver.polish")
        if is_older or "migrated" in stored.notes:
            optional.append("solver.")
        runs = np.shape(stored.arrays.get("nfev", 0))
        for name, like in entries_of(jax.eval_shape(lambda: task.begin(jnp.array(0)))).items():
            array = stored.arrays.get(name, np.array(None))
            matches = (array.shape, array.dtype) == (runs + like.shape, like.dtype)
            if not (matches or name.startswith(tuple(optional)) or ".tol." in name):
                raise self.refusal(f"is damaged, or from another objective: `{name}` does not fit")

    def source(self, stored: Contents | None = None) -> Source:
        same_versions = stored is not None and versions().items() <= stored.notes.items()
        return Source(str(self.path), "To start afresh, choose another file.", same_versions)

    def refusal(self, cause: str) -> ValueError:
        return ValueError(self.source().refusal(cause))


def _typed(array: np.ndarray) -> np.ndarray:
    """NumPy writes a bfloat16 as two bytes without a type."""
    return array.view(jnp.bfloat16) if array.dtype == "V2" else array
