"""Checks of user input that raise on concrete values and let traced ones pass."""

import numbers
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.unstable import Tracer

MAX_DIM = 2**24


def check_dim(dim: int) -> None:
    if dim > MAX_DIM:
        raise ValueError(f"{dim:,} variables are too many. The limit is {MAX_DIM:,}.")


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_instance(thing: Any, package: str, *classes: str) -> bool:
    """Test for a class of a package that need not be installed."""
    module = sys.modules.get(package)
    return module is not None and any(isinstance(thing, getattr(module, n)) for n in classes)


def x64_is_on() -> bool:
    return jnp.result_type(float) == np.float64


def array_module(*trees: Any) -> ModuleType:
    """Return NumPy where it will do: its results stay concrete inside the user's ``jit``."""
    return jnp if is_traced(*trees) else np


class Checks:
    """Collects the verdicts that are not known until the solve runs."""

    def __init__(self) -> None:
        self.passed: Any = True

    def require(self, holds: Any, message: str | Callable[[int], str]) -> None:
        """Raise a ``ValueError`` unless all entries hold.

        A callable ``message`` is given the flat index of the first entry that does not.
        """
        if is_traced(holds):
            self.passed = self.passed & jnp.all(holds)
        elif not np.all(holds):
            first = int(np.argmin(np.asarray(holds)))
            raise ValueError(message if isinstance(message, str) else message(first))


def refuse_given(what: str, **options: Any) -> None:
    """Refuse the first of these options that is neither None nor False."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"{what} does not take `{name}`. Leave it out.")


def real_scalar(name: str, value: Any) -> Any:
    """Return one real number as a float, or as it is if it is traced."""
    refuse_masked(name, value)
    array = value if is_traced(value) else np.asarray(value)
    if getattr(array, "shape", None) != () or not is_real(array.dtype):
        raise TypeError(f"`{name}` must be one real number, not {value!r}.")
    return array if is_traced(array) else float(array)


def refuse_masked(name: str, leaf: Any) -> None:
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        raise TypeError(
            f"`{name}` holds a masked array, whose mask JAX would drop. Leave the masked entries "
            "out, or pass the mask beside `.filled(0)` and apply it with `jnp.where`."
        )


def refuse_times(name: str, dtype: Any) -> None:
    if getattr(dtype, "kind", "") in ("m", "M") or "period" in str(dtype):
        raise ValueError(
            f"`{name}` holds dates or durations ({dtype}), which have no unit as numbers. Choose "
            'one, as in `days = (time - time.min()) / np.timedelta64(1, "D")`.'
        )


def refuse_booleans(name: str, answer: Any, verb: str = "return") -> None:
    """Refuse booleans as the values of constraints, where True would read as a violation."""
    dtypes = (
        getattr(leaf, "dtypes", getattr(leaf, "dtype", type(leaf)))
        for leaf in jax.tree.leaves(answer)
    )
    if any("bool" in str(dtype) for dtype in dtypes):
        raise TypeError(
            f"`{name}` must {verb} real numbers that tell how far off a point is, not booleans. "
            "Subtract the two sides instead of comparing them."
        )


def is_real(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def is_key(leaf: Any) -> bool:
    dtype = leaf.dtype if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) else int
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def without_key(leaf: Any) -> Any:
    """Return a key as its plain words, and anything else as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def as_floats(array: jax.Array) -> jax.Array:
    """Convert integers and booleans, whose type would truncate a constant that is cast to it."""
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return a setting that fixes an array's shape, and so cannot be traced."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a plain (not traced) int, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return int(value)


def confidence(name: str, level: Any) -> float:
    if is_traced(level):
        raise TypeError(f"`{name}` must be a plain (not traced) number, such as 0.95.")
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < level < 1:  # type: ignore[operator]
        raise ValueError(f"`{name}` must be a level between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be a plain (not traced) True or False, not {value!r}.")
    return bool(value)


def evaluation_count(name: str, value: Any) -> Any:
    """Return a number of evaluations, which may be traced or written as ``1e5``."""
    number = real_scalar(name, value)
    dtype = jnp.result_type(int)
    if is_traced(number):
        return number.astype(dtype)
    if not number.is_integer() or number < 0:
        raise ValueError(f"`{name}` must be a whole number of evaluations, not {value}.")
    if number > np.iinfo(dtype).max:
        cure = "Lower it" + (", or turn on `jax_enable_x64`." if dtype == np.int32 else ".")
        raise ValueError(f"`{name}` = {value} is more than {dtype} can count. {cure}")
    return np.asarray(int(number), dtype)


def as_type(dtype: Any, value: Any) -> Any:
    return array_module(value).asarray(value).astype(dtype)


def checked_key(key: Any) -> Any:
    if isinstance(key, int) and not isinstance(key, bool):
        # The words of `jax.random.key(key)`, with all 64 bits kept even where JAX drops half.
        high = key >> 32 if key >= 0 or x64_is_on() else 0
        return np.array([high % 2**32, key % 2**32], np.uint32)
    if isinstance(key, jax.Array | np.ndarray | np.integer):
        typed = is_key(key)
        if key.shape == () and (typed or jnp.issubdtype(key.dtype, jnp.integer)):
            return key
        if key.shape in ((2,), (4,)) and not typed and key.dtype == np.uint32:
            return key
    raise TypeError(
        f"`key` must be one JAX key or an int, not {key!r}. "
        "For several, use `jax.vmap` or `ocfpa_run(..., seeds=n)`."
    )
