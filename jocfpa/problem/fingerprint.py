"""When two traces are the same problem. docs/tracing.md states the rule for users."""

import dataclasses
import dis
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.unstable import Literal, Tracer, opened, rules_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum)
MAX_NESTING = 12  # of closures that are compared; a function may well close over itself


@dataclasses.dataclass(frozen=True)
class Form:
    """All that a compiled program depends on, of the jaxprs that it was made from.

    The two digests mean the same in any process. What has no digest, such as a host callback,
    is held in ``objects``, and compared when the forms are.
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
        return isinstance(other, _Objects) and _alike(self.items, other.items, MAX_NESTING)


# JAX keeps the trace of a `jit`, so the size of a jitted model costs nothing after the first call.
_nested: weakref.WeakKeyDictionary[Any, Form] = weakref.WeakKeyDictionary()


def form_of(value: Any) -> Form:
    """Describe a jaxpr, or a container of them."""
    reader = _Reader()
    reader.value(value)
    return reader.form()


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

    def form(self) -> Form:
        code, objects = digest([repr(self.code).encode()]), _Objects(tuple(self.objects))
        return Form(code, digest(self.numbers), objects, self.has_rules)

    def value(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self.code.append(value)
        elif isinstance(value, tuple | list | dict):
            self.code.append(len(value))
            for item in sorted(value.items()) if isinstance(value, dict) else value:
                self.value(item)
        elif program := opened(value):
            if (form := _nested.get(value)) is None:
                form = _nested[value] = _Reader().jaxpr(*program)
            self.code.append(form.code)
            self.numbers.append(form.numbers)
            self.objects += form.objects.items
            self.has_rules |= form.has_rules
        elif isinstance(value, np.ndarray):
            self.array(value)
        else:
            self.code.append(type(value).__name__)
            self.objects.append(value)

    def array(self, value: Any) -> None:
        if value is None or isinstance(value, Tracer):  # the first stands for an operand
            self.objects += [] if value is None else [value]
            return
        if jnp.issubdtype(getattr(value, "dtype", int), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        self.numbers.append(np.asarray(value).tobytes())
        self.code.append(np.shape(value))

    def jaxpr(self, jaxpr: Any, consts: Iterable[Any]) -> Form:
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
            rules = rules_of(step)
            self.has_rules |= bool(rules)
            for name in sorted(step.params.keys() - rules):
                self.value(step.params[name])
            define(step.outvars)
        use(jaxpr.outvars)
        return self.form()


def _alike(old: Any, new: Any, depth: int) -> bool:
    """Tell whether calling or reading one object would now do just what the other does.

    Functions are alike if they run the same code on alike values. What can change, such as a
    list that a callback appends to, is only like itself.
    """
    if old is new or type(old) is not type(new) or not depth:
        return old is new
    if isinstance(old, tuple):
        pairs = zip(old, new, strict=False)
        return len(old) == len(new) and all(a is b or _alike(a, b, depth - 1) for a, b in pairs)
    if isinstance(old, types.FunctionType) and old.__globals__ is not new.__globals__:
        return False
    try:
        if (parts := _parts(old)) is not None:
            return _alike(parts, _parts(new), depth)
        return hash(old) == hash(new) and _is_a_value(old) and bool(old == new)
    except (TypeError, ValueError):  # no hash, or an empty cell
        return False


def _parts(thing: Any) -> tuple[Any, ...] | None:
    if isinstance(thing, types.FunctionType):
        cells = thing.__closure__ or ()
        held = map(id, cells) if _rebinds(thing.__code__) else (c.cell_contents for c in cells)
        return thing.__code__, thing.__defaults__, *(thing.__kwdefaults__ or {}).items(), *held
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, *thing.keywords.items()
    if _is_frozen(thing):
        return tuple(getattr(thing, field.name) for field in dataclasses.fields(thing))
    return None


def _is_frozen(thing: Any) -> bool:
    is_instance = dataclasses.is_dataclass(thing) and not isinstance(thing, type)
    return is_instance and thing.__dataclass_params__.frozen


def _is_a_value(thing: Any) -> bool:
    """A user's class may call two objects equal that hold different data. JAX's do not."""
    package = type(thing).__module__.partition(".")[0]
    return isinstance(thing, _PLAIN) or package in ("builtins", "jax", "jaxlib", "numpy")


@functools.lru_cache(maxsize=256)
def _rebinds(code: types.CodeType) -> bool:
    """Tell whether a function assigns to a ``nonlocal``, which only its very cell can take."""
    stores = (op.argval for op in dis.get_instructions(code) if op.opname == "STORE_DEREF")
    inner = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return any(name in code.co_freevars for name in stores) or any(map(_rebinds, inner))
