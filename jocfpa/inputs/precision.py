"""The precision of a call: its floating type, and that of its products."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

from jocfpa.checks import x64_is_on
from jocfpa.shapes import PyTree
from jocfpa.unstable import is_tracing

Tree = TypeVar("Tree")

MIXED_TYPES = re.compile(r"dtype|(float|int|\b[fi]|x[fi])32|complex64")  # in an error's message
MIXED_TYPES_CURE = (
    "This call computes in float64, though `jax_enable_x64` is off. That can fail if your function "
    "holds 32-bit arrays, or closes over a NumPy array that a jitted function has used in float32. "
    "Either give float32 bounds, to compute in float32, or turn on `jax_enable_x64` at the start "
    "of your program."
)


@dataclasses.dataclass(frozen=True)
class Precision:
    """A call is *widened* if it computes in float64 although JAX's flag is off."""

    widened: bool

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Set the flag for this thread alone."""
        if not self.widened:
            yield
            return
        try:
            with jax.enable_x64(True):
                yield
        except (TypeError, ValueError) as error:
            if type(error) in (TypeError, ValueError) and MIXED_TYPES.search(str(error)):
                error.args = (f"{error}\n\n{MIXED_TYPES_CURE}",)
            raise

    def returned(self, result: Tree) -> Tree:
        """Give NumPy arrays, which keep their precision whatever the flag is."""
        return jax.device_get(result) if self.widened else result

    def outside(self, callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap a callback, so that it runs under the user's own setting."""

        def call(result: Any) -> Any:
            result = self.returned(result)
            with jax.enable_x64(False):
                return callback(result)

        return call if self.widened else callback


def precision_for(wants_x64: bool) -> Precision:
    """The flag cannot be changed inside the user's ``jit``, ``vmap`` or ``grad``."""
    return Precision(wants_x64 and not x64_is_on() and not is_tracing())


@contextmanager
def allowing_nan() -> Iterator[None]:
    """Turn off JAX's search for NaN and infinity, which a search's state holds by design."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def chosen_type(*trees: PyTree) -> Any:
    """Return the widest floating type among arrays, or None. Python's numbers choose none."""
    typed = [leaf for leaf in jax.tree.leaves(trees) if _has_type(leaf)]
    dtypes = [leaf.dtype for leaf in typed if not getattr(leaf, "weak_type", False)]
    floats = [dtype for dtype in dtypes if jax.dtypes.issubdtype(dtype, np.floating)]
    return max(floats, key=lambda dtype: dtype.itemsize, default=None)


@contextmanager
def highest_precision() -> Iterator[None]:
    """Trace products at full precision, unless the user has chosen one.

    A GPU's float32 products keep 10 bits by default. Derivatives and differences count on 23.
    JAX traces a custom derivative only when it is applied, so differentiating needs this too.
    """
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
        yield


def _has_type(leaf: Any) -> bool:
    return isinstance(getattr(leaf, "dtype", None), np.dtype)
