"""Derivatives of the user's functions, in whichever mode they allow."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)  # what JAX raises for one


def first_that_traces(candidates: list[Callable[..., Any]], *like: Any) -> Callable[..., Any]:
    """Return the first function that JAX can trace, or raise what the last one raises."""
    candidate = jax.jit(candidates[0])  # jitted, so that it is traced only once
    try:
        jax.eval_shape(candidate, *like)
    except NO_DERIVATIVE:
        if len(candidates) == 1:
            raise
        return first_that_traces(candidates[1:], *like)
    return candidate


def linearized(function: Callable[..., Array], modes: list[Any], *like: Any) -> Callable[..., Any]:
    """Make a function of the Jacobian (n, D) and the values (n,), by ``jacfwd`` or ``jacrev``."""

    def twice(*arguments: Any) -> tuple[Array, Array]:
        values = function(*arguments)
        return values, values

    return first_that_traces([mode(twice, has_aux=True) for mode in modes], *like)
