"""The objective's value and derivatives at one point of the box."""

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.local.autodiff import NO_DERIVATIVE, linearized
from jocfpa.local.base import Probe
from jocfpa.loop.scoring import score_of
from jocfpa.problem.objective import Answers, Objective
from jocfpa.solvers.search import Search


class Prober:
    def __init__(self, search: Search, objective: Objective) -> None:
        self.goal, self.objective, self.space = search.plan.goal, objective, search.plan.space
        x, modes = self.space.lower, [jax.jacrev, jax.jacfwd]
        words = jnp.zeros(2, jnp.uint32) if objective.options.stochastic else None
        try:
            self.of_fun = linearized(lambda x, w: objective.call("fun", x, w), modes, x, words)
            if objective.sides:
                self.of_limits = linearized(objective.all_limits, modes[::-1], x)
        except NO_DERIVATIVE as error:
            raise TypeError(
                f"`polish` needs derivatives, which JAX cannot take here ({error}). "
                "Leave it out: the adaptive method then uses differences."
            ) from error

    def read(self, point: Array, words: Array | None) -> tuple[Answers, Probe]:
        x = self.space.decode(point[None])[0]
        rows, values = self.of_fun(x, words)
        if self.objective.sides:
            more_rows, more_values = self.of_limits(x)
            rows = jnp.concatenate([rows.astype(values.dtype), more_rows.astype(values.dtype)])
            values = jnp.concatenate([values, more_values])
        rows = rows.astype(values.dtype) * self.space.stretch(x)[None].astype(values.dtype)

        cuts = [1, 1 + self.objective.count("constraints")]
        limits = (part if len(part) else None for part in jnp.split(values, cuts)[1:])
        answers = Answers(values[0], *limits)
        score, sides = score_of(self.goal, answers)
        slope, of_constraints, of_equalities = jnp.split(rows, cuts)
        slopes = self.goal.sign.astype(slope.dtype) * slope, of_constraints, of_equalities
        values = score.value[None] if sides is None else jnp.concatenate([score.value[None], sides])
        return answers, Probe(point, values, jnp.concatenate([*slopes, -of_equalities]))
