"""The standard errors of a fit, from one derivation.

Near the answer the fit's cost is |A d|² for a move d: A is the Jacobian, or a root of a
likelihood's information. Each variable is measured in the length of its column, so that no step
below depends on a unit, and none squares a number that float32 could not hold.

1. *Which moves are free.* Fixed variables, integers and equalities forbid some. Bounds and
   inequalities that are active forbid more. P projects onto the moves that are left (Bard,
   "Nonlinear Parameter Estimation", 1974).
2. *Which of those the data determine.* The singular directions v of A P, with values σ. One is
   determined if σ is more than the error of A along v.
3. *The covariance* is s² Σ v vᵀ / σ² over the determined directions, where s is the noise (Seber
   and Wild, "Nonlinear Regression", 1989).
4. *A parameter is undetermined* if the other directions would swamp its variance, even with σ as
   large as that error. An active bound does not count here: a valley that ends at a wall is still
   a valley.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.local import losses
from jocfpa.local.evaluation import Reading
from jocfpa.local.jacobians import ROUNDINGS
from jocfpa.local.least_squares import Walker
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_squares
from jocfpa.result import Missing, Spread
from jocfpa.shapes import Flag, Mask, Matrix, PyTree, Scalar, Vector
from jocfpa.solvers.search import Search
from jocfpa.stats.hessian import Information

SWAMPED = 4  # in variance. Errors in A leak at most 1 into a parameter that is determined.
TOUCHING = 1e-2  # a limit within this share of a standard error may be active
ROUNDED_SCATTER = 2  # times the rounding; below that, it adds more than 2% to the errors
NORMAL_SAMPLE = np.array([NormalDist().inv_cdf((i + 0.5) / 2000) for i in range(2000)])


class Errors(NamedTuple):
    covariance: Matrix
    stderr: PyTree
    correlation: Matrix
    spread: Spread


class Curvature(NamedTuple):
    """The cost near the answer, with each variable in units of its column's length."""

    matrix: Array  # Aᵀ, or AᵀA for a likelihood
    lengths: Vector  # per width of the box
    blur: Vector  # the error of each column


def errors_of(
    search: Search,
    walker: Walker,
    reading: Reading,
    information: Information | None,
    measured: Array,
    valid: Flag,
) -> Errors:
    setup, space, slopes = search.setup, search.plan.space, walker.reader.slopes
    count = measured.sum(dtype=setup.dtype)
    curvature = _curvature(walker, reading, information)
    rounding = slopes.eps * slopes.terms(reading.point, curvature.lengths)
    rough_noise = reading.level / jnp.sqrt(nonzero(count)) if information is None else 1
    projectors, pressed = _free_moves(search, walker, reading, curvature, rough_noise, rounding)

    def analysed(projector: Matrix) -> tuple[Matrix, Matrix, Scalar]:
        return _directions(curvature, projector, information is not None)

    (loose, root), (null, _), (_, rank) = jax.vmap(analysed)(projectors)
    noise, cost_noise, freedom = _noise(walker, reading, count, rank)
    undetermined = row_squares(null.T) > SWAMPED * row_squares(loose.T)
    variances, coarse = row_squares(root.T), jnp.zeros((), bool)
    if slopes.eps > np.finfo(np.float64).eps:
        coarse = (reading.level < ROUNDED_SCATTER * rounding) & (freedom < jnp.inf)
    reasons = {
        Missing.NOT_TAKEN: ~(valid & jnp.isfinite(curvature.matrix).all()),
        Missing.NOTHING: setup.box.width[0] == 0,
        Missing.INTEGER: ~setup.continuous(),
        Missing.UNDETERMINED: undetermined,
        Missing.LIMITED: pressed,
        Missing.TOO_FEW: ~(freedom > 0) | ~(noise < jnp.inf),
        Missing.ROUNDED: coarse,
    }
    missing = jnp.zeros(setup.box.dim, jnp.int32)
    for code, applies in reversed(reasons.items()):
        missing = jnp.where(applies, jnp.int32(code), missing)

    x = space.decode(reading.point[None])[0]
    widths = (setup.box.width[0] * space.stretch(x)).astype(setup.dtype)
    units = finite(noise / nonzero(curvature.lengths)) * widths
    is_infinite = (missing == Missing.UNDETERMINED) | (missing == Missing.TOO_FEW)
    absent = jnp.where(is_infinite, jnp.inf, jnp.nan).astype(setup.dtype)
    stderr = jnp.where(missing > 0, absent, units * jnp.sqrt(variances))

    axes = jnp.where(variances > slopes.eps**1.5, jax.lax.rsqrt(variances), 0)[None] * root
    correlation = jnp.where(np.eye(len(x), dtype=bool), 1, dot(axes.T, axes))
    known, moves = missing == 0, stderr != 0
    correlation = jnp.where(known[:, None] & known[None], correlation, jnp.nan)
    covariance = jnp.where(jnp.isnan(correlation), 1, correlation) * stderr[:, None] * stderr[None]
    covariance = jnp.where(moves[:, None] & moves[None], covariance, 0)
    null *= jnp.where(curvature.lengths > 0, units, units / slopes.eps)[None]
    bounds = jnp.stack([space.lower, space.upper])
    spread = Spread(root * units[None], null, freedom, cost_noise, missing, bounds)
    return Errors(covariance, space.layout.unflatten(stderr), correlation, spread)


def _curvature(walker: Walker, reading: Reading, information: Information | None) -> Curvature:
    if information is not None:
        lengths = jnp.sqrt(jnp.abs(jnp.diagonal(information.hessian)))
        units = nonzero(lengths)
        matrix, blur = information.hessian / units[:, None] / units[None], information.blur
    else:
        assert reading.factor is not None
        factor = reading.factor
        if reading.influence is not None:
            factor = factor.at[:-1, :-1].set(reading.influence.factor)
        lengths = norm(factor[:-1])
        matrix = factor[:-1, :-1] / nonzero(lengths)[:, None]
        blur = walker.reader.slopes.blur(reading.point, factor, reading.rough)
    return Curvature(matrix, lengths, jnp.where(lengths > 0, blur / nonzero(lengths), 1))


def _free_moves(
    search: Search,
    walker: Walker,
    reading: Reading,
    curvature: Curvature,
    noise: Scalar | float,
    rounding: Scalar,
) -> tuple[Array, Mask]:
    """Return P (2, D, D) without the active limits and with them, and the variables in those."""
    box, free, slopes = search.box, search.setup.continuous(), walker.reader.slopes
    lengths, point = nonzero(curvature.lengths), reading.point
    # How near a limit must be, per width. SQP stops a little short of those that it presses on.
    size = (search.plan.space.magnitude(point) / slopes.width).astype(lengths.dtype)
    near = jnp.minimum(TOUCHING * noise / lengths, slopes.eps ** (1 / 3)) + 8 * slopes.eps * size
    gap = jnp.minimum(point - box.lower[0], box.upper[0] - point) / slopes.width
    pressed = free & (gap.astype(near.dtype) <= near)
    moving = jnp.stack([free, free & ~pressed])
    projectors = moving[:, None].astype(near.dtype) * np.eye(box.dim, dtype=near.dtype)[None]
    if reading.limits is None:
        return projectors, pressed

    normals, values = finite(reading.limits[:, :-1]), reading.limits[:, -1]
    is_equality = np.arange(len(values)) >= walker.reader.objective.count("constraints")
    active = ~is_equality & (-values <= dot(jnp.abs(normals), near + ROUNDINGS * slopes.eps * size))
    holds = jnp.stack([is_equality, is_equality | active])
    rows = normals * (lengths.min() / lengths)[None]
    rows = jnp.where(holds[:, :, None] & moving[:, None], rows[None], 0)
    rows /= nonzero(norm(rows))[:, :, None]
    dependent = ROUNDINGS * slopes.eps if slopes.exact else slopes.share
    projectors -= jax.vmap(lambda rows: dot(jnp.linalg.pinv(rows, rtol=dependent), rows))(rows)
    return projectors, pressed | ((jnp.abs(rows[1]) > dependent) & active[:, None]).any(axis=0)


def _directions(
    curvature: Curvature, projector: Matrix, squared: bool
) -> tuple[Matrix, Matrix, Scalar]:
    """Return the rows v / σ that are determined; the others, over their errors; and the rank."""
    matrix, eye = (
        dot(projector, finite(curvature.matrix)),
        np.eye(len(projector), dtype=projector.dtype),
    )
    # The forbidden moves get a singular value of 1, or they would mix with the undetermined ones.
    if squared:
        roots, axes = jnp.linalg.eigh(dot(matrix, projector) + eye - projector)
        singular = jnp.sqrt(jnp.maximum(roots, 0))
    else:
        axes, singular, _ = jnp.linalg.svd(jnp.hstack([matrix, eye - projector]), False)
    directions = dot(axes.T, projector)
    error = jnp.sqrt(row_squares(directions * curvature.blur[None]))
    determined = singular >= error
    scaled = directions / nonzero(jnp.maximum(singular, error))[:, None]
    rank = jnp.round(jnp.where(determined, row_squares(directions), 0).sum())
    return (
        jnp.where(determined[:, None], scaled, 0),
        jnp.where(determined[:, None], 0, scaled),
        rank,
    )


def _noise(
    walker: Walker, reading: Reading, count: Scalar, rank: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """Return s; the s of a profile, whose sum of squares rises by s² χ²; the degrees of freedom.

    Under a robust loss, s² = κ² E[ψ²] / E[ψ′]² (Huber, "Robust regression: Asymptotics,
    conjectures and Monte Carlo", 1973). A profile has one E[ψ′] less (Schrader and Hettmansperger,
    "Robust analysis of variance based upon a likelihood ratio criterion", 1980).
    """
    objective, one = walker.reader.objective, jnp.ones_like(count)
    known = objective.options.absolute_sigma or not walker.squares
    freedom = jnp.inf * one if known else count - rank
    if reading.influence is None or objective.f_scale is None:
        noise = one if known else reading.level / jnp.sqrt(nonzero(freedom))
        return noise, noise, freedom
    f_scale = objective.f_scale.astype(count.dtype)
    if known:  # the residuals are said to be standard normal
        sample = jnp.asarray(NORMAL_SAMPLE, count.dtype)
        _, slope, bend = losses.terms(objective.options.loss, sample, f_scale)
        influence, stiffness, correction = (
            jnp.sqrt(((sample * slope) ** 2).mean()),
            bend.mean(),
            one,
        )
    else:
        squares, lack, lack_squared = reading.influence.sums / nonzero(count)
        influence, stiffness = f_scale * jnp.sqrt(squares * count / nonzero(freedom)), 1 - lack
        correction = 1 + rank / nonzero(count) * (lack_squared - lack**2) / stiffness**2
    noise = jnp.where(stiffness > 0, correction * influence / stiffness, jnp.inf)
    return noise, noise * jnp.sqrt(nonzero(stiffness)), freedom
