"""The objective's value and constraints at one point of the box, with their gradients."""

from functools import partial

import jax.numpy as jnp

from jocfpa.inputs.objective import Answers
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.autodiff import NO_DERIVATIVE, first_that_traces, forward, reverse
from jocfpa.local.base import Linearization
from jocfpa.loop.scoring import score_of
from jocfpa.shapes import Rows, Vector, Words


def answers_in(problem: FlatProblem, values: Vector) -> Answers:
    """Split a vector of the value, the constraints and the equalities."""
    parts = jnp.split(values[1:], [problem.objective.count("constraints")])
    return Answers(values[0], *(part if len(part) else None for part in parts))


def linearization_of(problem: FlatProblem, point: Vector, rows: Rows) -> Linearization:
    """Turn the gradients of such a vector, above the vector, into what a local solver takes."""
    score, constraints = score_of(problem, point, answers_in(problem, rows[-1]))
    values = score.value[None] if constraints is None else jnp.append(score.value, constraints)
    count = problem.objective.count("constraints")
    own, inequalities, equalities = jnp.split(rows[:-1].T, [1, 1 + count])
    own = problem.sign.astype(own.dtype) * own
    gradients = jnp.concatenate([own, inequalities, equalities, -equalities])
    return Linearization(point, values, gradients)


class NoDerivativeError(TypeError):
    """JAX can differentiate the functions in neither mode."""


class Gradients:
    def __init__(self, problem: FlatProblem) -> None:
        self.problem, objective, x = problem, problem.objective, problem.space.lower
        words = jnp.zeros(2, jnp.uint32) if problem.noisy else None
        fun, constraints = partial(objective.call, "fun"), objective.all_constraints
        try:
            modes = [partial(reverse, fun), partial(forward, fun)]
            self.of_fun = first_that_traces(modes, x, x, words)
            if problem.constraint_count:
                modes = [partial(forward, constraints), partial(reverse, constraints)]
                self.of_constraints = first_that_traces(modes, x, x)
        except NO_DERIVATIVE as error:
            raise NoDerivativeError(
                f"An Optax optimizer needs derivatives, which JAX cannot take here ({error}). "
                "Use `polish=True`, which takes differences."
            ) from error

    def at(self, point: Vector, words: Words | None) -> tuple[Answers, Linearization]:
        problem = self.problem
        x = problem.space.decode(point)
        rows = self.of_fun(x, problem.space.derivative(x), words)
        if problem.constraint_count:
            rows = jnp.hstack([rows, self.of_constraints(x, problem.space.derivative(x))])
        return answers_in(problem, rows[-1]), linearization_of(problem, point, rows)
