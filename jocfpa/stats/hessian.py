"""The observed information of a likelihood: the Hessian of −log L at its minimum.

Its inverse is the covariance (Efron and Hinkley, "Assessing the accuracy of the maximum likelihood
estimator: Observed versus expected Fisher information", 1978). Under constraints it is the Hessian
of the Lagrangian (Aitchison and Silvey, "Maximum-likelihood estimation of parameters subject to
restraints", 1958).

A likelihood with kinks, such as Laplace's, has no useful second derivative at a point. What sets
the errors is its curvature over a few standard errors. So the Hessian is checked against the values
one standard error away, and is replaced by wide differences if it does not predict them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.precision import highest_precision
from jocfpa.local import differences
from jocfpa.local.autodiff import NO_DERIVATIVE, first_that_traces
from jocfpa.local.evaluation import Evaluation
from jocfpa.local.jacobians import NEAR_ZERO, ROUNDINGS, Jacobians
from jocfpa.numerics.control import cond_value, fori_loop
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import Count, Flag, Mask, Matrix, Scalar, Vector
from jocfpa.stats.active import active_set, on_active_bound, pseudoinverse, within_memory
from jocfpa.unstable import vary, varying_axes

NEWTON_STEPS = 4
ROUNDS = 4  # of differences, each along the axes that the one before has found
WIDE_ROUNDS = 12  # with kinks, each round finds the axes only roughly
SETTLED = 2  # the most that the last of those may still want to change a step by
GROWTH = 30  # the most by which a step may grow or shrink from one round to the next
STEPS = (0.01, 0.3)  # the shortest and the longest step to aim at, in standard errors
WIDE_STEP = 2.5  # and that for a likelihood with kinks
LONGEST = 0.02  # of a variable's size, or of the box; or so many of its own standard errors:
LONGEST_ALONE = 3
LONGEST_WIDE = 0.1  # of the box
ACTIVE = 1e-3  # the rise in −log L across the box, from which a bound holds a variable
# The factors by which both sides must lie above the parabola, or below it, to show a kink.
STEEPER, FLATTER = 2.5, 1.3


class Information(NamedTuple):
    hessian: Matrix  # per width²
    error: Vector  # along a direction v, a curvature below |v ⊙ error|² may be all error
    held: Mask  # the variables that press on a bound, whose rows are 0
    rounding: Scalar  # of −log L


class HessianEstimator:
    def __init__(self, jacobians: Jacobians) -> None:
        self.jacobians, self.box, self.dtype = jacobians, jacobians.box, jacobians.dtype
        self.objective, self.exact, dim = jacobians.objective, None, jacobians.box.dim
        self.terms = self.objective.count("fun")
        self.eigh = within_memory(jacobians, jnp.linalg.eigh)
        if jacobians.exact:
            x = jacobians.space.lower
            count = sum(map(self.objective.count, ("fun", "constraints", "equalities")))
            modes = [self.derivatives_by(jax.jacfwd), self.derivatives_by(jax.jacrev)]
            try:
                self.exact = first_that_traces(modes, x, x, jnp.ones(count, self.dtype))
            except NO_DERIVATIVE:
                self.exact = None
        self.pairs = np.triu_indices(dim)
        per_round = 2 * len(self.pairs[0]) + 1
        self.for_wide = WIDE_ROUNDS * per_round
        self.checks = self.exact is None or self.objective.program.may_have_kinks()
        self.newton_steps = 1 if self.objective.constraint_count else NEWTON_STEPS
        self.evaluations = ROUNDS * per_round if self.exact is None else self.newton_steps
        self.evaluations += self.checks * (4 * dim + 1)

    def blank(self) -> Information:
        zeros = jnp.zeros(self.box.dim, self.dtype)
        return Information(jnp.diag(zeros), zeros, zeros > 0, zeros[0])

    def at(self, best: Evaluation, evals_left: Count) -> tuple[Information, Count]:
        """Also count the evaluations, which exceed ``self.evaluations`` only if enough are left."""
        jacobians, point = self.jacobians, best.point
        active = active_set(jacobians, best, jnp.full(self.box.dim, jnp.inf, self.dtype))
        weights = self.weights(best, active.inequalities | active.equalities, ~active.on_bound)
        gradient = best.derivatives + dot(finite(best.constraints[:-1]), weights[self.terms :])
        held = active.on_bound & on_active_bound(jacobians, best, gradient, ACTIVE)
        free, size = jacobians.free & ~held, self.sizes(point)
        if self.exact is None:
            first_steps = jacobians.share**0.5 / 10 * size
            information = self.by_differences(point, weights, free, first_steps, wide=False)
        else:
            information = self.by_derivatives(point, weights, free)
        nfev = jnp.full_like(evals_left, self.evaluations)
        if self.checks:
            kinked, steps = self.is_kinked(point, weights, free, information)
            widens = kinked & (evals_left >= self.evaluations + self.for_wide)
            failed = information._replace(hessian=jnp.where(kinked, jnp.nan, information.hessian))
            widely = partial(self.by_differences, point, weights, free, steps, wide=True)
            information = cond_value(widens, widely, failed)
            nfev += jnp.where(widens, self.for_wide, 0).astype(nfev.dtype)
        return information._replace(held=held), nfev

    def weights(self, best: Evaluation, active: Array, moving: Mask) -> Array:
        """Return the Lagrangian's factor for each output: 1 for a term, or a multiplier."""
        ones = jnp.ones(self.terms, self.dtype)
        if not len(active):
            return ones
        sizes = jnp.where(moving & self.jacobians.free, self.sizes(best.point), 0)
        normals = jnp.where(active[:, None], finite(best.constraints[:-1].T) * sizes[None], 0)
        lengths = nonzero(jnp.abs(normals).max(axis=1))
        inverse = pseudoinverse(self.jacobians, normals / lengths[:, None])
        return jnp.append(ones, -dot(best.derivatives * sizes, inverse) / lengths)

    def sizes(self, point: Vector) -> Vector:
        shares = self.jacobians.space.magnitude(point) / self.jacobians.width
        return jnp.clip(shares, NEAR_ZERO, 1).astype(self.dtype)

    def derivatives_by(self, mode: Callable[..., Any]) -> Callable[..., Any]:
        """Make a function of the Lagrangian's Hessian and gradient, and of its terms' sizes."""

        @highest_precision()
        def derivatives(x: Vector, units: Vector, weights: Array) -> tuple[Matrix, Vector, Scalar]:
            def total(move: Vector) -> tuple[Scalar, Scalar]:
                # It is linear in x, whatever scale is searched.
                outputs = self.jacobians.outputs(x + units * move)
                return dot(outputs, weights), dot(jnp.abs(outputs), jnp.abs(weights))

            def first(move: Vector) -> tuple[Vector, tuple[Vector, Scalar]]:
                gradient, magnitude = mode(total, has_aux=True)(move)
                return gradient, (gradient, magnitude)

            hessian, (gradient, magnitude) = mode(first, has_aux=True)(0 * x)
            return hessian, gradient, magnitude

        return derivatives

    def by_derivatives(self, point: Vector, weights: Array, free: Mask) -> Information:
        """Take JAX's Hessian, after Newton steps that remove what the descent left of the gradient.

        Along a curved valley, that rest would show as a curvature where there is none.
        """
        jacobians, exact = self.jacobians, self.exact
        space, eps = jacobians.space, jacobians.eps
        assert exact is not None
        start, size = space.decode(point), self.sizes(point)
        units = jnp.where(free, jacobians.width * space.derivative(start), 0)
        both = free[:, None] & free[None]

        def newton(
            _: Array, carry: tuple[Vector, Scalar, Information]
        ) -> tuple[Vector, Scalar, Information]:
            x, least, old = carry
            hessian, gradient, magnitude = exact(x, units, weights)
            hessian = jnp.where(both, hessian.astype(self.dtype), 0)
            lengths = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
            gradient = jnp.where(free & (lengths > 0), gradient.astype(self.dtype) / lengths, 0)
            rest = jnp.abs(gradient).max()
            shares = ROUNDINGS * eps + 8 * rest / jnp.maximum(size * lengths, 1)
            error = jnp.sqrt(jnp.minimum(shares, ROUNDINGS * eps**0.5)) * lengths
            new = Information(hessian, error, held=~free, rounding=eps * magnitude)
            roots, axes = self.eigh(finite(hessian / lengths[:, None] / lengths[None]))
            parts = jnp.where(roots > dot(shares, axes**2), dot(gradient, axes) / roots, 0)
            longest = lax.rsqrt(nonzero(roots))
            move = finite(dot(axes, jnp.clip(parts, -longest, longest)) / lengths)
            x = jnp.clip(x - units * move.astype(x.dtype), space.lower, space.upper)
            return x, *choose((rest < least) | (least == jnp.inf), (rest, new), (least, old))

        first = start, jnp.full((), jnp.inf, self.dtype), self.blank()
        first = vary(first, varying_axes(point, weights, self.objective))
        return fori_loop(self.newton_steps, newton, first)[2]

    def rises(self, point: Vector, moves: Array, weights: Array) -> tuple[Array, Array, Scalar]:
        """Return the changes in the Lagrangian at ± each move per width, and their rounding."""
        jacobians, box = self.jacobians, self.box
        moves = moves.astype(point.dtype) * jacobians.width[None]
        reach = jnp.abs(moves).max(axis=0)  # near a bound, the centre gives way
        centre = jnp.clip(point, box.lower + reach, box.upper - reach)
        ends = differences.both_sides(centre, moves, box)
        outputs = jacobians.evaluate(jnp.concatenate([ends, box.clip(centre[None])]))
        ahead, behind = jnp.split(dot(outputs[:-1] - outputs[-1:], weights), 2)
        return ahead, behind, jacobians.eps * dot(jnp.abs(outputs[-1]), jnp.abs(weights))

    def is_kinked(
        self, point: Vector, weights: Array, free: Mask, information: Information
    ) -> tuple[Flag, Vector]:
        """Tell whether the values belie the Hessian. Also return the steps along the variables.

        It looks along each variable and each principal axis. Along the latter, only values below
        the parabola count, since a smooth valley that curves away gives higher ones.
        """
        curvatures = jnp.abs(finite(jnp.diagonal(information.hessian)))
        steps = jnp.minimum(jnp.where(curvatures > 0, lax.rsqrt(curvatures), 1), LONGEST)
        gap = (self.box.gap(point) / self.jacobians.width).astype(self.dtype)
        moves = jnp.diag(jnp.where(free, jnp.minimum(steps, gap), 0))
        hessian, lengths = finite(information.hessian), jnp.sqrt(nonzero(curvatures))
        roots, axes = self.eigh(hessian / lengths[:, None] / lengths[None])
        principal = axes.T / lengths[None] * lax.rsqrt(nonzero(jnp.abs(roots)))[:, None]
        principal = jnp.where((free & (gap > 0))[None], principal, 0)
        excess = (jnp.abs(principal) / nonzero(jnp.minimum(gap, LONGEST))[None]).max(axis=1)
        moves = jnp.concatenate([moves, principal / jnp.maximum(excess, 1)[:, None]])

        ahead, behind, rounding = self.rises(point, moves, weights)
        predicted = jnp.abs((dot(moves, hessian) * moves).sum(axis=1)) / 2
        slack = ROUNDINGS * rounding + ACTIVE
        steeper = jnp.minimum(ahead, behind) > STEEPER * predicted + slack
        flatter = jnp.maximum(ahead, behind) < predicted / FLATTER - slack
        return steeper[: len(steps)].any() | flatter.any(), steps

    def by_differences(
        self, point: Vector, weights: Array, free: Mask, first_steps: Vector, wide: bool
    ) -> Information:
        """Second differences along steps b, with bᵀ H b = Δ² for the H of the round before."""
        (first, second), dim, size = self.pairs, self.box.dim, self.sizes(point)

        def round_(_: Array, carry: tuple[Matrix, Information]) -> tuple[Matrix, Information]:
            steps, _old = carry
            # A pair moves by a step of each, shortened to the length of one.
            pairs = (steps[first] + steps[second]) * 0.5**0.5
            moves = jnp.where((first == second)[:, None], steps[first], pairs)
            ahead, behind, rounding = self.rises(point, jnp.where(free[None], moves, 0), weights)
            table = jnp.zeros((dim, dim), self.dtype).at[first, second].set(ahead + behind)
            own = jnp.diagonal(table)
            crossed = jnp.triu(table - (own[:, None] + own[None]) / 2, 1)
            seen, inverse = crossed + crossed.T + jnp.diag(own), jnp.linalg.inv(steps)
            hessian = dot(dot(inverse, seen), inverse.T)

            aim = WIDE_STEP if wide else jnp.clip(10 * rounding**0.25, *STEPS)
            alone = LONGEST_ALONE * lax.rsqrt(nonzero(jnp.abs(jnp.diagonal(hessian))))
            longest = jnp.minimum(jnp.maximum(LONGEST * size, alone), LONGEST)
            longest = jnp.full_like(size, LONGEST_WIDE) if wide else longest
            ridged = finite(seen) / aim**2 + dot(steps / longest[None] ** 2, steps.T)
            roots, axes = self.eigh(ridged)
            growth = jnp.clip(lax.rsqrt(jnp.abs(roots)), GROWTH**-2, GROWTH)
            growth = jnp.where(jnp.isfinite(seen).all(), growth, 1 / GROWTH)
            error = jnp.sqrt(jnp.maximum(ROUNDINGS * rounding, 1e-2 * aim**2)) / longest
            if wide:  # steps of the wrong length or direction give a wrong curvature
                settled = (jnp.abs(jnp.log(growth)) < np.log(SETTLED).item()).all()
                hessian = jnp.where(settled, hessian, jnp.nan)
            hessian = jnp.where(free[:, None] & free[None], hessian, 0)
            next_steps = dot(axes.T * growth[:, None], steps)
            return next_steps, Information(hessian, error, ~free, rounding)

        start = jnp.diag(first_steps), self.blank()
        start = vary(start, varying_axes(point, weights, self.objective))
        return fori_loop(WIDE_ROUNDS if wide else ROUNDS, round_, start)[1]
