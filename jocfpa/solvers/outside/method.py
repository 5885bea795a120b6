"""An outside algorithm with our bounds, our ranking, and a first batch of random points."""

import dataclasses
import enum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.traced import traced
from jocfpa.numerics.box import matched
from jocfpa.numerics.control import cond_value
from jocfpa.numerics.linear import nonzero
from jocfpa.numerics.ranking import Batch, Score, take
from jocfpa.shapes import Flag, Points, Scalar
from jocfpa.solvers.method import Algorithm, Method, Phase, View, check_batch, settings_pytree
from jocfpa.solvers.outside.calls import Calls, has_interface

# The standard box is [−5, 5] in each variable, as for the BBOB problems. It suits evosax's usual
# first step size of 1.
HALF_WIDTH = 5.0
Stream = enum.IntEnum("Stream", "INIT ASK TELL RANDOM")


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Outside(Method):
    """It holds the user's algorithm and its parameters, until their traces take their place."""

    title: str
    source: Any
    pop_size: int = 1
    init: Any = None
    ask: Any = None
    tell: Any = None

    data_fields = ("init", "ask", "tell")
    size_settings = "`population_size`"

    @property
    def name(self) -> str:
        return self.title

    def settings(self) -> dict[str, Any]:
        return {"method": self.title, "init": self.init, "ask": self.ask, "tell": self.tell}

    def traced(self, problem: FlatProblem, axes: frozenset[Any]) -> Self:
        (algorithm, params), dim = self.source, problem.space.layout.dim
        calls = Calls(algorithm, params, dim)
        check_batch(calls.size, dim, "Lower its `population_size`.")
        words, told = np.zeros(2, np.uint32), (np.zeros((calls.size, dim)), np.zeros(calls.size))
        init = traced(f"{self.title}.init", calls.init, axes, words, *told)
        state = [np.zeros(a.shape, a.dtype) for a in jax.eval_shape(init, words, *told)]
        ask = traced(f"{self.title}.ask", calls.ask, axes, words, state)
        tell = traced(f"{self.title}.tell", calls.tell, axes, words, *told, state)
        return type(self)(self.title, None, calls.size, init, ask, tell)

    def bind(self, problem: FlatProblem) -> Algorithm:
        return Bounded(self, problem)


def outside_method(method: Any) -> Outside | None:
    """Recognize an algorithm, or a pair of an algorithm and its parameters."""
    is_pair = type(method) in (tuple, list) and len(method) == 2
    algorithm, params = method if is_pair else (method, None)
    if isinstance(algorithm, type) and has_interface(algorithm):
        name = algorithm.__name__
        raise TypeError(f"`method` is the class {name}. Pass an instance of it: {name}(...).")
    if not has_interface(algorithm):
        return None
    usual = getattr(algorithm, "default_params", None)
    if isinstance(params, dict) and dataclasses.is_dataclass(usual):
        raise TypeError("Make the parameters with `algorithm.default_params.replace(name=value)`.")
    return Outside(type(algorithm).__name__, (algorithm, params))


class FitnessScale(NamedTuple):
    """Turns scores into finite numbers in the same order.

    Algorithms compare a fitness with older ones, so the first batch fixes the scale for good. A
    feasible value up to one ``span`` above that batch's ``worst`` is its own fitness. Higher values
    are squeezed into the second span, and violations into the third. Failures lie above those.
    """

    worst: Scalar
    span: Scalar

    @classmethod
    def of(cls, values: Array) -> Self:
        largest = float(jnp.finfo(values.dtype).max) / 16
        usable, values = values < jnp.inf, jnp.clip(values, -largest, largest)
        worst = jnp.where(usable.any(), jnp.where(usable, values, -largest).max(), 0)
        # A span that is far smaller than the values would be lost in their rounding.
        return cls(worst, nonzero(jnp.maximum(worst - values.min(), abs(worst))))

    def fitness(self, score: Score) -> Array:
        def squeezed(excess: Array, spans: Array | int) -> Array:
            return self.worst + self.span * (spans + 1 - 1 / (1 + excess))

        values = jnp.nan_to_num(score.value.astype(float), posinf=jnp.inf)
        excess = (values - self.worst) / self.span - 1
        fitness = jnp.where(excess > 0, squeezed(excess, 1), values)
        if score.violation is None:
            return jnp.where(values == jnp.inf, squeezed(values, 3), fitness)
        violation = score.violation.astype(float)
        spans = jnp.where(violation == jnp.inf, 3, 2)
        return jnp.where(violation > 0, squeezed(violation, spans), fitness)


class BoundedState(NamedTuple):
    own: list[Array]  # the algorithm's
    points: Points  # the latest batch
    standard: Points  # the same in the standard box
    has_begun: Flag  # batches are random until one holds a point that has not failed
    scale: FitnessScale


class Bounded(Algorithm):
    def __init__(self, method: Outside, problem: FlatProblem) -> None:
        self.method, self.given, self.box = method, problem.given, problem.box
        self.phases = [Phase(method.pop_size)]
        self.centre = self.box.lower + self.box.width / 2
        self.unit = self.box.width / (2 * HALF_WIDTH)

    def init(self, points: Points) -> BoundedState:
        centre, unit = matched((self.centre, self.unit), points)
        standard, zeros = ((points - centre) / nonzero(unit)).astype(float), jnp.zeros(len(points))
        own = self.method.init(jnp.zeros(2, jnp.uint32), standard, zeros)  # a placeholder
        return BoundedState(own, points, standard, jnp.zeros((), bool), FitnessScale.of(zeros))

    def population(self, state: BoundedState) -> Points:
        return state.points

    def ask(self, state: BoundedState, view: View, phase: int) -> tuple[Points, BoundedState]:
        asked, own = self.method.ask(view.draws.bits(Stream.ASK, (2,)), state.own)
        random = 2 * view.draws.uniform(Stream.RANDOM, asked.shape).astype(float) - 1
        standard = jnp.where(state.has_begun & ~jnp.isnan(asked), asked, HALF_WIDTH * random)
        standard = jnp.clip(standard, -HALF_WIDTH, HALF_WIDTH)
        centre, unit = matched((self.centre, self.unit), standard)
        points = self.box.clip(centre + unit * standard.astype(unit.dtype))
        is_first = view.clock.nit == 0
        points = jnp.where(is_first, state.points, points)
        standard = jnp.where(is_first, state.standard, standard)
        return points, state._replace(own=own, points=points, standard=standard)

    def tell(self, state: BoundedState, view: View, phase: int, batch: Batch) -> BoundedState:
        words, fitness = view.draws.bits(Stream.TELL, (2,)), state.scale.fitness(batch.score)
        told = state._replace(own=self.method.tell(words, state.standard, fitness, state.own))
        return cond_value(~state.has_begun, lambda: self.begun(state, view, batch.score), told)

    def begun(self, state: BoundedState, view: View, score: Score) -> BoundedState:
        """Start the algorithm from a random batch: the user's points first, and then the best."""
        scale, usable = FitnessScale.of(score.value.astype(float)), score.value < jnp.inf
        is_given = (np.arange(len(usable)) < self.given) & usable & (view.clock.nit == 0)
        fitness = scale.fitness(score)
        ranked = take((state.standard, fitness), jnp.lexsort((fitness, ~is_given)))
        own = self.method.init(view.draws.bits(Stream.INIT, (2,)), *ranked)
        return state._replace(own=own, has_begun=usable.any(), scale=scale)
