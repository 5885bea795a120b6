"""The standard errors of a joint fit, without the joint covariance matrix.

With the shared parameters held, each curve has the errors of an ordinary fit. A move of the shared
ones is followed by each curve's own, as far as those can undo its effect. What they cannot undo
determines the shared parameters. A curve's marginal covariance is the sum of the two parts.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.numerics.control import cond_value
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_squares
from jocfpa.shapes import Count, Flag, Matrix, Points, Vector
from jocfpa.solvers.shared.curves import Curves
from jocfpa.stats import covariance
from jocfpa.stats.covariance import Analysis, Curvature, Directions, Errors, Measures, Robust
from jocfpa.stats.measures import ErrorEvaluations
from jocfpa.stats.rounding import numbers_in
from jocfpa.status import Missing
from jocfpa.unstable import zeros_for


def shared_errors(
    curves: Curves, best: Evaluation, points: Points, is_kept: Array, evals_left: Array
) -> tuple[Errors, Array, Array]:
    """Evaluate the curves that ``is_kept`` marks. ``best`` is the evaluation of their sum.

    Also return each curve's number of measurements, and its evaluations.
    """
    needed = is_kept.any()  # a callback is told of an unfinished fit many times, so skip the work
    errors, *rest = _or_zeros(needed, partial(_errors, curves, best, points, is_kept, evals_left))
    blank = {"f": jnp.nan, "i": Missing.NOT_TAKEN.value, "b": False}
    return jax.tree.map(lambda leaf: jnp.where(needed, leaf, blank[leaf.dtype.kind]), errors), *rest


def _or_zeros(holds: Flag, compute: Callable[[], Any]) -> Any:
    compute = jax.jit(compute)  # traced once
    return cond_value(holds, compute, jax.tree.map(zeros_for, jax.eval_shape(compute)))


def _errors(
    curves: Curves, best: Evaluation, points: Points, is_kept: Array, evals_left: Array
) -> tuple[Errors, Array, Array]:
    evaluator, shared = curves.model.evaluator, curves.shared
    places, free = np.flatnonzero(shared), evaluator.jacobians.free
    rows, absolute_sigma = lax.iota(jnp.int32, len(is_kept)), curves.solver.absolute_sigma
    rough_noise = best.cost / jnp.sqrt(nonzero(best.count))

    def of_curve(problem: FlatProblem, row: Count, point: Vector, left: Count) -> Any:
        def evaluated() -> Any:
            """Include each shared parameter's effect and error, and the move that follows it."""
            extra = ErrorEvaluations(Evaluator(problem))
            at, nfev = extra.evaluator.at(point, 0 * best.derivatives, left - extra.least)
            measures, more = extra.evaluated(at, left - nfev)
            at, is_noisy = covariance.checked(at, measures)
            count, own, _ = extra.reduced(measures)
            analysis = covariance.analyse(evaluator, at, own, rough_noise, free & ~shared)
            matrix, lengths, error = covariance.curvature_at(evaluator, at, own)
            matrix, root = finite(matrix), analysis.directions.root
            following = dot(dot(matrix[places], dot(root, matrix).T), root)
            moves = jnp.asarray(np.eye(len(shared))[places], root.dtype) - following
            moves *= lengths[places, None]  # per width of the box
            effects = dot(moves, matrix), norm(moves * error[None])
            return analysis, moves, *effects, count, own, is_noisy, nfev + more

        return _or_zeros(is_kept[row], evaluated)

    analyses, moves, effects, errors, weights, own, is_noisy, nfev = curves.each(
        of_curve, rows, points, evals_left
    )
    count, lengths = weights.sum(), norm(analyses.lengths.T)
    units = nonzero(lengths[places])
    factor = qr_factor(jnp.moveaxis(effects, 0, 1).reshape(len(places), -1)) / units[:, None]
    error = jnp.where(lengths[places] > 0, norm(errors.T) / units, 1)
    is_stopped = (evaluator.problem.box.gap(best.point) <= 0) | cast(Array, best.at_edge)
    on_bound = shared & free & is_stopped
    projector = jnp.diag((free & ~on_bound)[places].astype(count.dtype))
    common = covariance.directions_of(Curvature(factor, lengths[places], error), projector)

    if isinstance(own, Robust):
        means = jax.tree.map(lambda leaf: dot(leaf, weights) / nonzero(count), own.influence)
        own = own._replace(influence=means)
    elif own is not None:
        own = own.sum()
    joint, rank = Measures(count, own), analyses.directions.rank.sum() + common.rank
    known = absolute_sigma or evaluator.loss.has_known_noise
    example = best._replace(point=points[is_kept.argmax()])
    noise = covariance.noise_of(evaluator, example, joint, rank, known, lengths)
    noise = noise._replace(in_model=is_noisy.any())
    varied = analyses.varied.sum() + common.rank + on_bound.sum(dtype=count.dtype)
    criteria = covariance.criteria(
        evaluator, best.cost, joint, varied, absolute_sigma, is_kept.any()
    )

    def marginal(
        problem: FlatProblem, row: Count, point: Vector, curve: Analysis, moves: Matrix
    ) -> Errors:
        moves = (moves / units[:, None]).at[:, places].set(np.eye(len(places), dtype=moves.dtype))
        root = jnp.concatenate([curve.directions.root, dot(common.root, moves)])
        null = dot(common.null, moves)
        least = covariance.null_share(evaluator, best) * row_squares(root.T)
        is_loose = row_squares(null.T) > least
        analysis = curve._replace(
            directions=Directions(root, jnp.concatenate([curve.directions.null, null]), rank),
            # A curve that a shared parameter does not affect measures it in the joint length.
            lengths=jnp.where(shared, lengths, curve.lengths),
            undetermined=curve.undetermined | is_loose,
            on_bound=jnp.where(shared, on_bound, curve.on_bound),
            limited=jnp.where(shared, on_bound, curve.limited),
        )
        numbers = numbers_in(problem.objective)
        errors = covariance.described(evaluator, point, analysis, noise, is_kept[row], numbers)
        return errors._replace(**criteria)

    return curves.each(marginal, rows, points, analyses, moves), weights, nfev
