"""From the user's answers to scores: one for the result, and one that guides the search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.equalities import tolerances_at
from jocfpa.inputs.objective import Answers
from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.linear import dot, finite
from jocfpa.numerics.ranking import Score, Scored, choose


def score_of(problem: FlatProblem, points: Array, answers: Answers) -> tuple[Score, Array | None]:
    """Return the score in the user's units, in which NaN ranks last; and the constraints."""
    values = problem.sign.astype(answers.value.dtype) * answers.value
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    parts = [] if answers.constraints is None else [answers.constraints]
    if answers.equalities is not None:  # each makes two inequalities g ≤ 0
        tolerance = tolerances_at(problem, points).astype(answers.equalities.dtype)
        tolerance = jnp.broadcast_to(tolerance, answers.equalities.shape)
        parts += [answers.equalities - tolerance, -answers.equalities - tolerance]
    if not parts:
        return Score(values, None), None
    constraints = jnp.concatenate(parts, axis=-1)
    total = _capped(jnp.maximum(constraints, 0).sum(axis=-1))
    return Score(values, jnp.where(values == jnp.inf, jnp.inf, total)), constraints


def _capped(total: Array) -> Array:
    """A finite value outranks a failed one, even if its constraints are NaN or infinite."""
    return jnp.where(jnp.isfinite(total), total, jnp.finfo(total.dtype).max)


class Ranking(NamedTuple):
    """The ranking that the methods see, which no constraint's unit can sway."""

    weights: Array  # (m,): one over each constraint's typical size; 0 before the first batch
    leader: Scored  # the best point by this ranking
    seeks_least_violation: Array  # whether nothing feasible was found in time
    constraints: Array  # (m,): those of the run's best point

    def calibrated(self, constraints: Array) -> "Ranking":
        # Outliers sway a mean of roots little.
        typical = jnp.sqrt(jnp.abs(finite(constraints))).mean(axis=0) ** 2
        first = jnp.where(typical > jnp.finfo(constraints.dtype).tiny, 1 / typical, 1)
        return self._replace(weights=jnp.where(self.weights > 0, self.weights, first))

    def score(self, values: Array, constraints: Array) -> Score:
        """Where the objective fails outside the constraints, their excess still leads inside."""
        total = _capped(dot(jnp.maximum(constraints, 0), self.weights))
        return Score(values, jnp.where((values == jnp.inf) & (total == 0), jnp.inf, total))

    def turn_to_least_violation(self, now: Array, best: Scored) -> "Ranking":
        """Turn to the least violation in the user's units.

        With the least weight for all, no score that a method has stored is too low.
        """
        least = self.weights.min()
        assert best.score.violation is not None
        leader = Scored(best.point, Score(best.score.value, least * best.score.violation))
        turned = Ranking(jnp.full_like(self.weights, least), leader, now, self.constraints)
        return choose(now & ~self.seeks_least_violation, turned, self)


def first_ranking(problem: FlatProblem, nothing: Scored) -> Ranking:
    zeros = jnp.zeros(problem.constraint_count, problem.dtype)
    # Under noise the method's own scores become the result's, so they keep the user's units.
    return Ranking(zeros + float(problem.noisy), nothing, jnp.zeros((), bool), zeros + jnp.nan)
