"""Integers in the data that are too large for their type, at once or after some arithmetic."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, x64_is_on
from jocfpa.inputs.objective import Objective
from jocfpa.unstable import Jaxpr, Literal, called_jaxpr, gives_integers, grows_integers

PASS_ON = ("select_n", "broadcast_in_dim")
WRAPS = (
    "Arithmetic on the integers in `args` or `datasets` gives a result that their type cannot "
    "hold, such as a large square or a negative unsigned number. Convert them with `astype(float)`."
)


def is_too_large(array: Any) -> bool:
    """Tell whether JAX would cut bits off a NumPy array's integers."""
    is_long = isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize == 8
    if not is_long or not array.size or x64_is_on():
        return False
    limits = np.iinfo(np.int32 if array.dtype.kind == "i" else np.uint32)
    return bool(array.min() < limits.min or array.max() > limits.max)


def refuse_too_large(name: str, array: Any) -> None:
    if is_too_large(array):
        raise ValueError(
            f"`{name}` holds integers that 32 bits cannot. Turn on `jax_enable_x64`, or subtract "
            "an offset first."
        )


def may_wrap(objective: Objective) -> bool:
    has_integers = any(map(_is_integer, objective.operands.leaves))
    return has_integers and any(map(grows_integers, objective.program.steps))


def stays_in_range(objective: Objective) -> Array:
    """Repeat the integer arithmetic on the arguments with floats, and tell whether both agree."""
    verdicts = [jnp.array(True)]
    for name, jaxpr in objective.program.jaxprs.items():
        arguments = map(_if_integer, objective.operands.leaves)
        _follow(jaxpr, objective.operands.captured[name], [None, None, *arguments], verdicts)
    return jnp.stack(verdicts).all()


def refuse_wraps(function: Callable[[Any], Any], tree: Any) -> None:
    """Check a function of plain arrays in the same way."""
    if any(map(_is_integer, leaves := jax.tree.leaves(tree))):
        traced, verdicts = jax.make_jaxpr(function)(tree), [jnp.array(True)]
        _follow(traced.jaxpr, traced.consts, list(map(_if_integer, leaves)), verdicts)
        Checks().require(jnp.stack(verdicts), WRAPS)


class Known(NamedTuple):
    value: Any
    in_floats: Any = None  # the same in floats, if arithmetic has led to it

    def as_floats(self) -> Array:
        return jnp.asarray(self.value, float) if self.in_floats is None else self.in_floats

    def agrees(self) -> Array:
        error = abs(self.in_floats - self.value.astype(float))
        return (error < 2.0 ** (8 * self.value.itemsize - 1)).all()


def _follow(jaxpr: Jaxpr, consts: Any, inputs: list[Any], verdicts: list[Array]) -> list[Any]:
    """Evaluate the steps that lead from known values to integers. None is an unknown value.

    A value is judged only when it leaves the arithmetic. JAX's own powers and negative indices
    wrap in values that they then discard.
    """
    known = dict(zip(jaxpr.constvars, map(Known, consts), strict=False))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(var: Any) -> Any:
        return Known(var.val) if isinstance(var, Literal) else known.get(var)

    for step in jaxpr.eqns:
        given, name, bind = list(map(read, step.invars)), step.primitive.name, step.primitive.bind
        if (inner := called_jaxpr(step)) is not None:
            known |= zip(step.outvars, _follow(inner, (), given, verdicts), strict=True)
            continue
        value = in_floats = None
        if gives_integers(step) and all(own is not None for own in given):
            value = bind(*(own.value for own in given), **step.params)
            if _is_integer(value) and (grows_integers(step) or name in PASS_ON):
                floats = [own.as_floats() for own in given]
                floats[0] = given[0].value if name == "select_n" else floats[0]
                params = {n: None if "element_type" in n else p for n, p in step.params.items()}
                in_floats = bind(*floats, **params)
            known[step.outvars[0]] = Known(value, in_floats)
        if in_floats is None:
            verdicts += [own.agrees() for own in given if own and own.in_floats is not None]
    return list(map(read, jaxpr.outvars))


def _if_integer(array: Any) -> Known | None:
    return Known(array) if _is_integer(array) else None


def _is_integer(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, np.integer)
