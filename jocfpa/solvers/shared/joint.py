"""Levenberg–Marquardt on the joint problem, in time and memory linear in the curves.

Each curve's own parameters are eliminated by its QR factor, which leaves a small problem in the
shared ones. That is the Schur complement of bundle adjustment (Triggs and others, "Bundle
adjustment: A modern synthesis", 2000), in its square-root form. Each curve has its own damping, so
that one awkward curve does not slow the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import usual_steps
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.jacobians import Jacobians
from jocfpa.numerics.control import fori_loop, while_loop
from jocfpa.numerics.gram_schmidt import damped_step, qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_squares
from jocfpa.numerics.ranking import choose, put_slice
from jocfpa.shapes import Count, Factor, Flag, Mask, Scalar, Vector
from jocfpa.unstable import vary, varying_axes, zeros_for

FIRST_DAMPING = 1e-3  # as a share of each parameter's curvature
DAMPING_DECREASE, DAMPING_INCREASE = 0.2, 6.0
LEAST_CURVATURE = 1e-6  # per width², against a sum of squares of 1
MAX_FAILURES = 12
FTOL = 1e-12  # the share of the sum of squares that a step must be predicted to gain
FADING, GIVES_UP = 0.6, 0.02  # of the recent gain at each step; and of the lag, as for a single fit


class Blocks(NamedTuple):
    """The curves, in blocks that are evaluated together. Only the first so many blocks are used."""

    problem_of: Callable[[Any], FlatProblem]  # given what is a curve's own
    own: Any  # with a leading axis of curves
    size: int  # of a block

    def map(self, function: Callable[..., Any], count: Count | int, *inputs: Any) -> Any:
        """Apply ``function(problem, *inputs)`` to the curves of ``count`` blocks. The rest is 0."""
        block = self.blockwise(function)
        like = jax.eval_shape(block, self.curves(jnp.int32(0), (self.own, *inputs)))
        total = len(jax.tree.leaves(self.own)[0]) // self.size
        blank = jax.tree.map(lambda leaf: zeros_for(leaf).repeat(total, axis=0), like)

        def step(index: Array, outputs: Any) -> Any:
            new = block(self.curves(index, (self.own, *inputs)))
            return put_slice(outputs, index * self.size, new)

        return fori_loop(count, step, blank)

    def update(
        self,
        function: Callable[..., Any],
        count: Count | int,
        state: Any,
        total: Any,
        add: Callable[[Any, Any], Any],
    ) -> tuple[Any, Any]:
        """Replace the curves of ``count`` blocks of a state, and add up what they yield.

        ``function(problem, curve)`` returns both. ``add`` takes the total and a block's yields.
        """
        block = self.blockwise(function)

        def step(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            # Reading from the carry would make XLA copy all curves at every block.
            new, yields = block(self.curves(index, (self.own, state)))
            return put_slice(carry[0], index * self.size, new), add(carry[1], yields)

        return fori_loop(count, step, (state, total))

    def blockwise(self, function: Callable[..., Any]) -> Callable[[Any], Any]:
        each = jax.vmap(lambda own, *inputs: function(self.problem_of(own), *inputs))
        return jax.jit(lambda curves: each(*curves))

    def curves(self, index: Array, tree: Any) -> Any:
        start = index * self.size
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, self.size), tree)


class Solution(NamedTuple):
    at: Evaluation  # of each curve
    cost: Scalar  # the length of all the residuals that count
    nfev: Count  # of each curve
    at_rest: Flag


class Curve(NamedTuple):
    counts: Flag  # whether it takes part
    at: Evaluation  # the last accepted one
    tried: Evaluation
    predicted: Scalar  # the gain in its sum of squares, in units of the first total
    damping: Scalar
    nfev: Count


class Sums(NamedTuple):
    """Over the curves, at their trial points."""

    gain: Scalar
    predicted: Scalar
    squares: Scalar
    gradient: Vector
    nfev: Count  # the most of any curve


class JointState(NamedTuple):
    curves: Curve
    move: Vector  # of the shared parameters, per width of the box
    free: Mask  # the variables that may move
    sums: Sums  # at the last accepted point, but for `nfev`
    damping: Scalar  # of the shared parameters
    recent_gain: Scalar
    failures: Count
    steps: Count


class Joint:
    def __init__(
        self, problem: FlatProblem, jacobians: Jacobians, blocks: Blocks, shared: np.ndarray
    ) -> None:
        self.problem, self.box = problem, problem.box
        self.jacobians, self.blocks, self.shared = jacobians, blocks, shared
        self.own_places, self.shared_places = np.flatnonzero(~shared), np.flatnonzero(shared)

    def descend(
        self,
        start: Evaluation,
        counts: Array,
        blocks: Count | int,
        moving: Mask,
        evals_left: Count,
        to_beat: Scalar | float = np.inf,
    ) -> Solution:
        """Descend from the curves' points, at which ``start`` holds their costs and factors.

        Only the curves that ``counts`` marks take part, and only the ``moving`` variables.
        Each curve has ``evals_left``. A descent that falls behind ``to_beat`` gives up.
        """
        dtype, count = self.problem.dtype, len(counts)
        unit, zero = nonzero(finite(norm(jnp.where(counts, start.cost, 0)))), jnp.zeros((), dtype)

        def goes_on(now: JointState) -> Flag:
            affordable = now.sums.nfev + self.jacobians.evaluations <= evals_left
            behind = now.recent_gain < GIVES_UP * (now.sums.squares - (to_beat / unit) ** 2)
            is_overdue = now.steps >= 2 * usual_steps(self.box.dim)
            return (now.failures < MAX_FAILURES) & affordable & ~is_overdue & ~behind

        zeros, gradient = jnp.zeros(count, dtype), jnp.zeros(self.box.dim, dtype)
        first = JointState(
            curves=Curve(
                counts,
                start,
                start,
                zeros,
                zeros + FIRST_DAMPING,
                jnp.zeros(count, evals_left.dtype),
            ),
            move=gradient,
            free=jnp.zeros_like(moving),
            sums=Sums(zero, zero, zero + 1, gradient, 0 * evals_left),
            damping=zero + FIRST_DAMPING,
            recent_gain=zero + 1,
            failures=jnp.int32(0),
            steps=jnp.int32(0),
        )
        first = vary(first, varying_axes(self.blocks.own, self.problem, start))
        step = partial(self.step, blocks, moving, evals_left, unit, counts.sum(dtype=dtype))
        end = while_loop(goes_on, step, first)
        cost = norm(jnp.where(counts, end.curves.at.cost, 0))
        cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
        return Solution(end.curves.at, cost, end.curves.nfev, at_rest=end.failures >= MAX_FAILURES)

    def step(
        self,
        blocks: Count | int,
        moving: Mask,
        evals_left: Count,
        unit: Scalar,
        count: Scalar,
        old: JointState,
    ) -> JointState:
        """Evaluate every curve's trial, accept all or none, and solve for the next shared move."""
        dtype, eps = self.problem.dtype, self.jacobians.eps
        first, shared = old.steps == 0, self.shared_places

        def square(at: Evaluation, counts: Flag) -> Scalar:
            return jnp.where(counts, (at.cost / unit) ** 2, 0)

        def evaluate(problem: FlatProblem, curve: Curve) -> tuple[Curve, Sums]:
            factor, ridge = self.damped(curve, unit, old.free)
            trial, predicted = self.completed(curve.at.point, factor, ridge, old.move)
            left = evals_left - curve.nfev
            tried, nfev = Evaluator(problem).at(trial, curve.at.derivatives, left)
            factor = jnp.where(curve.counts, tried.derivatives / unit, 0)
            squares = square(tried, curve.counts)
            curve = curve._replace(tried=tried, predicted=predicted, nfev=curve.nfev + nfev)
            gain, gradient = square(curve.at, curve.counts) - squares, dot(factor[:-1], factor[-1])
            return curve, Sums(gain, predicted, squares, gradient, curve.nfev)

        def added(total: Sums, curves: Sums) -> Sums:
            summed = jax.tree.map(lambda a, b: a + b.sum(axis=0, dtype=a.dtype), total, curves)
            return summed._replace(nfev=jnp.maximum(total.nfev, curves.nfev.max()))

        no_sums = jax.tree.map(jnp.zeros_like, old.sums)
        curves, sums = self.blocks.update(evaluate, blocks, old.curves, no_sums, added)
        accepted = first | (sums.gain > 0)
        known = choose(accepted, sums, old.sums)._replace(nfev=sums.nfev)
        point = jnp.where(accepted, curves.tried.point[0], curves.at.point[0])
        free = moving & ~(self.shared & self.box.blocks(point, -known.gradient))

        def reduce(_: FlatProblem, curve: Curve) -> tuple[Curve, tuple[Array, Vector]]:
            # A curve's linear model holds if it errs by little against the predicted reductions.
            slack = (jnp.abs(curve.predicted) + jnp.abs(sums.predicted) / count) / 2
            gain = square(curve.at, curve.counts) - square(curve.tried, curve.counts)
            holds = first | (gain >= curve.predicted - slack)
            change = jnp.where(accepted, DAMPING_DECREASE, 2.0)
            change = jnp.where(holds, change, DAMPING_INCREASE).astype(dtype)
            damping = jnp.maximum(curve.damping * change, eps**2)
            curve = curve._replace(at=choose(accepted, curve.tried, curve.at), damping=damping)
            factor, ridge = self.damped(curve, unit, free)
            return curve, (self.reduced(factor, ridge), self.curvatures(factor)[shared])

        def stacked(
            total: tuple[Array, Vector], curves: tuple[Array, Array]
        ) -> tuple[Array, Vector]:
            factors = jnp.moveaxis(jnp.concatenate([total[0][None], curves[0]]), 0, 1)
            return qr_factor(factors.reshape(len(shared) + 1, -1)), total[1] + curves[1].sum(axis=0)

        nothing = jnp.zeros((len(shared) + 1,) * 2, dtype), jnp.zeros(len(shared), dtype)
        curves, (factor, curvatures) = self.blocks.update(reduce, blocks, curves, nothing, stacked)
        change = jnp.where(accepted, DAMPING_DECREASE, DAMPING_INCREASE).astype(dtype)
        damping = jnp.maximum(old.damping * change, eps**2)
        shared_move = damped_step(factor, jnp.sqrt(damping * curvatures))
        move = jnp.zeros_like(old.move).at[shared].set(shared_move)
        useful = first | (sums.gain > 4 * eps * known.squares / count)
        at_rest = ~first & ~(jnp.abs(sums.predicted) > max(FTOL, eps * 1e-2) * known.squares)
        return JointState(
            curves=curves,
            move=move,
            free=free,
            sums=known,
            damping=damping,
            recent_gain=jnp.where(
                accepted & ~first, FADING * old.recent_gain + sums.gain, old.recent_gain
            ),
            failures=jnp.where(at_rest, MAX_FAILURES, jnp.where(useful, 0, old.failures + 1)),
            steps=old.steps + 1,
        )

    def curvatures(self, factor: Factor) -> Vector:
        squares = row_squares(factor)
        floor = float(jnp.finfo(squares.dtype).tiny) ** 0.5
        return squares[:-1] + LEAST_CURVATURE * squares[-1] + floor

    def damped(self, curve: Curve, unit: Scalar, free: Mask) -> tuple[Factor, Vector]:
        """Return a curve's factor without the variables that are held, and its own ones' ridge."""
        factor = jnp.where(curve.counts, curve.at.derivatives / unit, 0)
        free &= self.shared | ~self.box.blocks(curve.at.point, -dot(factor[:-1], factor[-1]))
        factor = jnp.where(jnp.append(free, True)[:, None], factor, 0)
        return factor, jnp.sqrt(curve.damping * self.curvatures(factor)[self.own_places])

    def reduced(self, factor: Factor, ridge: Vector) -> Array:
        """Eliminate a curve's own parameters, which leaves a factor for the shared ones."""
        own = self.own_places
        ridges = jnp.eye(len(factor), len(own), dtype=ridge.dtype) * ridge[None]
        own_first = factor[np.r_[own, self.shared_places, len(factor) - 1]]
        return qr_factor(jnp.hstack([own_first, ridges]))[len(own) :, len(own) :]

    def completed(
        self, point: Vector, factor: Factor, ridge: Vector, move: Vector
    ) -> tuple[Vector, Scalar]:
        """Return a curve's trial point after a shared move, and its predicted reduction."""
        own, width = self.own_places, self.jacobians.width

        def shift(trial: Vector) -> Vector:
            return dot(((trial - point) / width).astype(factor.dtype), factor[:-1])

        trial = self.box.clip(point + width * move.astype(point.dtype))
        if len(own):
            residuals = factor[-1] + shift(trial)
            rest = damped_step(jnp.concatenate([factor[own], residuals[None]]), ridge)
            trial = self.box.clip(trial.at[own].add(width[own] * rest.astype(point.dtype)))
        return trial, -dot(shift(trial), 2 * factor[-1] + shift(trial))
