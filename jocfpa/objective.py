"""Calling the user's functions on a batch, and scoring what comes back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.checks import is_real
from jocfpa.layout import PyTree
from jocfpa.operators.ranking import Score
from jocfpa.space import Space

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@jax.tree_util.register_static
class Static:
    """Carries what is not an array (a function, a string) through ``jit``, in its cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key = value
        except TypeError:  # it is mutable, so what was compiled for it may be out of date
            self.key = object()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


def pack(tree: PyTree) -> PyTree:
    """Make any pytree fit to be an argument of a jitted function."""
    arrays = (jax.Array, np.ndarray, np.number, np.bool_, int, float, complex)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, arrays) else Static(leaf), tree)


def unpack(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: node.value if isinstance(node, Static) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )


class Goal(NamedTuple):
    """What counts as good."""

    sign: Array  # −1 to maximize
    target: Array | None
    equality_tol: Array

    def score(self, values: Array, inequalities: Array | None, equalities: Array | None) -> Score:
        """Score values (...) with their constraints (..., m). NaN ranks last."""
        values = self.sign.astype(values.dtype) * values
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        excesses = [] if inequalities is None else [inequalities.astype(values.dtype)]
        if equalities is not None:
            tolerance = self.equality_tol.astype(values.dtype)
            excesses.append(jnp.abs(equalities).astype(values.dtype) - tolerance)
        if not excesses:
            return Score(values, None)
        total = jnp.maximum(jnp.concatenate(excesses, axis=-1), 0).sum(axis=-1)
        # A finite value outranks a failed one, even if its constraints are NaN or infinite.
        total = jnp.where(jnp.isfinite(total), total, jnp.finfo(total.dtype).max)
        return Score(values, jnp.where(values == jnp.inf, jnp.inf, total))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The user's functions and their arguments, packed."""

    fun: PyTree
    constraints: PyTree
    equalities: PyTree
    args: PyTree
    stochastic: bool = dataclasses.field(metadata={"static": True})
    batch_size: int | None = dataclasses.field(metadata={"static": True})
    polish: Any = dataclasses.field(metadata={"static": True})  # a bool or an Optax optimizer

    @property
    def constrained(self) -> bool:
        return self.constraints is not None or self.equalities is not None

    def answers(self, x: PyTree, key: Array | None) -> tuple[Array, Array | None, Array | None]:
        """Return the value, the constraints and the equalities at one of the user's points."""
        value = self._call("fun", x, *([key] if self.stochastic else []))
        if value.size != 1:
            raise ValueError(
                f"`fun` must return one number, but returned {value.size}. "
                "Reduce them, for example to a sum of squares."
            )
        inequalities = None if self.constraints is None else self._call("constraints", x)
        equalities = None if self.equalities is None else self._call("equalities", x)
        return value.reshape(()), inequalities, equalities

    def score(self, space: Space, goal: Goal, point: Array, seed: Array, serial: Array) -> Score:
        """Score one point of the box, as the run's ``serial``-th evaluation."""
        x = space.layout.unflatten(space.decode(point[None])[0])
        key = None
        if self.stochastic:
            key = jax.random.wrap_key_data(~seed, impl="threefry2x32")
            key = jax.random.fold_in(key, serial.astype(jnp.uint32))
        return goal.score(*self.answers(x, key))

    def over_batch(self, score: Callable[..., Score], *batch: Array) -> Score:
        if self.batch_size is None:
            return jax.vmap(score)(*batch)
        return lax.map(lambda row: score(*row), batch, batch_size=self.batch_size)

    def _call(self, name: str, x: PyTree, *key: Array | None) -> Array:
        """Call one of the user's functions, and flatten its answer to floats."""
        try:
            answer = unpack(getattr(self, name))(x, *key, *unpack(self.args))
        except _NOT_TRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace `{name}`: it uses NumPy, `math`, `float` or `if` on an array. "
                "Write it with `jax.numpy`, or use `jocfpa.AskTell`, which takes any function."
            ) from error
        numeric = (jax.Array, np.ndarray, np.number, int, float)
        leaves = jax.tree.leaves(answer)
        parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves if isinstance(leaf, numeric)]
        if not leaves or len(parts) < len(leaves) or not all(is_real(p.dtype) for p in parts):
            raise TypeError(f"`{name}` must return real numbers, not {answer!r}.")
        dtypes = [leaf.dtype for leaf in (*jax.tree.leaves(x), *parts)]
        dtype = np.float64 if np.dtype(np.float64) in dtypes else np.float32
        return jnp.concatenate([part.astype(dtype) for part in parts])
