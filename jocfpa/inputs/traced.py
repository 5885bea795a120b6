"""The code of a user's own method: an operator, a schedule, or ``init``, ``ask`` and ``tell``.

Like the objective, it is traced anew at every call. So an edited function runs as edited, an equal
one compiles nothing, and the arrays that it closes over are data.
"""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jocfpa.checks import is_real, is_traced, without_key
from jocfpa.inputs.fingerprint import digest, fingerprint_of
from jocfpa.inputs.objective import NOT_TRACEABLE
from jocfpa.inputs.program import Program, jitted
from jocfpa.inputs.tracing import frozen
from jocfpa.numerics.draws import HASHED_KEYS
from jocfpa.unstable import detached, replay, vary

TRIAL_GENERATIONS = (1, 10, 100, 1000, 10_000)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of pytrees, which must be called with the types that it was traced with."""

    program: Program
    captured: list[Any]  # the arrays that it closes over
    output: Any = dataclasses.field(metadata={"static": True})  # the structure of its answer

    def __call__(self, *arguments: Any) -> Any:
        leaves = replay(self.program.jaxprs["fun"], self.captured, *jax.tree.leaves(arguments))
        return self.output.unflatten(leaves)

    def digest(self) -> str:
        """Describe its code and its numbers. Those are rounded, since processors differ."""
        arrays = [np.asarray(without_key(array)) for array in self.captured if not is_traced(array)]
        with np.errstate(over="ignore"):
            arrays = [a.astype(np.float32) if a.dtype == np.float64 else a for a in arrays]
        fingerprint = self.program.fingerprint
        return digest([fingerprint.code, fingerprint.numbers, *(a.tobytes() for a in arrays)]).hex()

    def trial_answers(self) -> list[float]:
        """Sum up what it returns for fixed arguments. That tells an edit where its code cannot."""
        jaxpr: Any = self.program.jaxprs["fun"]
        # It would print these made-up arguments, or a loop might never end on them.
        if jaxpr.effects or any(step.primitive.name == "while" for step in self.program.steps):
            return []
        call, sums = jitted(Traced.__call__, (), self.program), []
        for generation in TRIAL_GENERATIONS:
            inputs = enumerate(jaxpr.invars[len(self.captured) :], generation)
            arguments = [
                _trial_array(variable.aval, place, generation) for place, variable in inputs
            ]
            answer = np.hstack([np.ravel(a) for a in jax.tree.leaves(call(self, arguments))])
            weights = np.linspace(1, 2, len(answer))
            sums.append(float(weights @ abs(np.arctan(np.nan_to_num(answer.astype(float))))))
        return sums


def _trial_array(like: Any, place: int, generation: int) -> np.ndarray:
    if np.issubdtype(like.dtype, np.integer):
        return np.full(like.shape, generation).astype(like.dtype)
    return (1 + np.cos(place + np.arange(like.size) ** 2)).reshape(like.shape).astype(like.dtype)


def refuse_changing(first: dict[str, Any], second: dict[str, Any]) -> None:
    """Take two traces of a method's functions. If they differ, a trace has frozen something."""
    for name, function in first.items():
        if isinstance(function, Traced) and function.digest() != second[name].digest():
            raise ValueError(
                f"`{name}` changes from one call to the next, but JAX calls it only to trace it. "
                "Draw with `jax.random` from `key`, and not with `np.random` or `random`. Keep "
                "what changes in the state of a whole method, and not in `self` or a global."
            )


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Say in which of the user's functions an error was raised."""
    try:
        yield
    except NOT_TRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{name}`: it uses NumPy, `math`, `float` or `if` on an array. "
            "Write it with `jax.numpy`, and choose between values with `jnp.where`."
        ) from error
    except Exception as error:
        if name not in str(error) and type(error) in (TypeError, ValueError):
            error.args = (f"In `{name}`: {error}",)
        elif name not in str(error):
            error.add_note(f"This was raised in `{name}`.")
        raise


def traced(name: str, function: Callable[..., Any], axes: frozenset[Any], *examples: Any) -> Traced:
    """Inside ``shard_map``, ``axes`` are those along which the runs differ."""
    # JAX remembers the trace of a function object, so it gets a new one.
    tracing = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    with explained(name):
        closed, answer = tracing(*vary(examples, axes))
    jaxpr, captured = detached(closed)
    program = Program({"fun": jaxpr}, fingerprint_of(jaxpr), None)
    return Traced(program, list(map(frozen, captured)), jax.tree.structure(answer))


def call_with_key(function: Callable[..., Any], words: jax.Array, *arguments: Any) -> Any:
    """Pass a key that draws with our hash. On a CPU, JAX's own would take most of a generation."""
    try:
        return function(jax.random.wrap_key_data(words, impl=HASHED_KEYS), *arguments)
    except NotImplementedError:  # `jax.random.poisson` takes no other kind of key
        return function(jax.random.wrap_key_data(words, impl="threefry2x32"), *arguments)


def checked_array(name: str, answer: Any, shape: tuple[int, ...], meaning: str) -> jax.Array:
    """Refuse an answer that is not real numbers of just this shape, even if it would broadcast."""
    is_array = isinstance(answer, jax.Array | np.ndarray | np.number | float | int)
    if not is_array or not is_real(jax.numpy.result_type(answer)):
        raise TypeError(f"`{name}` must return {meaning}, not {answer!r:.80}.")
    if np.shape(answer) != shape:
        raise ValueError(
            f"`{name}` must return {meaning}, of shape {shape}, but returned {np.shape(answer)}."
        )
    return jax.numpy.asarray(answer)
