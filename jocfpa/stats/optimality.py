"""Whether a solution is a smooth, converged optimum, as its derivatives require.

The solution of a problem moves smoothly with its data if four conditions hold there (Fiacco,
"Introduction to Sensitivity and Stability Analysis in Nonlinear Programming", 1983):

1. The KKT equations do. A few Newton steps on them refine the point and settle the active set, and
   the last step must be negligible.
2. The active constraints' gradients are independent.
3. The functions are twice differentiable. The Hessian comes from differences of gradients at two
   distances: at a kink it grows as they shrink. At a jump, Newton's steps raise the value.
4. The Lagrangian curves upward along the active constraints, and each of those presses.

The optimal value has a derivative without the last, so long as the point is no saddle.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.local import differences
from jocfpa.numerics.box import Box
from jocfpa.numerics.control import fori_loop
from jocfpa.numerics.linear import dot, finite, nonzero, row_squares
from jocfpa.shapes import ConstraintValues, Flag, Mask, Scalar, Vector

# These are margins of safety, chosen by trial. Curvatures are in units that make them about 1.
STEPS = 6
ROUNDINGS = 64  # that a value may have gathered
NEAR_ZERO = 1e-3  # of the box: a variable counts as at least this large
FURTHEST = 1e-2  # a point further than this share of the box from the optimum has not converged
TOUCHING = 1e-3  # a constraint this near, in the variables' sizes, is first taken to be active
FAR = 4  # the longer distance for the Hessian, over the shorter
KINKED = 1.3  # a curvature that is this many times larger over the shorter one shows a kink
STEADY = 0.1  # the most by which the two Hessians may differ


class SmoothProblem(NamedTuple):
    """Minimize ``value`` in a box. ``constraints`` are at most 0 or, if ``equal``, constant."""

    value: Callable[[Vector], Scalar]
    constraints: Callable[[Vector], ConstraintValues]
    equal: Array  # (m,)
    lower: Vector
    upper: Vector
    width: Vector  # of the box, at the point, in the user's units
    movable: Mask


class Optimum(NamedTuple):
    x: Vector
    free: Mask  # the variables that no bound holds
    active: Array  # (m,)
    unit: Vector  # in these units the Hessian's diagonal is near 1
    smooth: Flag  # whether the optimal value has a derivative
    isolated: Flag  # whether the optimal point has one too


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """In reverse mode, which is all that some objectives (ODE solvers) support."""
    return jax.jacrev(function)(x).astype(x.dtype)


def examine(problem: SmoothProblem, found: Vector) -> Optimum:
    value, constraints, equal, lower, upper, width, movable = problem
    dim, eps = len(found), float(jnp.finfo(found.dtype).eps)
    size = jnp.minimum(jnp.maximum(jnp.abs(found), NEAR_ZERO * width), width)
    reach = jnp.clip(eps**0.33 * size, 16 * eps * jnp.abs(found), width / 16)
    start = constraints(found)
    offsets = jnp.where(equal, start, 0)

    def curvature(x: Array, multipliers: Array) -> Array:
        """Return the Lagrangian's Hessian (2, D, D) over a short distance and a longer one."""

        def lagrangian(x: Array) -> Array:
            return value(x) + dot(multipliers, constraints(x))

        def hessian(factor: Array) -> Array:
            ends = differences.both_sides(x, jnp.diag(factor * reach), Box(lower, upper))
            return differences.central(ends, lax.map(jax.grad(lagrangian), ends))

        return lax.map(hessian, jnp.array([1, FAR], x.dtype))

    def newton(_: Array, carry: tuple[Optimum, Array]) -> tuple[Optimum, Array]:
        (x, free, active, *_rest), _ = carry
        gradient, gaps = jax.grad(value)(x), constraints(x) - offsets
        all_rows = jacobian(constraints, x)
        rows = jnp.where(active[:, None] & free[None], all_rows, 0)
        guess = multipliers_of(jnp.where(free, gradient, 0) * size, rows * size[None])
        near, far = jnp.where((free[:, None] & free[None])[None], curvature(x, guess), 0)
        # What the constraints' forces would do over the variables' sizes counts as curvature too.
        force = dot(jnp.abs(guess), jnp.abs(rows)) / nonzero(size)
        stiffness = jnp.maximum(jnp.abs(near), jnp.abs(far)).diagonal() + force
        unit = jnp.where(free, jnp.where(stiffness > 0, lax.rsqrt(nonzero(stiffness)), size), 0)
        near, far = (h * unit[:, None] * unit[None] for h in (near, far))
        matrix, norms = kkt_matrix((near + near.T) / 2, rows * unit[None], free, active)
        scaled_gradient = jnp.where(free, gradient, 0) * unit
        wanted = -jnp.concatenate([scaled_gradient, jnp.where(active, gaps, 0) / norms])
        roots, axes = jnp.linalg.eigh(finite(matrix))
        solid = jnp.abs(roots) > eps**0.5
        parts = dot(wanted, axes)
        solution = dot(axes, jnp.where(solid, parts / jnp.where(solid, roots, 1), 0))
        step, multipliers = unit * solution[:dim], solution[dim:] / norms
        # Along a flat direction, any gradient that is left would lead far away.
        drift = unit * dot(axes, jnp.where(solid, 0, parts))[:dim] / eps**0.5

        push = gradient + dot(multipliers, jnp.where(active[:, None], all_rows, 0))
        moved = x + step + jnp.where(jnp.abs(drift) > size, drift, 0)
        inward = jnp.where(x - lower <= upper - x, -push, push)
        now_free = movable & jnp.where(free, (moved >= lower) & (moved <= upper), inward > 0)
        violated = gaps + dot(finite(all_rows), step) > 0
        now_active = equal | jnp.where(active, multipliers >= 0, violated)

        settled = (now_free == free).all() & (now_active == active).all()
        small = (jnp.abs(step) <= reach / 4).all() & (jnp.abs(drift) <= size).all()
        kinked = (jnp.abs(near).diagonal() > KINKED * jnp.abs(far).diagonal() + STEADY).any()
        lowest = (roots < -(eps**0.25)).sum() <= active.sum()
        # Constraints that depend on each other have no one set of multipliers.
        independent = (jnp.linalg.svd(matrix[dim:], compute_uv=False) > eps**0.5).all()
        smooth = settled & small & ~kinked & lowest & independent & jnp.isfinite(matrix).all()
        steady = (jnp.abs(near - far) <= STEADY).all()
        # A constraint that touches without pressing lets the point move one way only.
        least_force = eps**0.5 * (size / nonzero(unit)).min()
        pressing = equal | ~active | (jnp.abs(solution[dim:]) > least_force)
        isolated = smooth & solid.all() & steady & pressing.all()
        x = jnp.where(settled | ~(now_free & ~free).any(), jnp.clip(moved, lower, upper), x)
        return Optimum(x, now_free, now_active, unit, smooth, isolated), multipliers

    normals = finite(jacobian(constraints, found)) * size[None]
    distance = jnp.abs(start) / nonzero(jnp.sqrt(row_squares(normals)))
    free = movable & (found > lower) & (found < upper)
    no = jnp.zeros((), bool)
    first = Optimum(found, free, equal | (distance <= TOUCHING), size, no, no)
    optimum, multipliers = fori_loop(STEPS, newton, (first, jnp.zeros_like(start)))
    close = (jnp.abs(optimum.x - found) <= FURTHEST * width).all()
    close &= ~_has_jumped(problem, found, optimum.x, multipliers)
    smooth = optimum.smooth & close
    return optimum._replace(
        x=jnp.where(smooth, optimum.x, found),
        unit=finite(optimum.unit),
        smooth=smooth,
        isolated=optimum.isolated & close,
    )


def _has_jumped(
    problem: SmoothProblem, found: Vector, refined: Vector, multipliers: ConstraintValues
) -> Flag:
    """Tell whether the value rose along the Newton steps, which see gradients and no jump.

    It may rise by what mending the constraints costs, and by its rounding.
    """
    ends = jnp.stack([found, refined])
    values, gaps = lax.map(lambda x: (problem.value(x), problem.constraints(x)), ends)
    mending = 2 * dot(jnp.abs(multipliers), jnp.abs(gaps[1] - gaps[0]))
    gradient, eps = finite(jax.grad(problem.value)(found)), jnp.finfo(found.dtype).eps
    rounding = ROUNDINGS * eps * (jnp.abs(values[0]) + dot(jnp.abs(gradient), jnp.abs(found)))
    # Between two points that are one to the precision, a rise is rounding too.
    size = jnp.maximum(jnp.abs(found), NEAR_ZERO * problem.width)
    moved = (jnp.abs(refined - found) > eps**0.5 * size).any()
    return moved & (values[1] - values[0] > mending + rounding)


def multipliers_of(gradient: Array, rows: Array) -> Array:
    """Return the λ that best cancels the gradient: ∇f + λᵀ rows = 0."""
    if not len(rows):
        return rows[:, 0]
    norms = nonzero(lax.stop_gradient(jnp.abs(rows).max(axis=1)))
    return -dot(gradient, jnp.linalg.pinv(finite(rows / norms[:, None]))) / norms


def kkt_matrix(hessian: Array, rows: Array, free: Array, active: Array) -> tuple[Array, Array]:
    """Build [[H, Aᵀ], [A, 0]], with 1 on the diagonal for what takes no part; and A's scaling."""
    norms = nonzero(lax.stop_gradient(jnp.sqrt(row_squares(rows))))
    rows = rows / norms[:, None]
    idle = [jnp.diag(~mask).astype(hessian.dtype) for mask in (free, active)]
    return jnp.block([[hessian + idle[0], rows.T], [rows, idle[1]]]), norms
