"""A descent by the user's Optax optimizer, which costs exactly one evaluation a step.

The optimizer sees the true parameters, value and gradient, so its settings mean what Optax says.
One with a line search only gives directions, and the backtracking is ours: Optax's would leave the
box, and spend evaluations that nobody counts.
"""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.local.base import GIVE_UP, Probe
from jocfpa.numerics.linear import dot, finite
from jocfpa.numerics.ranking import Score, better, choose
from jocfpa.problem.setup import Setup

PATIENCE = 100  # steps without a new low, after which the descent is stuck
BACK_OFF, SHORTEST = 0.25, 1e-9  # of the optimizer's step


class OptaxState(NamedTuple):
    trial: Array
    free: Array
    point: Array  # the last accepted one
    score: Score  # its value and violation
    move: Array
    length: Array  # the share of the move that the trial takes
    value: Array  # the lowest so far
    stale: Array
    optimizer: list[Array]  # the leaves of its state, with any key as plain words

    @property
    def pace(self) -> Array:
        return jnp.full_like(self.value, jnp.inf)  # the user's steps may be slow, but are wanted

    @property
    def failures(self) -> Array:
        return jnp.where((self.stale > PATIENCE) | (self.length < SHORTEST), GIVE_UP, 0)


class OptaxDescent:
    def __init__(self, optimizer: Any, setup: Setup) -> None:
        import optax  # it is slow to import

        self.optimizer, self.setup = optax.with_extra_args_support(optimizer), setup
        like = jax.ShapeDtypeStruct((setup.box.dim,), setup.box.lower.dtype)
        self.searches = False
        try:
            with _lenient():
                self.like = jax.eval_shape(self.optimizer.init, like)
            try:
                jax.eval_shape(self._rehearse, like)
            except TypeError:  # it wants a `value_fn`
                self.searches = True
                jax.eval_shape(lambda point: self._rehearse(point), like)
        except Exception as error:
            raise TypeError(
                f"`polish` cannot use the Optax optimizer `{_name(optimizer)}`, which needs more "
                f"than a value and a gradient at an array of parameters ({error}). "
                "Use `polish=True`."
            ) from error

    def _rehearse(self, point: Array) -> Any:
        update, _ = self.update(self.start(point, point).optimizer, point, point[0], point)
        return point + update.reshape(point.shape)

    def start(self, point: Array, scale: Array) -> OptaxState:
        with _lenient():
            leaves = self._stored(self.optimizer.init(point))
        worst, one = self.setup.unscored(), jnp.ones((), point.dtype)
        return OptaxState(
            point, scale > 0, point, worst, 0 * point, one, worst.value, jnp.int32(0), leaves
        )

    def step(self, old: OptaxState, probe: Probe) -> OptaxState:
        """Follow the optimizer, but back off from NaN and from a greater violation."""
        point, value, box = probe.point, probe.values[0], self.setup.box
        score = Score(value, jnp.maximum(probe.values[1:], 0).sum() if self.setup.sides else None)
        slope = jnp.where(old.free, finite(probe.slopes[0].astype(point.dtype)), 0)
        slope = jnp.where(box.blocks(point, -slope), 0, slope)
        move, leaves = self.update(old.optimizer, point, value.astype(point.dtype), slope)
        move = jnp.where(old.free, finite(move), 0)
        if self.searches:
            accepted, move = better(score, old.score), jnp.where(dot(move, slope) > 0, -move, move)
        else:
            accepted = (value < jnp.inf) & ~better(old.score._replace(value=value), score)
        went = old._replace(
            point=point, score=score, move=move, length=jnp.ones_like(old.length), optimizer=leaves
        )
        new = choose(accepted, went, old._replace(length=BACK_OFF * old.length))
        gained = accepted & (value < old.value)
        return new._replace(
            trial=box.clip((new.point + new.length * new.move)[None])[0],
            value=jnp.where(gained, value, old.value),
            stale=jnp.where(gained, 0, old.stale + 1),
        )

    def update(
        self, leaves: list[Array], point: Array, value: Array, slope: Array
    ) -> tuple[Array, list[Array]]:
        def value_fn(moved: Array) -> Array:  # a line search accepts its first guess on this
            return value + dot(slope, lax.stop_gradient(moved - point))

        likes, treedef = jax.tree.flatten(self.like)
        pairs = zip(leaves, likes, strict=True)
        state = [jax.random.wrap_key_data(a) if _is_key(like) else a for a, like in pairs]
        extra = {"grad": slope, "value_fn": value_fn} if self.searches else {}
        with _lenient():
            move, state = self.optimizer.update(
                slope, jax.tree.unflatten(treedef, state), point, value=value, **extra
            )
        return move.astype(point.dtype), self._stored(state)

    def _stored(self, state: Any) -> list[Array]:
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(self.like), strict=True)
        return [
            jax.random.key_data(leaf) if _is_key(like) else jnp.array(leaf, like.dtype)
            for leaf, like in pairs
        ]


def _lenient() -> Any:
    return jax.numpy_dtype_promotion("standard")  # Optax's own code needs it


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _name(optimizer: Any) -> str:
    """Name an optimizer by the function that made it, and a chain by its links."""
    name = getattr(optimizer.update, "__qualname__", repr(optimizer)).split(".")[0]
    held = repr([cell.cell_contents for cell in getattr(optimizer.init, "__closure__", None) or ()])
    links = re.findall(r"<function (\w+)\.<locals>\.\w*init", held)
    return ", ".join(links) if name == "chain" and links else name
