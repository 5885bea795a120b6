"""Where the polish begins its next descent."""

import enum

import jax.numpy as jnp
from jax import Array

from jocfpa.driver.search import Search
from jocfpa.driver.state import State
from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import take

Stream = enum.IntEnum("Stream", "CHOICES MOVING FRESH", start=300)


def next_start(
    search: Search, state: State, at_best: Array, scattered: bool
) -> tuple[Array, Array]:
    """Pick the best point, a hop from it, a fresh point, or one of the search's.

    In a hop, a few or many variables move, a little or far. ``scattered`` favours fresh points.
    Also return the unit of each variable's steps, which is 0 where it may not move.
    """
    setup, draws = search.setup, Draws(state.seed, state.clock.nfev)
    box, free = setup.box, setup.continuous()
    source, member, share, reach, scaling = draws.uniform(Stream.CHOICES, (5,))
    hops, borrows = source < (0.3 if scattered else 0.8), source > 0.9
    at_best |= scattered & (source < 0.1)  # to finish a descent that was cut short
    best = jnp.where(
        at_best, state.best.point, search.view(state, state.clock.max_evals).best.point
    )

    fresh = box.at(draws.uniform(Stream.FRESH, (1, box.dim)))[0]
    chance = jnp.where(free, draws.uniform(Stream.MOVING, (box.dim,)), 2)
    moving = chance <= jnp.maximum(box.dim**-share, chance.min())
    reach = jnp.minimum(1, 3 * 0.03**reach).astype(best.dtype)
    hop = jnp.where(moving, best + reach * (fresh - best), best)
    population = search.algorithm.population(state.method)
    member = take(population, (member * len(population)).astype(jnp.int32))
    point = jnp.where(hops, hop, jnp.where(borrows, member, fresh))
    point = box.clip(jnp.where(free & ~at_best, point, best)[None])[0]

    # The user's start is refined at its own scale, and so is every other later one.
    opening = (state.clock.nfev == state.clock.searched) & search.plan.method.descends
    if setup.given == 1:  # it may be near the optimum, and yet worse than a random point
        point = jnp.where(opening, box.clip(search.plan.space.encode(state.x0))[0], point)
    own = jnp.where(opening, setup.given > 0, scaling < 0.5)
    scale = jnp.where(free, jnp.where(own, box.own_scale(point), box.width[0]), 0)
    return point, scale
