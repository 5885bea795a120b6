"""Where the polish begins its next descent."""

import enum

import jax.numpy as jnp
from jax import Array

from jocfpa.loop.state import State
from jocfpa.numerics.box import modesty
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import take
from jocfpa.solvers.search import Search

Stream = enum.IntEnum("Stream", "CHOICES MOVING FRESH MODESTY", start=300)

# Shares of the starts, tuned with the rest of the polish.
HOPS, SCATTERED_HOPS, BORROWS, RETURNS = 0.8, 0.3, 0.1, 0.1
SHORTEST_HOP = 0.09  # of the way to a fresh point; a third of the hops go all the way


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
    hops, borrows = source < (SCATTERED_HOPS if scattered else HOPS), source > 1 - BORROWS
    at_best |= scattered & (source < RETURNS)  # to finish a descent that was cut short
    best = jnp.where(
        at_best, state.best.point, search.view(state, state.clock.max_evals).best.point
    )

    fresh = box.at(draws.uniform(Stream.FRESH, (1, box.dim)))[0]
    factor = modesty(draws.uniform(Stream.MODESTY, (1,)))[0] if scattered else jnp.ones(())
    factor = jnp.where(hops | borrows | at_best, 1, factor).astype(fresh.dtype)
    fresh = jnp.where(factor < 1, box.modest(fresh, factor), fresh) if scattered else fresh
    chance = jnp.where(free, draws.uniform(Stream.MOVING, (box.dim,)), 2)
    moving = chance <= jnp.maximum(box.dim**-share, chance.min())
    reach = jnp.minimum(1, 3 * (SHORTEST_HOP / 3) ** reach).astype(best.dtype)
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
    scale = jnp.where(free, jnp.where(own, box.own_scale(point), factor * box.width[0]), 0)
    return point, scale
