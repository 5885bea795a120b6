"""The polish: stretches of gradient descent between the search's steps, and after the last."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.gradients.descent import Descender, Descent, lbfgs
from jocfpa.methods.base import Clock
from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import Score, Scored, choose
from jocfpa.search import Search, State, record

Stream = enum.IntEnum("Stream", "SCALING SHARE MOVING REACH FRESH", start=300)

SHARE = 5  # one evaluation in this many is the polish's


class Polish:
    """Stretches have set lengths, so that vmapped seeds stay in step.

    A descent that is stuck before its stretch ends gives way to one from another point.
    """

    def __init__(self, search: Search, optimizer: Any, score: Callable[..., Score]) -> None:
        self.search, self.score = search, score
        space, box = search.plan.space, search.box
        free = box.width[0] > 0
        if space.integer is not None:
            free &= ~space.integer
        self.descender = Descender(lbfgs() if optimizer is True else optimizer, box, free)

    def allowance(self, clock: Clock) -> Array:
        """Return the polish's part of the budget."""
        return jnp.minimum(
            clock.max_evals // SHARE, clock.max_evals - self.search.plan.method.pop_size
        )

    def length(self, clock: Clock) -> Array:
        return jnp.clip(self.allowance(clock), 1, 500 + 50 * self.search.box.dim)

    def due(self, clock: Clock, search_is_over: Array) -> Array:
        spent, length = clock.nfev - clock.searched, self.length(clock)
        earned = spent + length <= clock.searched // (SHARE - 1)
        leaves_a_last_one = spent + 2 * length <= self.allowance(clock)
        return jnp.where(search_is_over, clock.nfev < clock.max_evals, earned & leaves_a_last_one)

    def stretch(self, state: State, is_last: Array) -> State:
        """Descend from the best point, and then from others."""
        clock = state.clock
        end = jnp.where(is_last, clock.max_evals, clock.nfev + self.length(clock))
        end = jnp.minimum(end, clock.max_evals)

        def value(point: Array, serial: Array) -> tuple[Array, Score]:
            score = self.score(point, state.seed, serial)
            return score.value, score

        def step(carry: tuple[State, Descent]) -> tuple[State, Descent]:
            state, descent = carry
            point = self.descender.trial(descent)
            gradient, score = lax.stop_gradient(
                jax.grad(value, has_aux=True)(point, state.clock.nfev)
            )
            state = record(state, Scored(point, score), 1)
            descent, stuck = self.descender.step(
                descent, Scored(point, score), gradient, state.best.score
            )
            return state, choose(stuck, self.hop(state), descent)

        def unfinished(carry: tuple[State, Descent]) -> Array:
            return (carry[0].clock.nfev < end) & ~jnp.asarray(self.search.reached_target(carry[0]))

        return lax.while_loop(unfinished, step, (state, self.begin(state, state.best.point)))[0]

    def begin(self, state: State, point: Array) -> Descent:
        relative = Draws(state.seed, state.clock.nfev).uniform(Stream.SCALING, ()) < 0.5
        return self.descender.start(point, relative, state.best.score)

    def hop(self, state: State) -> Descent:
        """Begin near the best point: a few or many of its variables move, a little or far."""
        box, best, draws = self.search.box, state.best.point, Draws(state.seed, state.clock.nfev)
        share = box.dim ** -draws.uniform(Stream.SHARE, ())
        chance = jnp.where(self.descender.free, draws.uniform(Stream.MOVING, (box.dim,)), 2)
        moving = self.descender.free & (chance <= jnp.maximum(share, chance.min()))
        reach = jnp.minimum(1, 3.0 * 0.03 ** draws.uniform(Stream.REACH, ())).astype(best.dtype)
        fresh = box.at(draws.uniform(Stream.FRESH, (1, box.dim)))[0]
        return self.begin(state, jnp.where(moving, best + reach * (fresh - best), best))
