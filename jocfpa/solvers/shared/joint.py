"""Levenberg–Marquardt on the joint problem, in time and memory linear in the rows.

Each row's own parameters are eliminated by its QR factor, which leaves a small problem in the shared
ones. That is the Schur complement of bundle adjustment (Triggs and others, "Bundle adjustment: A
modern synthesis", 2000), in its square-root form. Each row has its own damping, so that one
awkward row does not slow the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.jacobians import Jacobians
from jocfpa.numerics.control import fori_loop, while_loop
from jocfpa.numerics.gram_schmidt import damped_step, qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_squares
from jocfpa.numerics.ranking import choose
from jocfpa.problem.problem import Problem
from jocfpa.shapes import Count, Flag, Mask, Points, Scalar, Vector
from jocfpa.solvers.multistart import usual_steps
from jocfpa.unstable import vary, varying_axes, zeros_for

FIRST_DAMPING, EASING, STIFFENING = 1e-3, 0.2, 6.0  # as shares of each parameter's curvature
LEAST_CURVATURE = 1e-6  # per width², against a sum of squares of 1
MAX_FAILURES = 12
FTOL = 1e-13


class Blocks(NamedTuple):
    """The rows, in blocks that are evaluated together. Only the first so many blocks are used."""

    problem_of: Callable[[Any], Problem]  # given what is a row's own
    own: Any  # with a leading axis of rows
    size: int  # of a block

    def map(self, function: Callable[..., Any], count: Count | int, *inputs: Any) -> Any:
        """Apply ``function(problem, *inputs)`` to each row of ``count`` blocks. The rest are 0."""

        @jax.jit
        def block(rows: Any) -> Any:
            return jax.vmap(lambda own, *inputs: function(self.problem_of(own), *inputs))(*rows)

        def rows_of(index: Array) -> Any:
            return jax.tree.map(
                lambda a: lax.dynamic_slice_in_dim(a, index * self.size, self.size),
                (self.own, *inputs),
            )

        def step(index: Array, outputs: Any) -> Any:
            new = block(rows_of(index))
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice_in_dim(a, b, index * self.size, 0),
                outputs,
                new,
            )

        total = len(jax.tree.leaves(self.own)[0]) // self.size
        like = jax.tree.map(zeros_for, jax.eval_shape(block, rows_of(jnp.int32(0))))
        return fori_loop(count, step, jax.tree.map(lambda a: a.repeat(total, axis=0), like))


class Solution(NamedTuple):
    at: Evaluation  # of each row
    cost: Scalar  # the length of all the residuals that count
    nfev: Count  # of each row
    at_rest: Flag


class Iterate(NamedTuple):
    at: Evaluation
    trial: Points
    promised: Array  # the gain in each row's sum of squares, in units of the first total
    damping: Array  # of each row
    shared_damping: Scalar
    failures: Count
    steps: Count
    nfev: Array


class Joint:
    def __init__(
        self, problem: Problem, jacobians: Jacobians, blocks: Blocks, shared: np.ndarray
    ) -> None:
        self.problem, self.box, self.jacobians, self.blocks = (
            problem,
            problem.box,
            jacobians,
            blocks,
        )
        self.shared, self.own_places, self.shared_places = (
            shared,
            np.flatnonzero(~shared),
            np.flatnonzero(shared),
        )

    def descend(
        self, start: Evaluation, counts: Array, blocks: Count | int, moving: Mask, room: Count
    ) -> Solution:
        """Descend from the rows' points, at which ``start`` holds their costs and hints.

        Only the rows that ``counts`` marks take part, and only the variables that are ``moving``.
        A row gets at most ``room`` evaluations.
        """
        dtype, eps = self.problem.dtype, self.jacobians.eps
        unit = nonzero(finite(norm(jnp.where(counts, start.cost, 0))))

        def evaluate(
            problem: Problem, point: Vector, hint: Array, left: Count
        ) -> tuple[Evaluation, Count]:
            return Evaluator(problem).at(point, hint, left)

        def squares(at: Evaluation) -> Array:
            return jnp.where(counts, (at.cost / unit) ** 2, 0)

        def step(old: Iterate) -> Iterate:
            new, nfev = self.blocks.map(
                evaluate, blocks, old.trial, old.at.derivatives, room - old.nfev
            )
            first, gains = old.steps == 0, squares(old.at) - squares(new)
            accepted = first | (gains.sum() > 0)
            at = choose(accepted, new, old.at)
            # A row's linear model holds if it misses little of what it promised, or of the total.
            slack = (
                jnp.abs(old.promised) + jnp.abs(old.promised.sum()) / counts.sum(dtype=dtype)
            ) / 2
            holds = first | (gains >= old.promised - slack)
            change = jnp.where(holds, jnp.where(accepted, EASING, 2.0), STIFFENING).astype(dtype)
            damping = jnp.maximum(old.damping * change, eps**2)
            shared_damping = jnp.maximum(
                old.shared_damping * jnp.where(accepted, EASING, STIFFENING).astype(dtype), eps**2
            )
            factors = jnp.where(counts[:, None, None], at.derivatives / unit, 0)
            trial, promised = self.trial(at.point, factors, moving, damping, shared_damping)
            total = squares(at).sum()
            useful = first | (gains.sum() > 4 * eps * total / counts.sum(dtype=dtype))
            at_rest = ~(jnp.abs(promised.sum()) > max(FTOL, eps * 1e-2) * total)
            failures = jnp.where(at_rest, MAX_FAILURES, jnp.where(useful, 0, old.failures + 1))
            return Iterate(
                at,
                trial,
                promised,
                damping,
                shared_damping,
                failures,
                old.steps + 1,
                old.nfev + nfev,
            )

        def goes_on(iterate: Iterate) -> Flag:
            affordable = iterate.nfev.max() + self.jacobians.evaluations <= room
            return (
                (iterate.failures < MAX_FAILURES)
                & (iterate.steps < 2 * usual_steps(self.box.dim))
                & affordable
            )

        zeros, zero = jnp.zeros(len(counts), dtype), jnp.int32(0)
        first = Iterate(
            at=start,
            trial=start.point,
            promised=zeros,
            damping=zeros + FIRST_DAMPING,
            shared_damping=zeros[0] + FIRST_DAMPING,
            failures=zero,
            steps=zero,
            nfev=jnp.zeros(len(counts), room.dtype),
        )
        end = while_loop(
            goes_on, step, vary(first, varying_axes(self.blocks.own, self.problem, start))
        )
        cost = norm(jnp.where(counts, end.at.cost, 0))
        return Solution(
            end.at,
            jnp.where(jnp.isnan(cost), jnp.inf, cost),
            end.nfev,
            end.failures >= MAX_FAILURES,
        )

    def trial(
        self, points: Points, factors: Array, moving: Mask, damping: Array, shared_damping: Scalar
    ) -> tuple[Points, Array]:
        """Return the rows' next points, and the gain that each row's linear model promises."""
        own, shared, box, width = (
            self.own_places,
            self.shared_places,
            self.box,
            self.jacobians.width,
        )
        gradients = (factors[:, :-1] * factors[:, -1:]).sum(axis=2)
        gradients = jnp.where(self.shared[None], gradients.sum(axis=0)[None], gradients)
        free = moving[None] & ~jax.vmap(box.blocks)(points, -gradients)
        factors = jnp.where(
            jnp.pad(free, ((0, 0), (0, 1)), constant_values=True)[:, :, None], factors, 0
        )
        squares = jax.vmap(row_squares)(factors)
        least = LEAST_CURVATURE * squares[:, -1:] + jnp.finfo(squares.dtype).tiny ** 0.5
        ridges = jnp.sqrt(damping[:, None] * (squares[:, own] + least))

        def reduced(factor: Array, ridge: Vector) -> Array:
            rows = jnp.hstack(
                [
                    factor[np.r_[own, shared, -1]],
                    jnp.eye(len(factor), len(own), dtype=ridge.dtype) * ridge[None],
                ]
            )
            return qr_factor(rows)[len(own) :, len(own) :]

        stacked = jnp.moveaxis(jax.vmap(reduced)(factors, ridges), 0, 1).reshape(
            len(shared) + 1, -1
        )
        ridge = jnp.sqrt(shared_damping * (squares[:, shared] + least).sum(axis=0))
        move = (
            jnp.zeros(box.dim, ridge.dtype).at[shared].set(damped_step(qr_factor(stacked), ridge))
        )

        def completed(point: Vector, factor: Array, ridge: Vector) -> tuple[Vector, Scalar]:
            def shift(trial: Vector) -> Vector:
                return dot(((trial - point) / width).astype(factor.dtype), factor[:-1])

            trial = box.clip(point + width * move.astype(point.dtype))
            if len(own):
                rest = damped_step(
                    jnp.concatenate([factor[own], (factor[-1] + shift(trial))[None]]), ridge
                )
                trial = box.clip(trial.at[own].add(width[own] * rest.astype(point.dtype)))
            return trial, -dot(shift(trial), 2 * factor[-1] + shift(trial))

        return jax.vmap(completed)(points, factors, ridges)
