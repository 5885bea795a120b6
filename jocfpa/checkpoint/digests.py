"""The digests by which a checkpoint knows large or unprintable arguments."""

import enum
import functools
import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jocfpa.checks import without_key
from jocfpa.inputs import fingerprint
from jocfpa.inputs.tracing import is_array


def digest_of(tree: Any, bare_functions: bool = True) -> str:
    return digest(_contents(tree, bare_functions))


def digest(parts: Iterable[bytes]) -> str:
    return fingerprint.digest(parts).hex()


def _contents(tree: Any, bare_functions: bool) -> Iterator[bytes]:
    """Yield the structure, strings and numbers of a pytree, and the values bound in partials."""
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None):
        if isinstance(leaf, functools.partial):
            yield from _contents((leaf.func, leaf.args, leaf.keywords), bare_functions)
        elif is_array(leaf) or hasattr(leaf, "aval"):
            array = np.asarray(without_key(leaf))
            content = repr(array).encode() if array.dtype == object else array.tobytes()
            yield f"{jax.tree_util.keystr(path)} {array.shape} {array.dtype}".encode() + content
        elif isinstance(leaf, str | bytes | enum.Enum | os.PathLike):
            yield f"{jax.tree_util.keystr(path)} {leaf!r}".encode()
        elif bare_functions:
            name = getattr(leaf, "__name__", type(leaf).__name__)
            yield f"{jax.tree_util.keystr(path)} {name}".encode()
