"""The standard errors of a fit with shared parameters, without the joint covariance matrix.

With the shared parameters held, each curve has the errors of an ordinary fit. A move of the shared
ones is followed by each curve's own, as far as those can undo its effect. What they cannot undo
determines the shared parameters. A curve's marginal covariance is the sum of the two parts.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_squares
from jocfpa.shapes import Flag, Matrix
from jocfpa.stats import covariance
from jocfpa.stats.covariance import Analysis, Curvature, Directions, Errors, Measures, Robust
from jocfpa.stats.rounding import numbers_in


def shared_errors(
    evaluator: Evaluator,
    at: Evaluation,
    measures: Measures,
    counts: Array,
    shared: np.ndarray,
    absolute_sigma: bool,
    valid: Flag,
) -> Errors:
    """``at`` and ``measures`` have a leading axis of curves, of which those in ``counts`` count."""
    places, free = np.flatnonzero(shared), evaluator.jacobians.free
    weights = jnp.where(counts, measures.measurements, 0)
    cost, count = norm(jnp.where(counts, at.cost, 0)), weights.sum()
    rough_noise = cost / jnp.sqrt(nonzero(count))

    def of_curve(at: Evaluation, own: Any) -> tuple[Analysis, Matrix, Matrix, Array]:
        """Also return each shared parameter's effect and error, and the move that follows it."""
        analysis = covariance.analyse(evaluator, at, own, rough_noise, free & ~shared)
        matrix, lengths, error = covariance.curvature_at(evaluator, at, own)
        matrix, root = finite(matrix), analysis.directions.root
        following = dot(dot(matrix[places], dot(root, matrix).T), root)
        moves = jnp.asarray(np.eye(len(shared))[places], root.dtype) - following
        moves *= lengths[places, None]  # per width of the box
        return analysis, moves, dot(moves, matrix), norm(moves * error[None])

    curves, moves, effects, errors = jax.vmap(of_curve)(at, measures.own)
    effects, errors, lengths = (
        jnp.moveaxis(jnp.where(counts.reshape(-1, *[1] * (a.ndim - 1)), a, 0), 0, 1)
        for a in (effects, errors, curves.lengths[:, places])
    )
    lengths = norm(lengths)
    units = nonzero(lengths)
    factor = qr_factor(effects.reshape(len(places), -1)) / units[:, None]
    curvature = Curvature(factor, lengths, jnp.where(lengths > 0, norm(errors) / units, 1))
    point = at.point[0]
    on_bound = shared & free & (evaluator.problem.box.gap(point) <= 0)
    projector = jnp.diag((free & ~on_bound)[places].astype(cost.dtype))
    common = covariance.directions_of(curvature, projector)

    def total(values: Array) -> Array:
        return jnp.where(counts, values, 0).sum()

    own: Any = measures.own
    if isinstance(own, Robust):
        means = jax.tree.map(lambda leaf: total(leaf * weights) / nonzero(count), own.influence)
        own = own._replace(influence=means)
    elif own is not None:
        own = total(own)
    joint, rank = Measures(count, own), total(curves.directions.rank) + common.rank
    known = absolute_sigma or evaluator.loss.has_known_noise
    best = evaluator.blank()._replace(point=point, cost=cost)
    all_lengths = norm(jnp.where(counts[None], curves.lengths.T, 0))
    noise = covariance.noise_of(evaluator, best, joint, rank, known, all_lengths)
    varied = total(curves.varied) + common.rank + on_bound.sum(dtype=cost.dtype)
    criteria = covariance.criteria(evaluator, cost, joint, varied, absolute_sigma, valid)

    numbers = numbers_in(evaluator.objective)

    def marginal(point: Array, curve: Analysis, moves: Matrix, counts: Flag) -> Errors:
        # A curve that a shared parameter does not affect measures it in the joint column's length.
        own_lengths = curve.lengths.at[places].set(lengths)
        moves = (moves / units[:, None]).at[:, places].set(np.eye(len(places), dtype=moves.dtype))
        root, null = (
            qr_factor(jnp.concatenate([own, dot(theirs, moves)]).T).T
            for own, theirs in zip(curve.directions[:2], common[:2], strict=True)
        )
        limit = covariance.null_share(evaluator, best) * row_squares(root.T)
        undetermined = row_squares(dot(common.null, moves).T) > limit
        analysis = curve._replace(
            directions=Directions(root, null, rank),
            lengths=own_lengths,
            undetermined=curve.undetermined | undetermined,
            on_bound=curve.on_bound & ~shared | on_bound,
            limited=curve.limited & ~shared | on_bound,
        )
        errors = covariance.described(evaluator, point, analysis, noise, valid & counts, numbers)
        return errors._replace(**criteria)

    return jax.vmap(marginal)(at.point, curves, moves, counts)
