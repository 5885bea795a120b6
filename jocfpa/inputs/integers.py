"""Integers in the data that are too large for their type, at once or after some arithmetic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import x64_is_on
from jocfpa.inputs.objective import Objective
from jocfpa.unstable import Jaxpr, Literal, called_jaxpr, gives_integers, grows_integers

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
        arguments = [leaf if _is_integer(leaf) else None for leaf in objective.operands.leaves]
        _follow(jaxpr, objective.operands.captured[name], [None, None, *arguments], verdicts)
    return jnp.stack(verdicts).all()


def _follow(jaxpr: Jaxpr, consts: Any, inputs: list[Any], verdicts: list[Array]) -> list[Any]:
    """Evaluate the steps that lead from known values to integers. None is an unknown value."""
    known = dict(zip(jaxpr.constvars, consts, strict=False))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def value(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known.get(var)

    for step in jaxpr.eqns:
        values = list(map(value, step.invars))
        if (inner := called_jaxpr(step)) is not None:
            known |= zip(step.outvars, _follow(inner, (), values, verdicts), strict=True)
            continue
        if gives_integers(step) and all(own is not None for own in values):
            known[step.outvars[0]] = step.primitive.bind(*values, **step.params)
        if grows_integers(step) and (whole := known.get(step.outvars[0])) is not None:
            params = {
                n: None if n == "preferred_element_type" else p for n, p in step.params.items()
            }
            rough = step.primitive.bind(*(jnp.asarray(own, float) for own in values), **params)
            verdicts.append(
                (abs(rough - whole.astype(float)) < 2.0 ** (8 * whole.itemsize - 1)).all()
            )
    return list(map(value, jaxpr.outvars))


def _is_integer(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, np.integer)
