"""Derivatives of the user's functions, in whichever mode they allow."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.precision import highest_precision
from jocfpa.shapes import Rows, Vector
from jocfpa.unstable import vary, varying_axes

NO_DERIVATIVE = (TypeError, ValueError, RuntimeError)  # what JAX and Equinox raise for one


def first_that_traces(candidates: Sequence[Callable[..., Any]], *like: Any) -> Callable[..., Any]:
    """Return the first function that JAX can trace, or raise what the last one raises."""
    candidate = jax.jit(candidates[0])  # jitted, so that it is traced only once
    try:
        jax.eval_shape(candidate, *like)
    except NO_DERIVATIVE:
        if len(candidates) == 1:
            raise
        return first_that_traces(candidates[1:], *like)
    return candidate


@highest_precision()
def forward(function: Callable[..., Array], x: Vector, units: Vector, *args: Any) -> Rows:
    """Return the transposed Jacobian, per ``units`` of the variables, above the values."""

    def along(tangent: Vector) -> tuple[Array, Array]:
        return jax.jvp(lambda x: function(x, *args), (x,), (vary(tangent, varying_axes(x)),))

    tangents = jnp.eye(len(x), dtype=x.dtype) * units[None]
    values, jacobian = jax.vmap(along, out_axes=(None, 0))(tangents)
    return jnp.concatenate([jacobian, values[None]])


@highest_precision()
def reverse(function: Callable[..., Array], x: Vector, units: Vector, *args: Any) -> Rows:
    """The same in reverse mode, which suits few outputs."""
    jacobian, values = jax.jacrev(lambda x: (function(x, *args),) * 2, has_aux=True)(x)
    return jnp.concatenate([(jacobian * units[None]).astype(values.dtype).T, values[None]])
