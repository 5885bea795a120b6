"""When two traces are the same problem. docs/tracing.md states the rule for users."""

import dataclasses
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from jocfpa.checks import without_key
from jocfpa.unstable import Literal, Tracer, opened, parameters_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum)


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """All that a compiled program depends on, of the jaxprs that it was made from.

    The two digests mean the same in any process. What has no digest, such as a host callback,
    is held in ``objects``, and compared when the fingerprints are.
    """

    code: bytes  # the operations, their wiring and the shapes
    numbers: bytes  # the scalars in the code, and the arrays that a nested `jit` closes over
    objects: "_Objects"
    has_rules: bool  # custom derivatives, which are not part of a jaxpr until they are used


@dataclasses.dataclass(frozen=True, eq=False)
class _Objects:
    items: tuple[Any, ...]

    def __hash__(self) -> int:
        return len(self.items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Objects) and _alike(self.items, other.items)


# JAX keeps the trace of a `jit`, so the size of a jitted model costs nothing after the first call.
_nested: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint_of(value: Any) -> Fingerprint:
    """Describe a jaxpr, or a container of them."""
    reader = _Reader()
    reader.value(value)
    return reader.fingerprint()


def digest(parts: Iterable[bytes]) -> bytes:
    total = hashlib.sha256()
    for part in parts:
        total.update(len(part).to_bytes(8) + part)
    return total.digest()


class _Reader:
    def __init__(self) -> None:
        self.code: list[Any] = []
        self.numbers: list[bytes] = []
        self.objects: list[Any] = []
        self.has_rules = False

    def fingerprint(self) -> Fingerprint:
        code, objects = digest([repr(self.code).encode()]), _Objects(tuple(self.objects))
        return Fingerprint(code, digest(self.numbers), objects, self.has_rules)

    def value(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self.code.append(value)
        elif isinstance(value, tuple | list | dict):
            self.code.append(len(value))
            for item in sorted(value.items()) if isinstance(value, dict) else value:
                self.value(item)
        elif program := opened(value):
            if (fingerprint := _nested.get(value)) is None:
                fingerprint = _nested[value] = _Reader().jaxpr(*program)
            self.code.append(fingerprint.code)
            self.numbers.append(fingerprint.numbers)
            self.objects += fingerprint.objects.items
            self.has_rules |= fingerprint.has_rules
        elif isinstance(value, np.ndarray):
            self.array(value)
        else:
            self.code.append(type(value).__name__)
            self.objects.append(value)

    def array(self, value: Any) -> None:
        if value is None or isinstance(value, Tracer):  # the first stands for an operand
            self.objects += [] if value is None else [value]
            return
        value = without_key(value)
        self.numbers.append(np.asarray(value).tobytes())
        self.code.append(np.shape(value))

    def jaxpr(self, jaxpr: Any, consts: Iterable[Any]) -> Fingerprint:
        names: dict[Any, int] = {}

        def define(variables: Iterable[Any]) -> None:
            for var in variables:
                names[var] = len(names)
                self.code += getattr(var.aval, "shape", ()), getattr(var.aval, "dtype", None)

        def use(variables: Iterable[Any]) -> None:
            for var in variables:
                if isinstance(var, Literal):
                    self.code.append(getattr(var.aval, "dtype", None))
                    self.array(var.val)
                else:
                    self.code.append(names[var])

        for const in consts:
            self.array(const)
        define([*jaxpr.constvars, *jaxpr.invars])
        for step in jaxpr.eqns:
            self.code.append(step.primitive.name)
            self.objects.append(step.primitive)  # another of the same name may do something else
            use(step.invars)
            parameters, has_rules = parameters_of(step)
            self.has_rules |= has_rules
            for name in sorted(parameters):
                self.value(parameters[name])
            define(step.outvars)
        use(jaxpr.outvars)
        return self.fingerprint()


def _alike(old: Any, new: Any) -> bool:
    """Tell whether calling or reading one object is certain to do just what the other does.

    A user's object is only like itself, since it may hold data that no comparison sees. Two
    functions are alike if they run the same code on the very same variables.
    """
    if old is new or type(old) is not type(new):
        return old is new
    if isinstance(old, tuple):
        return len(old) == len(new) and all(map(_alike, old, new))
    try:
        if (parts := _parts(old)) is not None:
            return _alike(parts, _parts(new))
        return _is_a_value(old) and hash(old) == hash(new) and bool(old == new)
    except TypeError:  # it has no hash, so it can change
        return False


def _parts(thing: Any) -> tuple[Any, ...] | None:
    if isinstance(thing, types.FunctionType):
        variables = map(id, (thing.__globals__, *(thing.__closure__ or ())))
        return thing.__code__, thing.__defaults__, *(thing.__kwdefaults__ or {}).items(), *variables
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, *thing.keywords.items()
    if dataclasses.is_dataclass(thing) and _package(thing) in ("jax", "jocfpa"):
        return tuple(getattr(thing, field.name) for field in dataclasses.fields(thing))
    return None


def _package(thing: Any) -> str:
    return type(thing).__module__.partition(".")[0]


def _is_a_value(thing: Any) -> bool:
    return isinstance(thing, _PLAIN) or _package(thing) in ("builtins", "jax", "jaxlib", "numpy")
