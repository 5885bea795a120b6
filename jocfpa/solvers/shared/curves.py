"""The model's side of a joint fit: each curve's fit at given shared values, and the sums.

A curve's QR factor with its own parameters first leaves a factor for the shared ones. Together
those are the root of the Schur complement (Triggs and others, "Bundle adjustment: A modern
synthesis", 2000). So time and memory are linear in the number of curves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.losses import Poisson
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import Stop, usual_steps
from jocfpa.local.evaluation import SKETCH, Evaluation, Evaluator
from jocfpa.local.least_squares import FitDescent
from jocfpa.loop import loop
from jocfpa.loop.blocks import lanes_that_fit
from jocfpa.loop.task import Task
from jocfpa.numerics.control import cond_value, while_loop
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, nonzero, norm, row_sizes
from jocfpa.numerics.ranking import choose, take
from jocfpa.shapes import Count, Factor, Flag, Points, Scalar, Vector, Words
from jocfpa.solvers.fit.model import Model
from jocfpa.solvers.fit.sample import scores_of
from jocfpa.solvers.fit.search import FTOL
from jocfpa.solvers.fit.solver import FitSolver
from jocfpa.unstable import on_cpu, vary, varying_axes

# Curves in a *block*, which one step fits. The second is a guess at what fills an accelerator.
CPU_BLOCK, ACCELERATOR_BLOCK = 32, 4096


class Sums(NamedTuple):
    """What a trial gives for one curve, or for several. A curve that fails adds nothing."""

    cost: Scalar
    gain: Scalar  # the fall in the sum of squares from an earlier trial, as a share of it
    factor: Factor  # of the shared parameters and the residuals
    correlation: Scalar
    terms: Scalar
    sketch: Array
    residuals: Scalar  # how many are not 0; −∞ if a curve's data are invalid
    members: Array  # the number of curves that have a finite cost, and a checksum of which they are
    nfev: Count  # the most of any curve

    def plus(self, block: "Sums") -> "Sums":
        parts = _stacked(self, block)
        cost, columns = norm(parts.cost), jnp.moveaxis(parts.factor, 0, 1)
        return Sums(
            cost=cost,
            gain=parts.gain.sum(),
            factor=qr_factor(columns.reshape(len(columns), -1)),
            correlation=dot((parts.cost / nonzero(cost)) ** 2, parts.correlation),
            terms=norm(parts.terms),
            sketch=parts.sketch.sum(axis=0),
            residuals=parts.residuals.sum(),
            members=parts.members.sum(axis=0, dtype=jnp.uint32),
            nfev=parts.nfev.max(),
        )

    def with_gains(self, costs: Array, total: Scalar) -> "Sums":
        """Compare a block with its ``costs`` at an earlier trial, whose cost was ``total``."""
        gains = (costs - self.cost) / total * (costs + self.cost) / total
        return self._replace(gain=jnp.where(self.members[:, 0] > 0, finite(gains), 0))

    def comparable_with(self, total: Scalar, has_all: Flag) -> "Sums":
        """Make the cost fit to compare with that ``total``. Unless it ``has_all`` curves, it fails.

        In float32, the rounding of a long sum would hide a gain of several standard errors. The
        curves' own gains show it.
        """
        near = total - total * self.gain / (1 + jnp.sqrt(1 - self.gain))
        near = jnp.where(self.gain > 0, jnp.minimum(near, jnp.nextafter(total, 0 * total)), near)
        is_near = jnp.abs(self.cost - total) < jnp.finfo(total.dtype).eps ** 0.5 * total
        cost = jnp.where(is_near, near, self.cost)
        return self._replace(cost=jnp.where(has_all & (self.members[0] > 0), cost, jnp.inf))


class Scores(NamedTuple):
    """What some points of the sample give for one curve, or for several."""

    points: Points  # with the linear parameters of the first curve that has a finite cost
    costs: Array
    correlations: Array
    members: Array  # the number of curves that have a finite cost

    def plus(self, block: "Scores") -> "Scores":
        parts = _stacked(self, block)
        first, costs = (parts.members > 0).argmax(axis=0), norm(parts.costs.T)
        return Scores(
            points=parts.points[first, np.arange(len(costs))],
            costs=costs,
            correlations=((parts.costs / nonzero(costs)[None]) ** 2 * parts.correlations).sum(0),
            members=parts.members.sum(axis=0, dtype=jnp.int32),
        )


def _stacked(total: Any, block: Any) -> Any:
    """Put the total so far in front of a block's curves, as if it were one more curve."""
    return jax.tree.map(lambda one, many: jnp.concatenate([one[None], many]), total, block)


def no_scores(points: Points, dtype: Any) -> Scores:
    zeros = jnp.zeros(len(points), dtype)
    return Scores(points, zeros, zeros, zeros.astype(jnp.int32))


def held_at(problem: FlatProblem, held: np.ndarray, x: Vector) -> FlatProblem:
    space = problem.space
    lower, upper = jnp.where(held, x, space.lower), jnp.where(held, x, space.upper)
    return dataclasses.replace(problem, space=space._replace(lower=lower, upper=upper))


class Curves:
    def __init__(self, task: Task, data: Any) -> None:
        """``task`` is that of one curve. ``data`` is a ``PerRun`` with a row for each."""
        self.task, self.data, self.solver = task, data, cast(FitSolver, task.solver)
        self.shared, self.count = np.array(self.solver.shared), len(data.key)
        self.model, objective = Model(task.problem, self.solver.linear), task.problem.objective
        self.size = min(CPU_BLOCK if on_cpu() else ACCELERATOR_BLOCK, self.count)
        self.blocks = -(-self.count // self.size)
        lanes = min(self.size, lanes_that_fit(objective, 1, len(self.shared) + 1))
        in_turn = objective.program.goes_in_turn() or objective.program.calls_back()
        self.lanes = None if in_turn else max(n for n in range(1, lanes + 1) if self.size % n == 0)
        is_convex = objective.program.is_linear_in(~self.shared) and objective.loss.is_convex
        # Linear parameters need no search, unless some values of theirs expect negative counts.
        may_fail = isinstance(objective.loss, Poisson) and not self.shared.all()
        is_local = (self.solver.starts or np.inf) <= task.problem.given
        self.are_searched = (may_fail or not is_convex) and not is_local
        self.are_global = not is_convex and self.solver.starts is None

    def rows(self, block: Count) -> Array:
        """Number the curves of a block. The last block is filled with numbers beyond them."""
        return block * self.size + lax.iota(jnp.int32, self.size)

    def each(self, function: Callable[..., Any], rows: Array, *inputs: Any) -> Any:
        """Apply ``function(problem, row, *inputs)`` to a block. A filler's problem is not valid."""

        def one(given: tuple[Any, ...]) -> Any:
            problem = take(self.data, jnp.minimum(given[0], self.count - 1)).task(self.task).problem
            valid = problem.valid & (given[0] < self.count)
            return function(dataclasses.replace(problem, valid=valid), *given)

        return lax.map(one, (rows, *inputs), batch_size=self.lanes)

    def in_random_order(self, draws: Draws) -> Array:
        """Give each curve a positive priority. It is lower if gaps may make it fail everywhere."""
        priority = draws.uniform(0, (self.count,)).astype(self.task.problem.dtype) + 1
        gaps = [~jnp.isfinite(leaf.reshape(self.count, -1)) for leaf in self.data.entry]
        for reduction in (jnp.any, jnp.all):
            has_gaps = jnp.stack([reduction(leaf, axis=1) for leaf in gaps]).any(axis=0)
            priority = jnp.where(has_gaps, priority, priority + 1)
        return priority

    def no_sums(self) -> Sums:
        zero, size = jnp.zeros((), self.task.problem.dtype), int(self.shared.sum()) + 1
        factor, sketch = jnp.zeros((size, size), zero.dtype), jnp.zeros(SKETCH, zero.dtype)
        nfev = jnp.zeros_like(self.task.stopping.max_evals)
        return Sums(zero, zero, factor, zero, zero, sketch, zero, jnp.zeros(2, jnp.uint32), nfev)

    def evaluation(self, evaluator: Evaluator, point: Vector, sums: Sums) -> Evaluation:
        """Give the sums over the curves the form that an ordinary fit takes."""
        blank, places = evaluator.blank(), np.append(np.flatnonzero(self.shared), len(point))
        return blank._replace(
            point=point,
            cost=sums.cost,
            derivatives=blank.derivatives.at[np.ix_(places, places)].set(sums.factor),
            count=jnp.maximum(sums.residuals, -1),
            correlation=sums.correlation if evaluator.sketches else None,
            sketch=sums.sketch if evaluator.sketches else None,
            terms=sums.terms,
        )

    def sampled(self, problem: FlatProblem, row: Count, points: Points) -> Scores:
        """Score points of the sample. A curve solves for all linear parameters, shared or not."""

        def evaluated() -> Scores:
            solved, answers = Model(problem, self.solver.linear).sampled(points)
            costs, correlations = scores_of(problem.objective.loss, answers)
            return Scores(
                solved, finite(costs), correlations, jnp.isfinite(costs).astype(jnp.int32)
            )

        return cond_value(row < self.count, evaluated, no_scores(points, problem.dtype))

    def searched(
        self, seed: Words, budget: Count, problem: FlatProblem, row: Count, start: Vector
    ) -> tuple[Vector, Count, Flag]:
        """Make an ordinary fit of a curve's own parameters. Also tell whether it has converged."""
        x = problem.space.decode(start)
        problem = dataclasses.replace(held_at(problem, self.shared, x), x0=x[None])
        solver = dataclasses.replace(self.solver, starts=None if self.are_global else 2)
        steps = Task(problem, solver, self.task.stopping).with_budget(budget).bind()
        first = steps.start(Draws(seed, row).bits(0, (2,)), solver.signature)
        state = loop.advance(steps, first, budget)[0]
        point = jnp.where(self.shared, start, state.best.point)
        return point, state.clock.nfev, state.parts["findings"].converged

    def descended(
        self, problem: FlatProblem, row: Count, start: Vector, budget: Count
    ) -> tuple[Vector, Sums]:
        """Descend on a curve's own parameters, with the derivatives by the shared ones too."""
        evaluator, box = Evaluator(problem, sketches=True), problem.box
        local, jacobians = FitDescent(evaluator), evaluator.jacobians
        budget = jnp.minimum(budget, usual_steps(box.dim) * jacobians.evaluations)
        scale = jnp.where(self.model.proven, box.width, box.own_scale(start))

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            descent, best, _, nfev, _ = carry
            new, more = evaluator.at(descent.trial, descent.nearby_factor, budget - nfev)
            best, descent = choose(new.cost <= best.cost, new, best), local.step(descent, new)
            factor, gain_left = self.eliminated(problem, best)
            is_over = (gain_left < FTOL) | (descent.stop != Stop.RUNNING)
            return descent, best, factor, nfev + more, is_over

        def goes_on(carry: tuple[Any, ...]) -> Flag:
            return ~carry[-1] & (carry[-2] + jacobians.evaluations <= budget)

        none, descent = self.no_sums(), local.start(start, jnp.where(self.shared, 0, scale))
        first = descent, evaluator.blank(), none.factor, none.nfev, ~problem.valid
        _, best, factor, nfev, _ = while_loop(goes_on, step, vary(first, varying_axes(problem)))
        assert best.correlation is not None and best.sketch is not None
        bits = Draws(jnp.zeros(2, jnp.uint32), row).bits(0, (SKETCH,))
        found = Sums(
            cost=best.cost,
            gain=none.gain,
            factor=factor,
            correlation=best.correlation,
            terms=jacobians.terms(best.point, row_sizes(best.derivatives[:-1])),
            sketch=jnp.where(bits >> 31 == 1, -best.sketch, best.sketch),
            residuals=best.count,
            members=bits[:2].at[0].set(1),
            nfev=nfev,
        )
        point, sums = choose(best.cost < jnp.inf, (best.point, found), (start, none))
        residuals = jnp.where(best.count < 0, -jnp.inf, sums.residuals)
        return point, sums._replace(residuals=residuals, nfev=nfev)

    def eliminated(self, problem: FlatProblem, at: Evaluation) -> tuple[Factor, Scalar]:
        """Return the factor for the shared parameters, and the share that the own ones could gain.

        An own parameter that presses on a bound stays there. A ridge at the level of rounding
        keeps one without an effect of its own from standing for an arbitrary direction.
        """
        own, factor = np.flatnonzero(~self.shared), at.derivatives / nonzero(finite(at.cost))
        is_held = problem.box.blocks(at.point, -dot(factor[:-1], factor[-1])) & ~self.shared
        factor = jnp.where(jnp.append(is_held, False)[:, None], 0, factor)
        factor = factor[np.r_[own, np.flatnonzero(self.shared), len(at.point)]]
        ridge = float(jnp.finfo(factor.dtype).eps) ** 0.75 * (row_sizes(factor) + 1)
        factor = qr_factor(jnp.hstack([factor, jnp.diag(ridge)[:, : len(own)]]))
        gains = factor[-1, : len(own)]
        return factor[len(own) :, len(own) :] * nonzero(finite(at.cost)), dot(gains, gains)
