"""Checkpoint files. docs/checkpoints.md describes the format.

A file has a *core*, whose entries have fixed names, and the solver's parts, whose arrays are
numbered. So renaming a field changes no file. If a solver's arrays change, raise its own version:
a run from an older file then keeps its core, and its search begins anew.
"""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jocfpa.checkpoint import replacing as files
from jocfpa.checkpoint.entries import core_of, entries_of, numbered, with_core
from jocfpa.checkpoint.migrations import version_1, version_3
from jocfpa.checkpoint.settings import digest_of
from jocfpa.loop.state import State, fits, refilled

FORMAT_VERSION = 4


class Stored(NamedTuple):
    version: int
    arrays: dict[str, Any]
    notes: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The file of one run."""

    path: Path
    settings: dict[str, Any]
    args: Any = ()  # version 1 digested them in its own way
    datasets: Any = None  # and version 3 these

    def write(self, state: State, notes: dict[str, Any], **more: Any) -> None:
        """Replace the file in one step, so that a kill leaves either the old one or the new."""
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "settings": json.dumps(self.settings),
            "notes": json.dumps(notes | {"solver_version": state.signature.version}),
            **entries_of(state),
            **more,
        }
        with files.replacing(self.path) as file:
            np.savez(file, **arrays)

    def read(self) -> Stored:
        """Return what the file holds, having checked that it belongs to this run."""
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
        if version == 1:
            settings = version_1.settings_now(settings, self.settings, self.args)
        if (
            version == 3
            and self.datasets is not None
            and settings.get("datasets") == digest_of(self.datasets)
        ):
            settings["datasets"] = self.settings["datasets"]
        for name, value in self.settings.items():
            if settings.get(name) != value:
                both = f"{settings.get(name)!s:.60} there, {value!s:.60} here"
                raise self.refusal(f"comes from a run with another `{name}` ({both})")
        files.sweep(self.path)
        return Stored(version, arrays, notes)

    def restore(self, stored: Stored, fresh: State, max_evals: Any) -> State:
        """Fill a fresh state from the file. The budget may have grown since, but not shrunk."""
        arrays = (
            stored.arrays
            if stored.version > 3
            else version_3.arrays_now(stored.version, stored.arrays, fresh)
        )
        for name, like in core_of(fresh).items():
            if name not in arrays or not fits([arrays[name]], [like]):
                raise self.refusal(f"is damaged, or from another objective: `{name}` does not fit")
        state = with_core(fresh, arrays)
        for name, like in fresh.parts.items() if self.has_parts(stored, fresh) else ():
            part = refilled(
                like, *(numbered(arrays, f"solver.{name}{kind}") for kind in ("", ".tol"))
            )
            # These change their form with `tol`, or with an Optax optimizer, and then begin anew.
            optional = name == "first" or (name, self.settings.get("polish")) == (
                "polish",
                "custom",
            )
            if part is None and not optional:
                raise self.refusal(
                    f"is damaged, or from another objective: `solver.{name}` does not fit"
                )
            state = state if part is None else state.with_parts(**{name: part})
        if max_evals is not None and max_evals < (budget := state.clock.max_evals.max()):
            raise self.refusal(f"comes from a run with a larger `max_evals` ({budget})")
        return state

    def has_parts(self, stored: Stored, fresh: State) -> bool:
        """Tell whether the solver can go on from the file's parts."""
        version = stored.notes.get("solver_version", 1)
        if version > fresh.signature.version:
            raise ValueError(
                f"{self.path} comes from a newer version of its solver. Upgrade jocfpa."
            )
        return version == fresh.signature.version

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} {cause}. To start afresh, choose another file.")
