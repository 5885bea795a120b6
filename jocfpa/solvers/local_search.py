"""A local search without derivatives: BFGS or SQP on differences, in batches.

A *stencil* is a trial point, a forward step from it in each variable and, once progress has
stalled, a backward step too. It takes as many batches as it needs. Rows that are left over try
other lengths of the last move, or of a move along each axis at first.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local import differences
from jocfpa.local.base import MAX_FAILURES, Linearization
from jocfpa.numerics.control import cond_update
from jocfpa.numerics.linear import DENSE_LIMIT, dot, finite
from jocfpa.numerics.ranking import Batch, choose
from jocfpa.solvers.multistart import falls_behind, local_solver_for

# Tuned on BBOB's instances 1 to 5. The steps are shares of a variable's size.
FORWARD_POWER = 0.56  # of the rounding: shorter than the usual ½, since narrow valleys bias it most
CENTRAL_STEP = 30  # times the root of the rounding
CURVATURE_STEP = 0.015  # of the first stencil, which finds the curvatures
NEAR_ZERO = SIDE_STEP = 0.1  # of the scale: a variable's least size, and the first spare moves
GRADIENTS, GRADIENTS_PER_VARIABLE = 100, 10  # after which a descent gives way


class LocalState(NamedTuple):
    descent: Any
    central: Array
    piece: Array  # which batch of the stencil is next
    values: Array  # (rows, 1 + m): the stencil's values and constraints so far
    taken: Array  # (2, D): where each variable's two steps end
    gradients_taken: Array


def gradient_batch(dim: int, widest: int) -> int:
    """Split the D + 1 points of a gradient into equal batches of at most ``widest``."""
    return math.ceil((dim + 1) / math.ceil((dim + 1) / widest))


class Local:
    def __init__(self, problem: FlatProblem, batch: int, width: int) -> None:
        self.singly = width < batch  # a trial's value then comes before most of its differences
        self.problem, self.box, self.batch = problem, problem.box, batch
        dim = self.box.dim
        self.forward, self.central = -(-(dim + 1) // batch), -(-(2 * dim + 1) // batch)
        # Under constraints, integers first move as if they were continuous, by steps of 1.
        self.grid = problem.grid if problem.constraint_count else None
        if self.grid is not None:  # the box reaches half a step beyond an integer's bounds
            problem = dataclasses.replace(problem, space=problem.space._replace(integer=None))
        self.descent: Any = local_solver_for(problem, self.singly)
        is_dense_bfgs = not problem.constraint_count and dim <= DENSE_LIMIT
        self.starts_with_curvature = is_dense_bfgs and not self.singly

    def start(self, point: Array, scale: Array) -> LocalState:
        if self.grid is None:
            scale = jnp.where(self.problem.continuous(), scale, 0)
        else:
            point = self.descent.box.clip(point)
        shape = self.central * self.batch, 1 + self.problem.constraint_count
        values = jnp.zeros(shape, self.problem.dtype)
        central = jnp.asarray(self.forward == self.central and self.grid is None)
        descent, zero = self.descent.start(point, scale), jnp.int32(0)
        return LocalState(descent, central, zero, values, jnp.stack([point, point]), zero)

    def measures_curvature(self, state: LocalState) -> Array:
        """The first stencil of BFGS steps both ways, and further, to find the curvatures."""
        return (state.gradients_taken == 0) & self.starts_with_curvature

    def both_ways(self, state: LocalState) -> Array:
        return state.central | self.measures_curvature(state)

    def ask(self, state: LocalState) -> tuple[Array, Array]:
        """Return the points, and the steps ``taken``."""
        descent, dim = state.descent, self.box.dim
        taken = self.steps(state)
        row = (state.piece * self.batch + lax.iota(jnp.int32, self.batch))[:, None] - 1
        column = lax.iota(jnp.int32, dim)[None]
        points = jnp.where(row == column + dim, taken[1:], descent.trial[None])
        points = jnp.where(row == column, taken[:1], points)
        spare = row - jnp.where(self.both_ways(state), 2 * dim, dim)
        power = spare.astype(points.dtype) / max(1.5, self.batch / 8)
        length = jnp.exp(jnp.where(spare % 2 == 0, -0.5 - power, power / 4))
        axis = jnp.where(spare // 2 % dim == column, SIDE_STEP * descent.scale[None], 0)
        sideways = jnp.where(spare % 4 < 2, axis, -axis)
        last = (descent.trial - descent.point)[None]
        move = jnp.where(state.gradients_taken == 0, sideways, last)
        along = descent.point[None] + length * move
        return self.box.clip(jnp.where(spare >= 0, along, points)), taken

    def steps(self, state: LocalState) -> Array:
        """Step each way by what balances rounding against curvature."""
        x, scale = state.descent.trial, state.descent.scale
        eps, upper = float(jnp.finfo(x.dtype).eps), self.box.upper
        size = jnp.minimum(jnp.maximum(jnp.abs(x), NEAR_ZERO * scale), self.box.width)
        share = jnp.where(state.central, CENTRAL_STEP * eps**0.5, eps**FORWARD_POWER)
        share = jnp.where(self.measures_curvature(state), CURVATURE_STEP, share).astype(x.dtype)
        step = jnp.clip(share * size, differences.LEAST_ROUNDINGS * eps * jnp.abs(x), size / 4)
        taken = differences.two_ends(x, step, self.box)
        if self.grid is not None:
            up, down = self.grid.snap(x, 1.0), self.grid.snap(x, -1.0)
            taken = jnp.where(self.grid.whole[None], jnp.where(up > upper, down, up)[None], taken)
        return self.box.clip(taken)

    def rows_needed(self, state: LocalState, batch: Batch) -> Array:
        """No differences are needed at a trial that is rejected, and never the spare rows."""
        rows = jnp.where(self.both_ways(state), 2 * self.box.dim + 1, self.box.dim + 1)
        rejected = (state.piece == 0) & self.rejects(state, _table(batch)[0])
        return jnp.where(rejected, 1, jnp.minimum(rows - state.piece * self.batch, self.batch))

    def rejects(self, state: LocalState, values: Array) -> Array | bool:
        if self.grid is not None:
            return False
        return self.descent.rejects(state.descent, values)

    def tell(
        self, state: LocalState, batch: Batch, best: Array, patient: Array
    ) -> tuple[LocalState, Array]:
        """Also tell whether the search is over, given the best feasible value.

        A ``patient`` search goes on while its gains grow, however far it lags behind.
        """
        told = _table(batch)
        values = lax.dynamic_update_slice_in_dim(state.values, told, state.piece * self.batch, 0)
        whole = state.piece + 1 >= jnp.where(self.both_ways(state), self.central, self.forward)
        state = state._replace(values=values, piece=state.piece + 1)
        early = self.rejects(state, values[0])

        def step(carry: tuple[LocalState, Array]) -> tuple[LocalState, Array]:
            complete = whole & ~jnp.asarray(early) if self.singly else whole
            return self.step(carry[0], complete, best, patient)

        return cond_update(whole | early, step, (state, jnp.zeros((), bool)))

    def step(
        self, state: LocalState, whole: Array, best: Array, patient: Array
    ) -> tuple[LocalState, Array]:
        linearization, curvatures = self.linearization(state, whole)
        known = {"curvatures": curvatures} if self.starts_with_curvature else {}
        descent = self.descent.step(state.descent, linearization, **known)
        stuck = descent.failures >= MAX_FAILURES
        again = self.descent.again(descent)
        if self.grid is not None:
            point = self.box.clip(self.grid.snap(descent.point[None]))[0]
            again = self.descent.start(point, jnp.where(self.grid.whole, 0, descent.scale))
        spared = patient & (descent.recent_gain > state.descent.recent_gain)
        over = (stuck & state.central) | (falls_behind(descent, best) & ~spared)
        over |= state.gradients_taken >= GRADIENTS + GRADIENTS_PER_VARIABLE * self.box.dim
        if self.singly:
            over |= whole & (state.gradients_taken == 0) & self.has_equal_values(state)
        descent = choose(stuck, again, descent)
        state = state._replace(descent=descent, central=state.central | stuck, piece=jnp.int32(0))
        return state._replace(gradients_taken=state.gradients_taken + 1), over

    def has_equal_values(self, state: LocalState) -> Array:
        values = state.values[: self.box.dim + 1, 0]
        are_equal = (values == values[0]).all() & (values[0] < jnp.inf)
        return are_equal & (not self.problem.constraint_count)

    def is_flat(self, state: LocalState) -> Array:
        """Tell whether a search has ended because its first differences were all 0."""
        return (state.gradients_taken == 1) & self.has_equal_values(state)

    def linearization(self, state: LocalState, whole: Array) -> tuple[Linearization, Array]:
        """Fit a line or a parabola along each variable. Also return the second derivatives."""
        x, dim = state.descent.trial, self.box.dim
        centre = x if self.grid is None else self.grid.snap(x)
        steps = (state.taken - centre[None]).astype(self.problem.dtype)[:, :, None]
        values = state.values[0]
        changes = (state.values[start : start + dim] - values[None] for start in (1, dim + 1))
        one, both, curvatures = differences.parabola(steps, *changes)
        gradients = jnp.where(self.both_ways(state) & jnp.isfinite(both), both, one)
        gradients = jnp.where(whole, finite(gradients), 0).T
        if self.grid is not None:
            values += dot(gradients, (x - centre).astype(values.dtype))
        curvatures = jnp.where(self.measures_curvature(state), curvatures, 0)
        return Linearization(x, values, gradients), curvatures[:, 0]


def _table(batch: Batch) -> Array:
    values = batch.score.value[:, None]
    return values if batch.constraints is None else jnp.hstack([values, batch.constraints])
