"""Replacing a file in one step, so that a kill or a power cut leaves the old one or the new."""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# On Windows a virus scanner or an indexer opens each new file, and a rename fails meanwhile.
RENAME_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file, which then takes the place of ``path``, or of the file it links to.

    The caller holds the file's lock, so any temporary file there was left by a killed run.
    """
    path = path.resolve()
    folder = path.parent
    make_folder(folder)
    partial = folder / f"{path.name}.partial"
    try:
        with partial.open("wb") as file:
            with suppress(OSError):  # there is no file yet, or its file system has no permissions
                shutil.copymode(path, partial)
            yield file
            file.flush()
            _flush(file.fileno())
        _rename(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()
    _flush_folder(folder)


def make_folder(folder: Path) -> None:
    """Make a folder and any missing parents, so that they survive a power cut."""
    created = [made for made in (folder, *folder.parents) if not made.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for made in created:
        _flush_folder(made.parent)


def _rename(source: Path, target: Path) -> None:
    for pause in RENAME_PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _flush(descriptor: int) -> None:
    if sys.platform == "darwin":  # its fsync leaves the data in the drive's own cache
        import fcntl

        with suppress(OSError):  # not every file system has the stronger call
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _flush_folder(folder: Path) -> None:
    """Make a folder's entries survive a power cut, on systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _flush(descriptor)
        finally:
            os.close(descriptor)
