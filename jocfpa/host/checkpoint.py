"""Checkpoint files. docs/long-runs.md describes the format.

A change to ``State`` or to a method's state changes the format: raise ``FORMAT_VERSION``, and
migrate the older files, as ``version_2.py`` does.
"""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jocfpa.host import files
from jocfpa.host.migrations import version_1, version_2
from jocfpa.loop.state import State, graft, named

FORMAT_VERSION = 3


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

    def write(self, state: State, notes: dict[str, Any], **more: Any) -> None:
        """Replace the file in one step, so that a kill leaves either the old one or the new."""
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "settings": json.dumps(self.settings),
            "notes": json.dumps(notes),
            **named(state),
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
        for name, value in self.settings.items():
            if settings.get(name) != value:
                both = f"{settings.get(name)!s:.60} there, {value!s:.60} here"
                raise self.refusal(f"comes from a run with another `{name}` ({both})")
        files.sweep(self.path)
        return Stored(version, arrays, notes)

    def restore(self, stored: Stored, fresh: State, max_evals: Any) -> State:
        """Fill a fresh state from the file. The budget may have grown since, but not shrunk."""
        arrays = stored.arrays
        if stored.version == 1:
            arrays = version_1.arrays_now(arrays, fresh)
        if stored.version <= 2:
            arrays = version_2.arrays_now(arrays, fresh)
        parts = {
            name: graft(arrays, getattr(fresh, name), f"state.{name}") for name in State._fields
        }
        # These change their form with `tol`, or with an Optax optimizer, and then begin anew.
        optional = ("first", "polish") if self.settings.get("polish") == "custom" else ("first",)
        for name, part in parts.items():
            if part is None and getattr(fresh, name) is not None and name not in optional:
                raise self.refusal(
                    f"is damaged, or from another objective: `state.{name}` does not fit"
                )
        state = fresh._replace(**{name: part for name, part in parts.items() if part is not None})
        if max_evals is not None and max_evals < (budget := state.clock.max_evals.max()):
            raise self.refusal(f"comes from a run with a larger `max_evals` ({budget})")
        return state

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} {cause}. To start afresh, choose another file.")
