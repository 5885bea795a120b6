"""The standard errors of a fit, from one derivation.

Near the answer the fit's sum of squares rises by |A d|² for a move d. A is the Jacobian, or a root
of a likelihood's information. Each variable is measured in the length of its column, so that no
step below depends on a unit, and none squares a number that float32 could not hold.

1. *Which moves are free.* Fixed variables, integers and equalities forbid some. Bounds and
   inequalities that are active forbid more (Bard, "Nonlinear Parameter Estimation", 1974).
2. *Which of those the data determine.* Gram–Schmidt with pivoting finds directions v whose effects
   A v are orthogonal. One is determined if σ = |A v| is more than the error of A along v.
3. *The covariance* is s² Σ v vᵀ / σ² over the determined directions, where s is the noise (Seber
   and Wild, "Nonlinear Regression", 1989).
4. *A parameter is undetermined* if the other directions would add to its variance, even with σ as
   large as that error. A bound that is touched but not active does not count here: a valley that
   ends at a bound is still a valley.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.losses import Poisson, RobustSquares
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.numerics.control import first_that_holds, fori_loop
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_squares
from jocfpa.numerics.ranking import choose
from jocfpa.result import Uncertainty
from jocfpa.shapes import Flag, Mask, Matrix, PyTree, Scalar, Vector
from jocfpa.stats import active
from jocfpa.stats.hessian import Information
from jocfpa.stats.robust import Influence, robust_noise
from jocfpa.stats.rounding import Numbers, is_spoilt
from jocfpa.status import Missing

# A parameter is undetermined if the null directions add this share of its variance. An error in a
# Jacobian by differences adds at most 1 to one that is determined, and any other error far less.
NULL_SHARE, NULL_SHARE_BY_DIFFERENCES = 0.05, 4
ROUNDED_SCATTER = 2  # times the rounding; below that, it adds more than 2% to the errors
ROUNDED_LIKELIHOOD = 0.2  # a rounding of −log L that moves the end of an interval by 5%
ACTIVE = 0.03  # a bound is active if its variable would go this many standard errors beyond it
# A parameter has run away if it is this many times its start's size, if collinearity inflates its
# variance as many times, and if its error is more than this share of it.
RUNAWAY, RUNAWAY_ERROR = 1e3, 0.03


class Robust(NamedTuple):
    factor: Matrix  # of the Jacobian, with no residual weighted down
    influence: Influence


class Measures(NamedTuple):
    """What the errors need beyond the evaluation at the best point."""

    measurements: Scalar  # their number
    own: Information | Robust | Scalar | None  # by the loss; for Poisson's, the saturated −log L
    factor: Matrix | None = None  # by differences that were checked; NaN if they were all noise


class Errors(NamedTuple):
    covariance: Matrix
    stderr: PyTree
    correlation: Matrix
    at_bound: PyTree
    dof: Scalar
    aic: Scalar
    bic: Scalar
    spread: Uncertainty
    spoilt: Flag | None  # by rounding; None if nothing is float32

    def fields(self) -> dict[str, Any]:
        """Return those that a ``Fit`` has."""
        return {name: value for name, value in self._asdict().items() if name != "spoilt"}


class Curvature(NamedTuple):
    """The cost near the answer, with each variable in units of its column's length."""

    matrix: Array  # Aᵀ, or AᵀA for a likelihood
    lengths: Vector  # per width of the box
    error: Vector  # of each column


class Directions(NamedTuple):
    root: Matrix  # the rows v / σ that are determined
    null: Matrix  # the other rows, over their errors
    rank: Scalar


class Analysis(NamedTuple):
    """Steps 1, 2 and 4, which do not depend on the noise."""

    directions: Directions
    lengths: Vector
    undetermined: Mask
    on_bound: Mask
    limited: Mask  # on a bound, or in an active constraint
    varied: Scalar  # the rank, had no bound been touched
    sound: Flag


class Noise(NamedTuple):
    scatter: Scalar  # s
    of_profile: Scalar  # a profile's sum of squares rises by its square times χ²
    freedom: Scalar  # infinite where the noise is known
    rounded: Flag
    small_scale: Flag
    in_model: Flag | bool = False  # whether the model itself is too noisy for differences


def errors_of(
    evaluator: Evaluator,
    best: Evaluation,
    measures: Measures,
    absolute_sigma: bool,
    valid: Flag,
    numbers: Numbers | None,
) -> Errors:
    (best, is_noisy), count = checked(best, measures), measures.measurements
    known = absolute_sigma or evaluator.loss.has_known_noise
    one = jnp.ones_like(count)
    rough_noise = best.cost / jnp.sqrt(nonzero(count)) if evaluator.squares else one
    analysis = analyse(evaluator, best, measures.own, rough_noise, evaluator.jacobians.free)
    noise = noise_of(evaluator, best, measures, analysis.directions.rank, known, analysis.lengths)
    errors = described(
        evaluator, best.point, analysis, noise._replace(in_model=is_noisy), valid, numbers
    )
    found = criteria(evaluator, best.cost, measures, analysis.varied, absolute_sigma, valid)
    return errors._replace(**found)


def checked(best: Evaluation, measures: Measures) -> tuple[Evaluation, Flag]:
    """Put in the Jacobian by differences that was checked. Also tell whether it was all noise."""
    if measures.factor is None:
        return best, jnp.zeros((), bool)
    is_checked, is_noisy = measures.factor[-1, -1] > 0, jnp.isnan(measures.factor[-1, -1])
    factor = jnp.where(is_checked, measures.factor, best.derivatives)
    guessed_steps = best.guessed_steps & ~is_checked
    return best._replace(derivatives=factor, guessed_steps=guessed_steps), is_noisy


def analyse(
    evaluator: Evaluator, best: Evaluation, own: object, noise: Scalar, free: Mask
) -> Analysis:
    """``own`` is that of the ``Measures``, and ``noise`` a rough value of s."""
    jacobians, curvature = evaluator.jacobians, curvature_at(evaluator, best, own)
    lengths = nonzero(curvature.lengths)
    holding = active.active_set(jacobians, best, noise / lengths)
    if isinstance(own, Information):
        on_bound, held = holding.on_bound | own.held, own.held
    else:
        factor = best.derivatives
        gradient = dot(factor[:-1] / lengths[:, None], factor[-1])
        on_bound = holding.on_bound & free
        held = on_bound & active.on_active_bound(jacobians, best, gradient, ACTIVE * noise)
        held &= not evaluator.problem.constraint_count

    def directions(moving: Mask, holds: Array) -> Directions:
        normals = active.normals_of(best, holds, moving, lengths)
        projector = active.projector(jacobians, normals, moving)
        eigh = active.within_memory(jacobians, jnp.linalg.eigh)
        return directions_of(curvature, projector, eigh if isinstance(own, Information) else None)

    holds, moving = holding.equalities | holding.inequalities, free & ~on_bound
    normals = active.normals_of(best, holding.inequalities, moving, lengths)
    limited = on_bound | (jnp.abs(normals) > active.dependence(jacobians)).any(axis=0)

    def analysed(turn: Array, both: tuple[Directions, Directions]) -> tuple[Directions, Directions]:
        """The first turn leaves out the limits that are only touched. Most fits need no second."""
        new = directions(*choose(turn == 0, (free & ~held, holding.equalities), (moving, holds)))
        return choose(turn == 0, new, both[0]), new

    zeros = 0 * finite(curvature.matrix)
    blank = Directions(zeros, zeros, zeros[0, 0])
    turns = 1 + (limited & ~held).any().astype(jnp.int32)
    loose, tight = fori_loop(turns, analysed, (blank, blank))
    return Analysis(
        directions=tight._replace(null=loose.null),
        lengths=curvature.lengths,
        undetermined=row_squares(loose.null.T)
        > null_share(evaluator, best) * row_squares(loose.root.T),
        on_bound=on_bound,
        limited=limited,
        varied=loose.rank + held.sum(dtype=zeros.dtype),
        sound=jnp.isfinite(curvature.matrix).all(),
    )


def null_share(evaluator: Evaluator, best: Evaluation) -> Scalar:
    by_differences = best.guessed_steps | evaluator.jacobians.needs_nearby_factor
    return jnp.where(by_differences, NULL_SHARE_BY_DIFFERENCES, NULL_SHARE).astype(best.cost.dtype)


def curvature_at(evaluator: Evaluator, best: Evaluation, own: object) -> Curvature:
    if isinstance(own, Information):
        lengths = jnp.sqrt(jnp.abs(jnp.diagonal(own.hessian)))
        units = nonzero(lengths)
        matrix, error = own.hessian / units[:, None] / units[None], own.error
    else:
        factor = best.derivatives
        if isinstance(own, Robust):
            factor = factor.at[:-1, :-1].set(own.factor)
        lengths = norm(factor[:-1])
        matrix = factor[:-1, :-1] / nonzero(lengths)[:, None]
        error = evaluator.jacobians.error(best.point, factor, best.guessed_steps)
    return Curvature(matrix, lengths, jnp.where(lengths > 0, error / nonzero(lengths), 1))


def directions_of(
    curvature: Curvature, projector: Matrix, eigh: Callable[[Matrix], Any] | None = None
) -> Directions:
    """Step 2. The rows of the projector span the free moves. ``eigh`` takes the root of AᵀA."""
    dim, eps = len(projector), float(jnp.finfo(projector.dtype).eps)
    effects = dot(projector, finite(curvature.matrix))
    if eigh is not None:
        roots, axes = eigh(dot(effects, projector))
        effects = dot(projector, axes * jnp.sqrt(jnp.maximum(roots, 0))[None])
    index = jax.lax.iota(jnp.int32, dim)

    def sizes(rows: Array) -> tuple[Vector, Vector, Mask]:
        """Return σ², the squared error, and whether a row is a move at all."""
        moves = rows[:, dim:]
        errors = row_squares(moves * curvature.error[None])
        return row_squares(rows[:, :dim]), errors, row_squares(moves) > eps

    def eliminate(_: Array, carry: tuple[Array, Mask]) -> tuple[Array, Mask]:
        rows, done = carry
        square, error, moves = sizes(rows)
        eligible = ~done & moves & (square >= error) & (square > 0)
        pivot = (index == jax.lax.argmax(jnp.where(eligible, square, -1), 0, jnp.int32)) & eligible
        row = dot(pivot.astype(rows.dtype), rows)
        products = dot(rows[:, :dim], row[:dim])
        shares = jnp.where(done | pivot, 0, products / nonzero(dot(row[:dim], row[:dim])))
        return rows - shares[:, None] * row[None], done | pivot

    rows, determined = fori_loop(dim, eliminate, (jnp.hstack([effects, projector]), index < 0))
    square, error, moves = sizes(rows)
    scales = jnp.where(moves, jax.lax.rsqrt(nonzero(jnp.maximum(square, error))), 0)
    scaled = rows[:, dim:] * scales[:, None]
    root = jnp.where(determined[:, None], scaled, 0)
    null = jnp.where(determined[:, None], 0, scaled)
    return Directions(root, null, determined.sum(dtype=rows.dtype))


def noise_of(
    evaluator: Evaluator,
    best: Evaluation,
    measures: Measures,
    rank: Scalar,
    known: bool,
    lengths: Vector,
) -> Noise:
    jacobians, (count, own, _), no = evaluator.jacobians, measures, jnp.zeros((), bool)
    freedom = jnp.full_like(count, jnp.inf) if known else count - rank
    scatter = jnp.ones_like(count) if known else best.cost / jnp.sqrt(nonzero(freedom))
    noise = Noise(scatter, of_profile=scatter, freedom=freedom, rounded=no, small_scale=no)
    if isinstance(own, Robust):
        assert isinstance(evaluator.loss, RobustSquares)
        scatter, of_profile, small = robust_noise(evaluator.loss, own.influence, count, rank, known)
        noise = noise._replace(scatter=scatter, of_profile=of_profile, small_scale=small)
    if isinstance(own, Information):
        return noise._replace(rounded=own.rounding > ROUNDED_LIKELIHOOD)
    if jacobians.eps > np.finfo(np.float64).eps and not known:
        rounding = jacobians.eps * jacobians.terms(best.point, lengths)
        size = jnp.maximum(best.cost, scatter * jnp.sqrt(nonzero(freedom)))
        return noise._replace(rounded=size < ROUNDED_SCATTER * rounding)
    return noise


def described(
    evaluator: Evaluator,
    point: Vector,
    analysis: Analysis,
    noise: Noise,
    valid: Flag,
    numbers: Numbers | None,
) -> Errors:
    """Step 3, in the user's units. The root may have more rows than there are parameters."""
    problem, eps, (root, null, _) = evaluator.problem, evaluator.jacobians.eps, analysis.directions
    space, dtype, x = problem.space, problem.dtype, problem.space.decode(point)
    widths = (problem.box.width * space.derivative(x)).astype(dtype)
    units = finite(noise.scatter / nonzero(analysis.lengths)) * widths
    variances = row_squares(root.T)
    stderr, undetermined = units * jnp.sqrt(variances), analysis.undetermined
    if (mapped := space.infinite_bounds) is not None:
        # Where the best fit lies at infinity, rounding stops the descent somewhere far out.
        reach = jnp.abs(x - mapped.origin).astype(dtype)
        far = (mapped.unit > 0) & (reach > RUNAWAY * mapped.unit.astype(dtype))
        undetermined |= far & (variances > RUNAWAY) & (stderr > RUNAWAY_ERROR * reach)
    reasons = {
        Missing.NOT_TAKEN: ~(valid & analysis.sound),
        Missing.NOTHING: problem.box.width == 0,
        Missing.INTEGER: ~problem.continuous(),
        Missing.NOISY: noise.in_model,
        Missing.UNDETERMINED: undetermined,
        Missing.LIMITED: analysis.limited,
        Missing.SMALL_SCALE: noise.small_scale & (noise.freedom > 0),
        Missing.TOO_FEW: ~(noise.freedom > 0) | ~(noise.scatter < jnp.inf),
        Missing.ROUNDED: noise.rounded,
    }
    missing = first_that_holds(reasons, Missing.NOTHING)
    is_infinite = (missing == Missing.UNDETERMINED) | (missing == Missing.TOO_FEW)
    stderr = jnp.where(missing > 0, jnp.where(is_infinite, jnp.inf, jnp.nan).astype(dtype), stderr)

    axes = jnp.where(variances > eps**1.5, jax.lax.rsqrt(variances), 0)[None] * root
    correlation = jnp.where(np.eye(len(x), dtype=bool), 1, dot(axes.T, axes))
    has_error, moves = missing == 0, stderr != 0
    correlation = jnp.where(has_error[:, None] & has_error[None], correlation, jnp.nan)
    covariance = jnp.where(jnp.isnan(correlation), 1, correlation) * stderr[:, None] * stderr[None]
    null *= jnp.where(analysis.lengths > 0, units, units / eps)[None]
    of_profile = jnp.where(noise.small_scale | noise.rounded, jnp.nan, noise.of_profile)
    bounds, nan = jnp.stack([space.lower, space.upper]), jnp.full((), jnp.nan, dtype)
    is_exact, undetermined = noise.rounded & evaluator.squares, missing == Missing.UNDETERMINED
    spoilt = is_spoilt(
        evaluator,
        numbers,
        point,
        analysis.lengths,
        variances,
        noise.scatter,
        is_exact,
        undetermined,
    )
    if spoilt is not None:
        spoilt = (spoilt | (noise.rounded & ~is_exact)) & valid
    return Errors(
        covariance=jnp.where(moves[:, None] & moves[None], covariance, 0),
        stderr=space.layout.unflatten(stderr),
        correlation=correlation,
        at_bound=space.layout.unflatten(analysis.on_bound & valid),
        dof=nan,
        aic=nan,
        bic=nan,
        spread=Uncertainty(root * units[None], null, noise.freedom, of_profile, missing, bounds),
        spoilt=spoilt,
    )


def criteria(
    evaluator: Evaluator,
    cost: Scalar,
    measures: Measures,
    varied: Scalar,
    absolute_sigma: bool,
    valid: Flag,
) -> dict[str, Any]:
    """Return ``dof``, ``aic`` and ``bic``. Like lmfit, they count a parameter on a bound too."""
    count = measures.measurements
    if not evaluator.squares:
        misfit, count = 2 * cost, count if evaluator.objective.measurements > 1 else count * jnp.nan
    elif isinstance(evaluator.loss, Poisson):
        misfit = cost**2 + 2 * cast(Array, measures.own)
    elif absolute_sigma:  # the noise is not fitted, so −2 log L is χ² plus a constant
        misfit = cost**2
    else:
        misfit = count * (2 * jnp.log(cost) - jnp.log(count))
    found = {
        "dof": count - varied,
        "aic": misfit + 2 * varied,
        "bic": misfit + varied * jnp.log(count),
    }
    return {name: jnp.where(valid, value, jnp.nan) for name, value in found.items()}
