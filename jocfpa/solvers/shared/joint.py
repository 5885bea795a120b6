"""Levenberg–Marquardt on the joint problem, in time and memory linear in the rows.

Each row's own parameters are eliminated by its QR factor, which leaves a small problem in the
shared ones. That is the Schur complement of bundle adjustment (Triggs and others, "Bundle
adjustment: A modern synthesis", 2000), in its square-root form. Each row has its own damping, so
that one awkward row does not slow the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.problem import Problem
from jocfpa.local.base import usual_steps
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.jacobians import Jacobians
from jocfpa.numerics.control import fori_loop, while_loop
from jocfpa.numerics.gram_schmidt import damped_step, qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_squares
from jocfpa.numerics.ranking import choose
from jocfpa.shapes import Count, Factor, Flag, Mask, Scalar, Vector
from jocfpa.unstable import vary, varying_axes, zeros_for

FIRST_DAMPING, EASING, STIFFENING = 1e-3, 0.2, 6.0  # as shares of each parameter's curvature
LEAST_CURVATURE = 1e-6  # per width², against a sum of squares of 1
MAX_FAILURES = 12
FTOL = 1e-12  # the share of the sum of squares that a step must promise
FADING, GIVES_UP = 0.6, 0.02  # of the recent gain at each step; and of the lag, as for a single fit


class Blocks(NamedTuple):
    """The rows, in blocks that are evaluated together. Only the first so many blocks are used."""

    problem_of: Callable[[Any], Problem]  # given what is a row's own
    own: Any  # with a leading axis of rows
    size: int  # of a block

    def map(self, function: Callable[..., Any], count: Count | int, *inputs: Any) -> Any:
        """Apply ``function(problem, *inputs)`` to each row of ``count`` blocks. The rest are 0."""
        like = jax.eval_shape(
            block := self.blockwise(function), self.rows(jnp.int32(0), (self.own, *inputs))
        )
        total = len(jax.tree.leaves(self.own)[0]) // self.size
        blank = jax.tree.map(lambda leaf: zeros_for(leaf).repeat(total, axis=0), like)

        def step(index: Array, outputs: Any) -> Any:
            return self.put(index, outputs, block(self.rows(index, (self.own, *inputs))))

        return fori_loop(count, step, blank)

    def update(
        self,
        function: Callable[..., Any],
        count: Count | int,
        state: Any,
        total: Any,
        add: Callable[[Any, Any], Any],
    ) -> tuple[Any, Any]:
        """Replace the rows of ``count`` blocks of a state, and add up what they yield.

        ``function(problem, row)`` returns both. ``add`` takes the total and a block's yields.
        """
        block = self.blockwise(function)

        def step(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            # Reading from the carry would make XLA copy all rows at every block.
            new, yields = block(self.rows(index, (self.own, state)))
            return self.put(index, carry[0], new), add(carry[1], yields)

        return fori_loop(count, step, (state, total))

    def blockwise(self, function: Callable[..., Any]) -> Callable[[Any], Any]:
        return jax.jit(
            lambda rows: jax.vmap(lambda own, *inputs: function(self.problem_of(own), *inputs))(
                *rows
            )
        )

    def rows(self, index: Array, tree: Any) -> Any:
        return jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, index * self.size, self.size), tree
        )

    def put(self, index: Array, tree: Any, rows: Any) -> Any:
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, index * self.size, 0), tree, rows
        )


class Solution(NamedTuple):
    at: Evaluation  # of each row
    cost: Scalar  # the length of all the residuals that count
    nfev: Count  # of each row
    at_rest: Flag


class Row(NamedTuple):
    counts: Flag  # whether it takes part
    at: Evaluation  # the last accepted one
    tried: Evaluation
    promised: Scalar  # the gain in its sum of squares, in units of the first total
    damping: Scalar
    nfev: Count


class Sums(NamedTuple):
    """Over the rows, at their trial points."""

    gain: Scalar
    promised: Scalar
    squares: Scalar
    gradient: Vector
    nfev: Count  # the most of any row


class Iterate(NamedTuple):
    rows: Row
    move: Vector  # of the shared parameters, per width of the box
    free: Mask  # the variables that may move
    sums: Sums  # at the last accepted point, but for `nfev`
    damping: Scalar  # of the shared parameters
    recent_gain: Scalar
    failures: Count
    steps: Count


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
        self,
        start: Evaluation,
        counts: Array,
        blocks: Count | int,
        moving: Mask,
        room: Count,
        to_beat: Scalar | float = np.inf,
    ) -> Solution:
        """Descend from the rows' points, at which ``start`` holds their costs and hints.

        Only the rows that ``counts`` marks take part, and only the variables that are ``moving``.
        A row gets at most ``room`` evaluations. A descent that falls behind ``to_beat`` gives up.
        """
        dtype, count = self.problem.dtype, len(counts)
        unit, zero = nonzero(finite(norm(jnp.where(counts, start.cost, 0)))), jnp.zeros((), dtype)

        def goes_on(now: Iterate) -> Flag:
            affordable = now.sums.nfev + self.jacobians.evaluations <= room
            behind = now.recent_gain < GIVES_UP * (now.sums.squares - (to_beat / unit) ** 2)
            return (
                (now.failures < MAX_FAILURES)
                & (now.steps < 2 * usual_steps(self.box.dim))
                & affordable
                & ~behind
            )

        zeros, gradient = jnp.zeros(count, dtype), jnp.zeros(self.box.dim, dtype)
        first = Iterate(
            rows=Row(
                counts, start, start, zeros, zeros + FIRST_DAMPING, jnp.zeros(count, room.dtype)
            ),
            move=gradient,
            free=jnp.zeros_like(moving),
            sums=Sums(zero, zero, zero + 1, gradient, 0 * room),
            damping=zero + FIRST_DAMPING,
            recent_gain=zero + 1,
            failures=jnp.int32(0),
            steps=jnp.int32(0),
        )
        first = vary(first, varying_axes(self.blocks.own, self.problem, start))
        end = while_loop(
            goes_on, partial(self.step, blocks, moving, room, unit, counts.sum(dtype=dtype)), first
        )
        cost = norm(jnp.where(counts, end.rows.at.cost, 0))
        return Solution(
            end.rows.at,
            jnp.where(jnp.isnan(cost), jnp.inf, cost),
            end.rows.nfev,
            end.failures >= MAX_FAILURES,
        )

    def step(
        self,
        blocks: Count | int,
        moving: Mask,
        room: Count,
        unit: Scalar,
        count: Scalar,
        old: Iterate,
    ) -> Iterate:
        """Evaluate every row's trial, accept all or none, and solve for the next shared move."""
        dtype, eps, first, shared = (
            self.problem.dtype,
            self.jacobians.eps,
            old.steps == 0,
            self.shared_places,
        )

        def square(at: Evaluation, counts: Flag) -> Scalar:
            return jnp.where(counts, (at.cost / unit) ** 2, 0)

        def evaluate(problem: Problem, row: Row) -> tuple[Row, Sums]:
            trial, promised = self.completed(
                row.at.point, *self.damped(row, unit, old.free), old.move
            )
            tried, nfev = Evaluator(problem).at(trial, row.at.derivatives, room - row.nfev)
            factor, squares = (
                jnp.where(row.counts, tried.derivatives / unit, 0),
                square(tried, row.counts),
            )
            row = row._replace(tried=tried, promised=promised, nfev=row.nfev + nfev)
            return row, Sums(
                square(row.at, row.counts) - squares,
                promised,
                squares,
                dot(factor[:-1], factor[-1]),
                row.nfev,
            )

        def added(total: Sums, rows: Sums) -> Sums:
            summed = jax.tree.map(lambda a, b: a + b.sum(axis=0, dtype=a.dtype), total, rows)
            return summed._replace(nfev=jnp.maximum(total.nfev, rows.nfev.max()))

        rows, sums = self.blocks.update(
            evaluate, blocks, old.rows, jax.tree.map(jnp.zeros_like, old.sums), added
        )
        accepted = first | (sums.gain > 0)
        known = choose(accepted, sums, old.sums)._replace(nfev=sums.nfev)
        point = jnp.where(accepted, rows.tried.point[0], rows.at.point[0])
        free = moving & ~(self.shared & self.box.blocks(point, -known.gradient))

        def reduce(_: Problem, row: Row) -> tuple[Row, tuple[Array, Vector]]:
            # A row's linear model holds if it misses little of what it promised, or the others did.
            slack = (jnp.abs(row.promised) + jnp.abs(sums.promised) / count) / 2
            holds = first | (
                square(row.at, row.counts) - square(row.tried, row.counts) >= row.promised - slack
            )
            change = jnp.where(holds, jnp.where(accepted, EASING, 2.0), STIFFENING).astype(dtype)
            row = row._replace(
                at=choose(accepted, row.tried, row.at),
                damping=jnp.maximum(row.damping * change, eps**2),
            )
            factor, ridge = self.damped(row, unit, free)
            return row, (self.reduced(factor, ridge), self.curvatures(factor)[shared])

        def stacked(total: tuple[Array, Vector], rows: tuple[Array, Array]) -> tuple[Array, Vector]:
            factors = jnp.moveaxis(jnp.concatenate([total[0][None], rows[0]]), 0, 1)
            return qr_factor(factors.reshape(len(shared) + 1, -1)), total[1] + rows[1].sum(axis=0)

        nothing = jnp.zeros((len(shared) + 1,) * 2, dtype), jnp.zeros(len(shared), dtype)
        rows, (factor, curvatures) = self.blocks.update(reduce, blocks, rows, nothing, stacked)
        damping = jnp.maximum(
            old.damping * jnp.where(accepted, EASING, STIFFENING).astype(dtype), eps**2
        )
        move = (
            jnp.zeros_like(old.move)
            .at[shared]
            .set(damped_step(factor, jnp.sqrt(damping * curvatures)))
        )
        useful = first | (sums.gain > 4 * eps * known.squares / count)
        at_rest = ~first & ~(jnp.abs(sums.promised) > max(FTOL, eps * 1e-2) * known.squares)
        return Iterate(
            rows=rows,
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
        return (
            squares[:-1]
            + LEAST_CURVATURE * squares[-1]
            + float(jnp.finfo(squares.dtype).tiny) ** 0.5
        )

    def damped(self, row: Row, unit: Scalar, free: Mask) -> tuple[Factor, Vector]:
        """Return a row's factor without the variables that are held, and its own ones' ridge."""
        factor = jnp.where(row.counts, row.at.derivatives / unit, 0)
        free &= self.shared | ~self.box.blocks(row.at.point, -dot(factor[:-1], factor[-1]))
        factor = jnp.where(jnp.append(free, True)[:, None], factor, 0)
        return factor, jnp.sqrt(row.damping * self.curvatures(factor)[self.own_places])

    def reduced(self, factor: Factor, ridge: Vector) -> Array:
        """Eliminate a row's own parameters, which leaves a factor for the shared ones."""
        own = self.own_places
        ridges = jnp.eye(len(factor), len(own), dtype=ridge.dtype) * ridge[None]
        return qr_factor(
            jnp.hstack([factor[np.r_[own, self.shared_places, len(factor) - 1]], ridges])
        )[len(own) :, len(own) :]

    def completed(
        self, point: Vector, factor: Factor, ridge: Vector, move: Vector
    ) -> tuple[Vector, Scalar]:
        """Return a row's trial point after a shared move, and the gain that its model promises."""
        own, width = self.own_places, self.jacobians.width

        def shift(trial: Vector) -> Vector:
            return dot(((trial - point) / width).astype(factor.dtype), factor[:-1])

        trial = self.box.clip(point + width * move.astype(point.dtype))
        if len(own):
            rest = damped_step(
                jnp.concatenate([factor[own], (factor[-1] + shift(trial))[None]]), ridge
            )
            trial = self.box.clip(trial.at[own].add(width[own] * rest.astype(point.dtype)))
        return trial, -dot(shift(trial), 2 * factor[-1] + shift(trial))
