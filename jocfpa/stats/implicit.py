"""Derivatives of the solution, by the envelope and implicit function theorems.

They come from the KKT conditions of the active set, and are NaN where these do not hold.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jocfpa.inputs.precision import highest_precision
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.autodiff import NO_DERIVATIVE
from jocfpa.numerics.linear import dot, finite
from jocfpa.result import Fit, Result
from jocfpa.stats.optimality import (
    Optimum,
    SmoothProblem,
    examine,
    jacobian,
    kkt_matrix,
    multipliers_of,
)

STATISTICS = ("covariance", "stderr", "correlation", "aic", "bic", "minima", "spread", "intervals")


def with_derivatives(result: Result, problem: FlatProblem) -> Result:
    """Give ``x`` and ``fun`` their derivatives. Their values stay, and cost nothing more."""
    space, found = problem.space, problem.space.decode(result.state.best.point)
    # The solution does not follow its start.
    problem = dataclasses.replace(problem, x0=lax.stop_gradient(problem.x0))
    x, fun, nan = _solution(found, result.fun, result.success, problem)
    x = jnp.where(problem.valid, x, jnp.nan)
    result = dataclasses.replace(result, x=space.layout.unflatten(x), fun=fun)
    if isinstance(result, Fit):  # the errors move with the data too, so 0 would be wrong

        def moved(leaf: Array) -> Array:
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return leaf + nan.astype(leaf.dtype) if is_float else leaf

        errors = jax.tree.map(moved, {name: getattr(result, name) for name in STATISTICS})
        result = dataclasses.replace(result, **errors)
    return result


def without_derivatives(function: Callable[..., Any], what: str) -> Callable[..., Any]:
    """Make a derivative of ``function`` an error, where it would otherwise come out as 0."""

    def refuse(*_: Any) -> Any:
        raise TypeError(f"{what} cannot be differentiated. Use `lax.stop_gradient` on its inputs.")

    guarded = jax.custom_jvp(lambda *inputs: function(*inputs))
    guarded.defjvp(refuse)
    return guarded


@jax.custom_jvp
def _solution(
    x: Array, fun: Array, success: Array, problem: FlatProblem
) -> tuple[Array, Array, Array]:
    """Return ``x``, ``fun``, and a zero whose derivative is NaN."""
    return x, fun, jnp.zeros_like(fun)


@partial(_solution.defjvp, symbolic_zeros=True)
@highest_precision()
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    found, _, success, inputs = primals
    if inputs.noisy:
        raise TypeError(
            "The solution cannot be differentiated with `stochastic=True`. "
            "Put the key in `args`, or use `lax.stop_gradient`."
        )
    outputs = _solution(*primals)  # through the rule again, for higher derivatives
    still = lax.stop_gradient((found, inputs))
    optimum = lax.stop_gradient(examine(_problem(still[1], still[0]), still[0]))
    x = outputs[0] + (optimum.x - still[0])

    # Only what was asked for is differentiated: the gradient of another input may well be NaN.
    leaves, treedef = jax.tree.flatten(inputs)
    asked = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents[3]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.float0
    }

    def given(moving: dict[int, Any]) -> FlatProblem:
        return jax.tree.unflatten(treedef, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])

    d_x, d_fun = _motion(optimum, x, given, {i: leaves[i] for i in asked}, asked)
    # A sum of all tangents, times 0, carries a NaN back to every input that was asked for.
    touch = sum((0 * t.real.sum().astype(x.dtype) for t in asked.values()), jnp.zeros((), x.dtype))
    dtype = outputs[1].dtype
    return outputs, (
        _unless(optimum.isolated & success, d_x + touch),
        _unless(optimum.smooth & success, d_fun + touch).astype(dtype),
        _unless(jnp.zeros_like(success), touch).astype(dtype),
    )


def _problem(inputs: FlatProblem, x: Array) -> SmoothProblem:
    objective, space = inputs.objective, inputs.space

    def value(x: Array) -> Array:
        return inputs.sign.astype(x.dtype) * objective.value(x).astype(x.dtype)

    def constraints(x: Array) -> Array:
        parts = [part.astype(x.dtype) for part in objective.constraints(x) if part is not None]
        return jnp.concatenate([x[:0], *parts])

    inequalities = objective.count("constraints")
    equal = jnp.arange(inequalities + objective.count("equalities")) >= inequalities
    width = space.box().width * space.derivative(x)
    movable = (width > 0) if space.integer is None else (width > 0) & ~space.integer
    width = jnp.minimum(width, space.upper - space.lower)
    return SmoothProblem(value, constraints, equal, space.lower, space.upper, width, movable)


def _motion(
    optimum: Optimum, x: Array, given: Any, moving: Any, tangents: Any
) -> tuple[Array, Array]:
    """Return the tangents of the optimal point and value."""
    _, free, active, unit, _, isolated = optimum
    inputs = given(moving)
    problem, space = _problem(inputs, x), inputs.space
    rows = jnp.where(active[:, None], finite(jacobian(problem.constraints, x)), 0)
    gradient = finite(jax.grad(problem.value)(x))  # an infinite one at a bound at rest gives 0
    multipliers = multipliers_of(gradient * unit, rows * unit[None])
    # A fixed variable follows the bound that it presses on.
    pushed_down = gradient + dot(multipliers, rows) >= 0
    nearer_lower = x - space.lower <= space.upper - x
    on_lower = jnp.where(space.lower == space.upper, pushed_down, nearer_lower)
    held = ~free if space.integer is None else ~free & ~space.integer

    def bounds(moving: Any) -> Array:
        moved = given(moving).space
        return jnp.where(held, jnp.where(on_lower, moved.lower, moved.upper), 0)

    def constraints(x: Array, moving: Any) -> Array:
        inputs = given(moving)
        # Only a tolerance that the user has given can have a derivative.
        tolerance = 0 if inputs.sizes_equalities else inputs.equality_tol.astype(x.dtype)
        side = jnp.where(problem.equal, jnp.sign(multipliers), 0)
        gaps = _problem(inputs, x).constraints(x) - side * tolerance
        return jnp.where(active, gaps, 0)

    def lagrangian(x: Array, moving: Any, multipliers: Array) -> Array:
        return _problem(given(moving), x).value(x) + dot(multipliers, constraints(x, moving))

    d_held = jax.jvp(bounds, (moving,), (tangents,))[1]
    # In reverse mode, which is all that some objectives (ODE solvers) support.
    by_x, by_inputs = jax.grad(lagrangian, (0, 1))(x, moving, multipliers)
    terms = [(by_inputs[i] * tangents[i]).real.sum().astype(x.dtype) for i in tangents]
    d_fun = inputs.sign.astype(x.dtype) * sum(terms, dot(finite(by_x), d_held))

    def conditions(x: Array, moving: Any) -> tuple[Array, Array]:
        return jax.grad(lagrangian)(x, moving, multipliers), constraints(x, moving)

    try:
        d_gradient, d_constraints = _directional(conditions, x, moving, d_held, tangents)
        hessian = jax.jacrev(jax.grad(lagrangian))(x, moving, multipliers)
    except NO_DERIVATIVE:  # there is no second derivative
        return _unless(jnp.zeros_like(isolated), d_held), d_fun
    hessian = jnp.where(free[:, None] & free[None], hessian, 0) * unit[:, None] * unit[None]
    matrix, norms = kkt_matrix(hessian, rows * unit[None], free, active)
    matrix = jnp.where(isolated, matrix, jnp.eye(len(matrix), dtype=x.dtype))
    wanted = -jnp.concatenate([jnp.where(free, d_gradient, 0) * unit, d_constraints / norms])
    return d_held + unit * jnp.linalg.solve(matrix, wanted)[: len(x)], d_fun


def _directional(function: Any, x: Array, moving: Any, d_x: Array, tangents: Any) -> Any:
    """Take a forward derivative by transposing a reverse one, which more functions have."""
    outputs, pull = jax.vjp(function, x, moving)
    return jax.linear_transpose(pull, outputs)((d_x, tangents))[0]


def _unless(sound: Array, tangent: Array) -> Array:
    """Make a tangent NaN where it is unsound. Backward, only where something depends on it."""
    return lax.custom_linear_solve(
        lambda t: t,
        tangent,
        solve=lambda _, t: jnp.where(sound, t, jnp.nan),
        transpose_solve=lambda _, t: jnp.where(sound | (t == 0), t, jnp.nan),
    )
