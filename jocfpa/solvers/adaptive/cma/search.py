"""CMA-ES, with a population of any number of batches. ``gaussian.py`` has its step.

A generation of k batches ends when the run's count of batches is a multiple of k. Vmapped runs
thus do their large updates together. The samples are drawn again for the update, not stored.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.quasi_newton import unit_hessian
from jocfpa.numerics.control import computed_once, cond_update, fori_loop
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.numerics.ranking import Batch, Score, better, feasible_value, take
from jocfpa.shapes import Count, Flag, Points, Scalar, Vector
from jocfpa.solvers.adaptive.cma.folding import fold, unfold
from jocfpa.solvers.adaptive.cma.gaussian import CovarianceUpdate, Gaussian, Rates, learn, rates_for
from jocfpa.solvers.adaptive.cma.lagrangian import Lagrangian
from jocfpa.solvers.method import View
from jocfpa.solvers.multistart import collapsed, exhausted
from jocfpa.unstable import vary, varying_axes

Stream = enum.IntEnum("Stream", "SAMPLES", start=100)

# A deviation above this share of the box would overlap its mirror images so much that the ranks
# gave no direction.
WIDEST = 0.3
LARGEST = 400  # the population grows no further than this

# Tuned with the schedule.
INTEGER_FLOOR = 0.2  # an integer's least deviation, in its own steps, or μ_eff / D if that is less
ON_GRID_PATIENCE = 5  # generations without a record, once all deviations are below one whole step
FADING = 0.5  # the spread falls by at most this factor in a generation
PROMISE = 3  # spreads, which is what a search may still gain
PATIENCE = 30  # generations without a record, and as many again times D^1.5 / λ
# Among many small minima, a large population sees only noise, and its step size stays as it is. So
# after so many generations without a record, the size is cut by this factor in each further one.
STALLED, SHRINK = 4, 0.7
SHRINKS_ABOVE = 100  # points in a generation; fewer would shrink too soon
STIFFENING = 0.5  # over √D: the change in a penalty's logarithm, at each generation


class CMAState(NamedTuple):
    gaussian: Gaussian  # in unfolded space
    batches: Count  # batches in a generation: a power of two
    told: Count  # batches of this generation so far
    merits: Score  # (most, batch): theirs, and infinity for the rest
    record: Scalar  # the lowest typical merit of any generation
    spread: Scalar  # how far the better half lies above the best, fading
    stagnation: Count  # generations since the record fell
    lagrangian: Lagrangian | None


class CMA:
    def __init__(self, problem: FlatProblem, batch: int) -> None:
        self.problem, self.box, self.batch = problem, problem.box, batch
        self.most = 2 ** max(1, int(np.log2(LARGEST / batch)))
        rates = [rates_for(batch * (k + 1), self.box.dim) for k in range(self.most)]
        self.rates = np.array(rates, self.box.lower.dtype)

    def blank(self) -> CMAState:
        problem, origin = self.problem, jnp.zeros_like(self.box.lower)
        zeros, zero = jnp.zeros(problem.constraint_count, problem.dtype), jnp.int32(0)
        return CMAState(
            gaussian=Gaussian(origin, jnp.ones((), origin.dtype), unit_hessian(origin), origin),
            batches=zero + 1,
            told=zero,
            merits=problem.unscored((self.most, self.batch)),
            record=problem.unscored().value,
            spread=jnp.zeros((), problem.dtype),
            stagnation=zero,
            lagrangian=Lagrangian(zeros, zeros) if problem.constraint_count else None,
        )

    def start(self, point: Vector, deviations: Vector, batches: Count) -> CMAState:
        """Begin at a point, with each variable's deviation given as a share of its width."""
        state = self.blank()
        gaussian = state.gaussian._replace(mean=unfold(point, self.box))
        return state._replace(gaussian=gaussian.widened(deviations), batches=batches)

    def samples(self, draws: Draws) -> Points:
        flat = computed_once(lambda: draws.normal(Stream.SAMPLES, (self.batch * self.box.dim,)))
        return flat.reshape(self.batch, -1).astype(self.box.lower.dtype)

    def ask(self, state: CMAState, view: View) -> Points:
        gaussian = state.gaussian
        steps = gaussian.size * self.box.width[None] * gaussian.apply_root(self.samples(view.draws))
        return fold(gaussian.mean[None] + steps, self.box)

    def centre(self, state: CMAState) -> Vector:
        return fold(state.gaussian.mean, self.box)

    def tell(self, state: CMAState, view: View, batch: Batch) -> tuple[CMAState, Flag]:
        """Also tell whether the search is over."""
        merit = batch.score
        if state.lagrangian is not None and batch.constraints is not None:
            assert merit.violation is not None and view.seeks_least_violation is not None
            lagrangian = state.lagrangian.started(merit.value, batch.constraints)
            value = lagrangian.merit(merit.value, batch.constraints)
            # Where the Lagrangian says nothing, the violation leads.
            plain = (value == jnp.inf) | view.seeks_least_violation
            merit = Score(value, jnp.where(plain, merit.violation, 0))
            state = state._replace(lagrangian=lagrangian)
        merits = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, state.told, 0),
            state.merits,
            merit,
        )
        state = state._replace(merits=merits, told=state.told + 1)
        complete = (view.draws.step.astype(jnp.int32) + 1) & (state.batches - 1) == 0
        carry = state, jnp.zeros((), bool)
        return cond_update(complete, lambda carry: self.update(carry[0], view, batch), carry)

    def update(self, state: CMAState, view: View, batch: Batch) -> tuple[CMAState, Flag]:
        old, box, dtype = state.gaussian, self.box, self.problem.dtype
        rates = Rates(*take(jnp.asarray(self.rates), state.told - 1))
        low = state.merits.value.min()

        def study(
            piece: Array, carry: tuple[CovarianceUpdate, Array]
        ) -> tuple[CovarianceUpdate, Array]:
            back = (state.told - 1 - piece).astype(view.draws.step.dtype)
            z = self.samples(Draws(view.draws.seed, view.draws.step - back))
            weights = rates.weights(self.places(state, piece).astype(z.dtype))
            above = finite(take(state.merits.value, piece) - low)
            spread = dot(jnp.maximum(weights, 0).astype(dtype), above)
            return carry[0].plus(rates, z, weights), carry[1] + spread

        no_update = CovarianceUpdate(jnp.zeros_like(old.mean), jnp.zeros_like(old.shape))
        blank = no_update, jnp.zeros((), dtype)
        update, spread = fori_loop(state.told, study, blank)
        new = learn(old, rates, update, box.width)
        deviations = new.deviations()
        excess = jnp.maximum(deviations.max() / WIDEST, 1)
        new, extent = new._replace(size=new.size / excess), deviations / excess * box.width
        patience = PATIENCE + int(PATIENCE * box.dim**1.5 / self.batch) // state.batches
        if self.problem.grid is not None:
            spacing = self.problem.grid.spacing(fold(new.mean, box))
            patience = jnp.where((extent <= spacing).all(), ON_GRID_PATIENCE, patience)
            # Rounding would hide smaller steps, and the variable would stall.
            floor = jnp.minimum(INTEGER_FLOOR, rates.mass / box.dim) * spacing
            new = new.widened(jnp.where(extent > 0, jnp.maximum(floor / nonzero(extent), 1), 1))

        typical, spread = low + spread, jnp.maximum(spread, FADING * state.spread)
        stagnation = jnp.where(typical < state.record, 0, state.stagnation + 1)
        lagrangian = state.lagrangian
        over = exhausted(low, PROMISE * spread, feasible_value(view.best.score))
        if lagrangian is not None:
            assert batch.constraints is not None and view.seeks_least_violation is not None
            rate = jnp.asarray(STIFFENING / box.dim**0.5, dtype)
            lagrangian = lagrangian.adapted(batch.constraints, rate)
            # The merit itself moves, so it is the spread that has to keep falling.
            typical = spread
            stagnation = jnp.where(typical < state.record, 0, state.stagnation + 1)
            patience *= 2
            over &= ~view.seeks_least_violation
        over |= (stagnation > patience) | collapsed(new.mean, extent, box) | ~jnp.isfinite(excess)
        if not self.problem.noisy and lagrangian is None:
            stalls = (stagnation > STALLED) & (state.batches > SHRINKS_ABOVE // self.batch)
            new = new._replace(size=jnp.where(stalls, SHRINK * new.size, new.size))
        merits = self.problem.unscored((self.most, self.batch))
        record = jnp.minimum(typical, state.record)
        state = state._replace(
            gaussian=new, told=jnp.int32(0), merits=merits, lagrangian=lagrangian
        )
        return state._replace(record=record, spread=spread, stagnation=stagnation), over

    def places(self, state: CMAState, piece: Array) -> Array:
        """Rank one batch within its generation, from 0. Ties go to the earlier sample."""
        own = jax.tree.map(lambda leaf: leaf[None], take(state.merits, piece))
        position = lax.iota(jnp.int32, self.batch)

        def count(other_piece: Array, total: Array) -> Array:
            other = jax.tree.map(lambda leaf: leaf[:, None], take(state.merits, other_piece))
            earlier = ((other_piece - piece) * self.batch + position)[:, None] < position[None]
            ahead = better(other, own) | (earlier & ~better(own, other))
            return total + ahead.sum(axis=0, dtype=jnp.int32)

        return fori_loop(state.told, count, vary(0 * position, varying_axes(state)))
