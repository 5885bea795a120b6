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

from jocfpa.checks import is_key, without_key
from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.base import MAX_FAILURES, Linearization
from jocfpa.numerics.linear import dot, finite
from jocfpa.numerics.ranking import Score, better, choose

PATIENCE = 100  # steps without a new low, after which the descent is stuck
BACK_OFF, SHORTEST = 0.25, 1e-9  # of the optimizer's step
TRIAL_STEPS, TRIAL_ENTRIES = 10_000, 2**20  # the most in `trial_moves`, and in all their points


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
    def recent_gain(self) -> Array:
        return jnp.full_like(self.value, jnp.inf)  # the user's steps may be slow, but are wanted

    @property
    def failures(self) -> Array:
        return jnp.where((self.stale > PATIENCE) | (self.length < SHORTEST), MAX_FAILURES, 0)


class OptaxDescent:
    def __init__(self, optimizer: Any, problem: FlatProblem) -> None:
        import optax  # it is slow to import

        self.optimizer, self.problem = optax.with_extra_args_support(optimizer), problem
        like = jax.ShapeDtypeStruct((problem.box.dim,), problem.box.lower.dtype)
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
        worst, one = self.problem.unscored(), jnp.ones((), point.dtype)
        return OptaxState(
            trial=point,
            free=scale > 0,
            point=point,
            score=worst,
            move=0 * point,
            length=one,
            value=worst.value,
            stale=jnp.int32(0),
            optimizer=leaves,
        )

    def step(self, old: OptaxState, evaluated: Linearization) -> OptaxState:
        """Follow the optimizer, but back off from NaN and from a greater violation."""
        point, value, box = evaluated.point, evaluated.values[0], self.problem.box
        violation = jnp.maximum(evaluated.values[1:], 0).sum()
        score = Score(value, violation if self.problem.constraint_count else None)
        gradient = jnp.where(old.free, finite(evaluated.gradients[0].astype(point.dtype)), 0)
        gradient = jnp.where(box.blocks(point, -gradient), 0, gradient)
        move, leaves = self.update(old.optimizer, point, value.astype(point.dtype), gradient)
        move = jnp.where(old.free, finite(move), 0)
        if self.searches:
            accepted = better(score, old.score)
            move = jnp.where(dot(move, gradient) > 0, -move, move)
        else:
            accepted = (value < jnp.inf) & ~better(old.score._replace(value=value), score)
        whole = jnp.ones_like(old.length)
        went = old._replace(point=point, score=score, move=move, length=whole, optimizer=leaves)
        new = choose(accepted, went, old._replace(length=BACK_OFF * old.length))
        gained = accepted & (value < old.value)
        return new._replace(
            trial=box.clip(new.point + new.length * new.move),
            value=jnp.where(gained, value, old.value),
            stale=jnp.where(gained, 0, old.stale + 1),
        )

    def update(
        self, leaves: list[Array], point: Array, value: Array, gradient: Array
    ) -> tuple[Array, list[Array]]:
        def value_fn(moved: Array) -> Array:  # a line search accepts its first guess on this
            return value + dot(gradient, lax.stop_gradient(moved - point))

        likes, treedef = jax.tree.flatten(self.like)
        pairs = zip(leaves, likes, strict=True)
        state: Any = [jax.random.wrap_key_data(a) if is_key(like) else a for a, like in pairs]
        extra = {"grad": gradient, "value_fn": value_fn} if self.searches else {}
        with _lenient():
            state = jax.tree.unflatten(treedef, state)
            move, state = self.optimizer.update(gradient, state, point, value=value, **extra)
        return move.astype(point.dtype), self._stored(state)

    def trial_moves(self) -> list[float]:
        """Sum the optimizer's moves at set points of a bowl, over the first steps and over all.

        Its settings are hidden in closures, whose form changes with the version of Optax. What it
        does with them tells it from another optimizer.
        """
        dim, dtype = self.problem.box.dim, self.problem.box.lower.dtype
        curvatures = jnp.linspace(1, 3, dim, dtype=dtype)

        def step(leaves: list[Array], number: Array) -> tuple[list[Array], Array]:
            point = (number % 7 - 2.5) * 4 ** (number % 5 - 3) + 1 / curvatures
            gradient = curvatures * point
            move, leaves = self.update(leaves, point, dot(gradient, point) / 2, gradient)
            return leaves, abs(finite(move)).mean()

        numbers = jnp.arange(max(10, min(TRIAL_STEPS, TRIAL_ENTRIES // dim)), dtype=dtype)
        _, moves = lax.scan(step, self.start(curvatures, curvatures).optimizer, numbers)
        return [float(f"{sum(moves[:end].tolist()):.6g}") for end in (10, TRIAL_STEPS)]

    def _stored(self, state: Any) -> list[Array]:
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(self.like), strict=True)
        return [without_key(a) if is_key(like) else jnp.array(a, like.dtype) for a, like in pairs]


def _lenient() -> Any:
    return jax.numpy_dtype_promotion("standard")  # Optax's own code needs it


def _name(optimizer: Any) -> str:
    """Name an optimizer by the function that made it, and a chain by its links."""
    name = getattr(optimizer.update, "__qualname__", repr(optimizer)).split(".")[0]
    held = repr([cell.cell_contents for cell in getattr(optimizer.init, "__closure__", None) or ()])
    links = re.findall(r"<function (\w+)\.<locals>\.\w*init", held)
    return ", ".join(links) if name == "chain" and links else name
