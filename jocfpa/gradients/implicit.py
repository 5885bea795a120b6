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
    sign: Array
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

    inputs = Inputs(space, result.state.sign, objective, captured)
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
    free, d_held = _held_motion(value, x, inputs, d_inputs.space)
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
    (fun, x, inputs), d_inputs = primals, tangents[2]
    _, d_held = _held_motion(value, x, inputs, d_inputs.space)
    # In reverse mode, which is all that some objectives (ODE solvers) support.
    slope, by_inputs = jax.grad(value, (0, 1), allow_int=True)(x, inputs)
    slope = jnp.where(jnp.isfinite(slope), slope, 0)  # an infinite one at a bound at rest gives 0
    pairs = zip(
        jax.tree.leaves((slope, by_inputs)), jax.tree.leaves((d_held, d_inputs)), strict=True
    )
    terms = [jnp.vdot(a, b).real.astype(fun.dtype) for a, b in pairs if a.dtype != jax.float0]
    return _optimum(value, *primals), jnp.stack(terms).sum()


def _held_motion(value: Value, x: Array, inputs: Inputs, d_space: Space) -> tuple[Array, Array]:
    """Mark the free variables, and give the motion of the others: that of their bound.

    A search need not land on a bound exactly. A variable is held if it is there but for rounding,
    or if it is close and would do no worse on it.
    """
    x, inputs = lax.stop_gradient((x, inputs))
    space = inputs.space
    nearer_lower = x - space.lower <= space.upper - x
    bound = jnp.where(nearer_lower, space.lower, space.upper)
    gap, width = jnp.abs(space.encode(x[None]) - space.encode(bound[None]))[0], space.box().width[0]
    here = value(x, inputs)
    on_bound = lax.map(lambda i: value(x.at[i].set(bound[i]), inputs), jnp.arange(len(x)))
    loss = inputs.sign.astype(here.dtype) * (on_bound - here)
    no_worse = loss <= 8 * jnp.finfo(here.dtype).eps * jnp.abs(here)
    held = (gap <= jnp.finfo(x.dtype).eps ** 0.75 * width) | ((gap <= 1e-3 * width) & no_worse)
    whole = False if space.integer is None else space.integer
    motion = jnp.where(nearer_lower, d_space.lower, d_space.upper)
    return ~(held | whole), jnp.where(held & ~jnp.asarray(whole), motion, 0)
