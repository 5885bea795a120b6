"""evosax's interface, as three functions of flat arrays whose types never change."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jocfpa.checks import is_key, whole_number, without_key
from jocfpa.inputs.traced import call_with_key, checked_array, explained
from jocfpa.shapes import Points, Words


def has_interface(algorithm: Any) -> bool:
    return all(callable(getattr(algorithm, name, None)) for name in ("init", "ask", "tell"))


class Calls:
    """The state is a list of plain arrays, with the types that it has after a generation."""

    def __init__(self, algorithm: Any, params: Any, dim: int) -> None:
        self.algorithm, self.name, self.dim = algorithm, type(algorithm).__name__, dim
        self.params = getattr(algorithm, "default_params", None) if params is None else params
        flat, unravel = ravel_pytree(getattr(algorithm, "solution", np.zeros(dim)))
        if flat.size != dim:
            raise ValueError(
                f"{self.name} was made for {flat.size} variables, but the problem has {dim}. "
                f"Make it with `solution=jnp.zeros({dim})`."
            )
        self.unravel = jax.vmap(unravel)
        words, point = np.zeros(2, np.uint32), np.zeros((1, dim))
        with explained(f"{self.name}.init"):
            first = jax.eval_shape(self.first_state, words, point, np.zeros(1))
        with explained(f"{self.name}.ask"):
            points, state = jax.eval_shape(self.asked, words, first)
        self.size = len(points)  # which need not be its `population_size`
        with explained(f"{self.name}.tell"):
            self.like = jax.eval_shape(self.told, words, points, np.zeros(self.size), state)

    def first_state(self, words: Words, points: Points, fitness: Array) -> Any:
        """Give ``init`` what it takes, of evaluated points that are in order of merit."""
        algorithm = self.algorithm
        parameters = inspect.signature(algorithm.init).parameters.values()
        names = [p.name for p in parameters if p.default is p.empty or p.name == "params"]

        def best(count: int) -> Any:
            return self.unravel(jnp.resize(points, (count, self.dim)))

        def count(name: str) -> int:
            if not hasattr(algorithm, name):
                raise TypeError(f"For this `{self.name}.init`, it needs the attribute `{name}`.")
            return whole_number(f"{self.name}.{name}", getattr(algorithm, name), 1)

        if len(names) == 4:
            size = count("population_size")
            start = [best(size), jnp.resize(fitness, (size,))]
        elif len(names) == 3 and hasattr(algorithm, "num_populations"):
            start = [best(count("num_populations"))]
        elif len(names) == 3:
            start = [jax.tree.map(lambda leaf: leaf[0], best(1))]
        elif len(names) == 2:
            start = []
        else:
            raise TypeError(
                f"`{self.name}.init` must take (key, mean, params) or "
                f"(key, population, fitness, params), not ({', '.join(names)})."
            )
        return call_with_key(algorithm.init, words, *start, self.params)

    def asked(self, words: Words, state: Any) -> tuple[Points, Any]:
        answer = call_with_key(self.algorithm.ask, words, state, self.params)
        population, state = self.pair("ask", "(population, state)", answer)
        if all(np.ndim(leaf) for leaf in jax.tree.leaves(population)):
            population = jax.vmap(lambda point: ravel_pytree(point)[0])(population)
        shape = *max(np.shape(population)[:1], (1,)), self.dim
        points = checked_array(f"{self.name}.ask", population, shape, "a population")
        return points.astype(float), state

    def told(self, words: Words, points: Points, fitness: Array, state: Any) -> Any:
        told = self.unravel(points), fitness, state, self.params
        answer = call_with_key(self.algorithm.tell, words, *told)
        return self.pair("tell", "(state, metrics)", answer)[0]

    def pair(self, name: str, meaning: str, answer: Any) -> tuple[Any, Any]:
        if type(answer) is not tuple or len(answer) != 2:
            raise TypeError(f"`{self.name}.{name}` must return a pair: {meaning}.")
        return answer

    def flattened(self, name: str, state: Any) -> list[Array]:
        now, later = (jax.tree.map(np.shape, tree) for tree in (state, self.like))
        if jax.tree.flatten(now) != jax.tree.flatten(later):
            raise ValueError(
                f"The state of {self.name} must keep its structure and its shapes. "
                f"`{name}` returns {now}, but `tell` returns {later}."
            )
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(self.like), strict=True)
        return [without_key(a) if is_key(a) else jnp.asarray(a).astype(b.dtype) for a, b in pairs]

    def unflattened(self, arrays: list[Array]) -> Any:
        def typed(array: Array, like: Any) -> Array:
            return jax.random.wrap_key_data(array, dtype=like.dtype) if is_key(like) else array

        return jax.tree.map(
            typed, jax.tree.unflatten(jax.tree.structure(self.like), arrays), self.like
        )

    def init(self, words: Words, points: Points, fitness: Array) -> list[Array]:
        return self.flattened("init", self.first_state(words, points, fitness))

    def ask(self, words: Words, arrays: list[Array]) -> tuple[Points, list[Array]]:
        points, state = self.asked(words, self.unflattened(arrays))
        return points, self.flattened("ask", state)

    def tell(
        self, words: Words, points: Points, fitness: Array, arrays: list[Array]
    ) -> list[Array]:
        return self.flattened("tell", self.told(words, points, fitness, self.unflattened(arrays)))
