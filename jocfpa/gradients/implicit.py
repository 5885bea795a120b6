"""Derivatives of the solution, by the envelope and implicit function theorems."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.objective import Objective
from jocfpa.result import Result
from jocfpa.space import Space


class Inputs(NamedTuple):
    """All that the solution may depend on."""

    space: Space
    objective: Objective
    captured: list[Array]  # traced values that the user's functions close over


Value = Callable[[Array, Inputs], Array]


def with_derivatives(result: Result, space: Space, objective: Objective) -> Result:
    """Give ``x`` and ``fun`` their derivatives. Their values stay, and cost nothing more."""
    x = space.decode(result.state.best.point[None])[0]

    def answers(x: Array, objective: Objective) -> tuple[Array | None, ...]:
        key = jax.random.key(0) if objective.stochastic else None
        return objective.answers(space.layout.unflatten(x), key)

    closed, captured = jax.closure_convert(answers, x, objective)

    def value(x: Array, inputs: Inputs) -> Array:
        if objective.constrained or objective.stochastic:
            raise TypeError(
                "The solution cannot be differentiated with `constraints`, `equalities` or "
                "`stochastic=True`. Use bounds or a change of variables, or `lax.stop_gradient`."
            )
        return closed(x, inputs.objective, *inputs.captured)[0]

    inputs = Inputs(space, objective, captured)
    x = _solution(value, x, inputs)
    fun = _optimum(value, result.fun, x, inputs)
    return dataclasses.replace(result, x=space.layout.unflatten(x), fun=fun)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(value: Value, x: Array, inputs: Inputs) -> Array:
    return x


@_solution.defjvp
def _solution_jvp(value: Value, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The gradient stays zero in the free variables: H dx = −d(∇f)."""
    inputs, d_inputs = primals[1], tangents[1]
    x = _solution(value, *primals)  # through the rule again, for higher derivatives
    free, d_held = _held_motion(x, inputs.space, d_inputs.space)
    d_gradient = jax.jvp(jax.grad(value), (x, inputs), (d_held, d_inputs))[1]
    both_free = free[:, None] & free[None, :]
    hessian = jnp.where(both_free, jax.hessian(value)(x, inputs), jnp.eye(len(x), dtype=x.dtype))
    d_free = jnp.linalg.solve(hessian, jnp.where(free, -d_gradient, 0))
    return x, d_held + d_free


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(value: Value, fun: Array, x: Array, inputs: Inputs) -> Array:
    return fun


@_optimum.defjvp
def _optimum_jvp(value: Value, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """At an optimum, the free variables' motion changes nothing to first order."""
    (_, x, inputs), d_inputs = primals, tangents[2]
    _, d_held = _held_motion(x, inputs.space, d_inputs.space)
    # The chain rule by hand, since an infinite slope at a bound times no motion must give 0.
    slope = jax.grad(value)(x, inputs)
    by_bounds = jnp.vdot(jnp.where(jnp.isfinite(slope), slope, 0), d_held)
    by_inputs = jax.jvp(partial(value, x), (inputs,), (d_inputs,))[1]
    return _optimum(value, *primals), by_inputs + by_bounds.astype(by_inputs.dtype)


def _held_motion(x: Array, space: Space, d_space: Space) -> tuple[Array, Array]:
    """Mark the free variables, and give the motion of the others: that of their bound."""
    box, point = space.box(), space.encode(lax.stop_gradient(x)[None])
    # Not every method lands on a bound exactly, so a variable this near to one counts as held.
    eps = jnp.finfo(x.dtype).eps
    near = eps**0.75 * box.width + 4 * eps * jnp.abs(point)
    at_lower, at_upper = (point - box.lower <= near)[0], (box.upper - point <= near)[0]
    motion = jnp.where(at_lower, d_space.lower, jnp.where(at_upper, d_space.upper, 0))
    whole = False if space.integer is None else space.integer
    return ~(at_lower | at_upper | whole), jnp.where(whole, 0, motion)
