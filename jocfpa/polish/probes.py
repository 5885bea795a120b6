"""The objective's value and derivatives at one point of the box, in whichever mode it allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.descents.base import Probe
from jocfpa.descents.marquardt import triangle
from jocfpa.driver.scoring import score_of, sides_of
from jocfpa.driver.search import Search
from jocfpa.inputs.objective import Answers, Objective
from jocfpa.operators.linear import dot, finite

# Returns the Jacobian (n, D) and the values (n,).
Linearized = Callable[..., tuple[Array, Array]]


class Reading(NamedTuple):
    answers: Answers
    probe: Probe
    factor: Array | None  # for a fit: the triangle of its Jacobian and residuals
    points: Array | None  # and how many residuals are not masked out


def linearized(function: Callable[..., Array], modes: list[Any], *like: Any) -> Linearized:
    """Take the first of ``modes`` (``jacfwd``, ``jacrev``) that can differentiate the function."""

    def twice(*arguments: Any) -> tuple[Array, Array]:
        values = function(*arguments)
        return values, values

    candidate = jax.jit(modes[0](twice, has_aux=True))  # jitted, so that it is traced only once
    try:
        jax.eval_shape(candidate, *like)
    except (TypeError, ValueError, NotImplementedError):
        if len(modes) == 1:
            raise
        return linearized(function, modes[1:], *like)
    return candidate


def difference_step(dtype: Any) -> float:
    """Step further than rounding alone would ask, since such models are often solvers."""
    return max(1e-5, float(jnp.finfo(dtype).eps) ** 0.42)


class Prober:
    def __init__(self, search: Search, objective: Objective) -> None:
        self.search, self.objective, self.space = search, objective, search.plan.space
        self.cost = 1  # evaluations for each reading
        x = self.space.lower
        words = jnp.zeros(2, jnp.uint32) if objective.options.stochastic else None
        modes = [jax.jacfwd] if search.fit else [jax.jacrev, jax.jacfwd]
        try:
            self.of_fun = linearized(lambda x, w: objective.call("fun", x, w), modes, x, words)
            if objective.sides:
                self.of_limits = linearized(self.limits, [jax.jacfwd, jax.jacrev], x)
        except (TypeError, ValueError, NotImplementedError) as error:
            if not search.fit:
                raise TypeError(
                    f"`polish` needs derivatives, which JAX cannot take here ({error}). "
                    "Leave it out: the adaptive method then uses differences."
                ) from error
            self.cost = search.box.dim + 1

    def limits(self, x: Array) -> Array:
        return jnp.concatenate([part for part in self.objective.limits(x) if part is not None])

    def read(self, point: Array, scale: Array, words: Array | None) -> Reading:
        objective, goal, x = (
            self.objective,
            self.search.plan.goal,
            self.space.decode(point[None])[0],
        )
        if self.cost > 1:
            rows, values = self.differences(point, scale)
        else:
            rows, values = self.of_fun(x, words)
            if objective.sides:
                more_rows, more_values = self.of_limits(x)
                rows = jnp.concatenate([rows.astype(values.dtype), more_rows.astype(values.dtype)])
                values = jnp.concatenate([values, more_values])
            rows = rows.astype(values.dtype) * self.space.stretch(x)[None].astype(values.dtype)

        cuts = [objective.count("fun"), objective.count("fun") + objective.count("constraints")]
        own, *limits = (part if len(part) else None for part in jnp.split(values, cuts))
        assert own is not None
        jacobian, of_constraints, of_equalities = jnp.split(rows, cuts)
        value, slope, factor, count = own[0], jacobian[0], None, None
        if self.search.fit:
            value, slope = dot(own, own), 2 * dot(own, finite(jacobian))
            factor = triangle(jacobian, own)
            count = ((own != 0) | (finite(jacobian) != 0).any(axis=1)).sum(dtype=jnp.int32)
        answers = Answers(value, *limits)
        sides = sides_of(goal, *limits)
        values = score_of(goal, answers)[0].value[None]
        slopes = [goal.sign.astype(slope.dtype) * slope[None], of_constraints, of_equalities]
        probe = Probe(
            point,
            values if sides is None else jnp.concatenate([values, sides]),
            jnp.concatenate([*slopes, -of_equalities]),
        )
        return Reading(answers, probe, factor, count)

    def differences(self, point: Array, scale: Array) -> tuple[Array, Array]:
        box, objective = self.search.box, self.objective
        size = jnp.minimum(jnp.maximum(jnp.abs(point), 1e-3 * scale), box.width[0])
        if self.space.log_scale is not None:
            size = jnp.where(self.space.log_scale, jnp.minimum(1, box.width[0]), size)
        eps = float(jnp.finfo(point.dtype).eps)
        step = jnp.clip(difference_step(point.dtype) * size, 8 * eps * jnp.abs(point), size / 4)
        step = jnp.where(point + step > box.upper[0], -step, step)
        points = box.clip(point[None] + jnp.eye(box.dim + 1, box.dim, -1, point.dtype) * step[None])

        def everything(x: Array) -> Array:
            own = objective.call("fun", x)
            return jnp.concatenate([own, self.limits(x)]) if objective.sides else own

        size_limit = objective.options.batch_size or len(points)
        values = lax.map(everything, self.space.decode(points), batch_size=size_limit)
        taken = (jnp.diagonal(points[1:]) - point).astype(values.dtype)
        return finite((values[1:] - values[:1]) / taken[:, None]).T, values[0]
