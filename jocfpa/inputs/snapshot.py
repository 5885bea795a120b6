"""A digest of what Python objects hold now, to notice when one has changed."""

import hashlib
import pickle
import types
from typing import Any

import jax
import numpy as np

# Objects of these modules that cannot be pickled (locks, files) hold no numbers for an objective.
_INERT = {"_thread", "_io", "builtins", "threading", "weakref", "_queue", "_contextvars"}
_DATA = (int, float, complex, str, bytes, tuple, list, dict, np.ndarray, np.generic, jax.Array)


class Snapshot:
    """Objects are read by content. Functions and classes are known by identity, as in JAX.

    Attributes:
        root: The digest of the object, or None if some of it cannot be read.
        parts: The digests of the closure cells and classes that it leads to, by their ids.
        counts: The length or value of each such cell that holds a list or a count.
        anchors: What is known by identity. The digests mean nothing once one of these has died.
        instances: The ids of the objects that were read by content.
    """

    def __init__(self, value: Any) -> None:
        self.parts: dict[int, bytes | None] = {}
        self.counts: dict[int, int] = {}
        self.anchors: dict[int, Any] = {}
        self.instances: list[int] = []
        self._waiting: list[tuple[int, Any]] = []
        self.root = self._digest(value)
        while self._waiting:
            key, part = self._waiting.pop()
            if key not in self.parts:
                self.parts[key] = self._digest(part)

    def _digest(self, value: Any) -> bytes | None:
        digest = hashlib.sha256()
        try:
            _Reader(types.SimpleNamespace(write=digest.update), self).dump(value)
        except Exception:  # an object's own pickling may raise anything
            return None
        return digest.digest()

    def stand_in(self, value: Any) -> Any:
        """Return what is to be read in an object's place, or the object itself."""
        if isinstance(value, jax.core.Tracer):
            raise pickle.PicklingError("a traced value is new each time")
        if isinstance(value, jax.tree_util.PyTreeDef):
            return value.node_data(), value.children()
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, types.FunctionType):
            for cell in value.__closure__ or ():
                self._note_cell(cell)
            return self._anchor(value), value.__defaults__, value.__kwdefaults__
        if isinstance(value, type):
            self._waiting.append((id(value), _class_data(value)))
            return self._anchor(value)
        package = str(type(value).__module__).split(".")[0]
        is_jax = package in ("jax", "jaxlib") and not isinstance(value, jax.tree_util.Partial)
        if is_jax or isinstance(value, types.ModuleType | jax.Array | np.ufunc):
            return self._anchor(value), getattr(value, "__dict__", {}).get("__wrapped__")
        if package in _INERT | {"functools", "logging"} and not _is_picklable(value):
            return self._anchor(value)
        if hasattr(value, "__dict__") and package not in ("functools", "jax"):
            self.instances.append(id(value))
        return value

    def _anchor(self, value: Any) -> int:
        self.anchors[id(value)] = value
        return id(value)

    def _note_cell(self, cell: types.CellType) -> None:
        try:
            content = cell.cell_contents
        except ValueError:  # not assigned yet
            content = None
        self._waiting.append((id(cell), content))
        if isinstance(content, dict) and len(content) == 1:
            (content,) = content.values()
        if isinstance(content, list):
            one_count = len(content) == 1 and type(content[0]) is int
            self.counts[id(cell)] = len(content) + (content[0] if one_count else 0)
        elif type(content) is int:
            self.counts[id(cell)] = content


class _Reader(pickle.Pickler):
    def __init__(self, file: Any, snapshot: Snapshot) -> None:
        super().__init__(file, protocol=5)
        self.snapshot = snapshot

    def reducer_override(self, value: Any) -> Any:
        stand_in = value if value is tuple else self.snapshot.stand_in(value)
        return NotImplemented if stand_in is value else (tuple, (stand_in,))


def _class_data(cls: type) -> list[Any]:
    found = (item for base in cls.__mro__[:-1] for item in vars(base).items())
    return [
        (name, value if isinstance(value, _DATA) else id(value))
        for name, value in found
        if name == "__call__" or not name.startswith("__")
    ]


def _is_picklable(value: Any) -> bool:
    try:
        return not isinstance(value.__reduce_ex__(5), str)  # a string is only a global's name
    except TypeError:
        return False
