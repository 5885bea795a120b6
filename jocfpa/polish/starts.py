"""Where the polish begins its next descent."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.driver.search import Search
from jocfpa.driver.state import State
from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import take

Stream = enum.IntEnum("Stream", "CHOICES MOVING FRESH LEAP", start=300)


class Start(NamedTuple):
    point: Array
    scale: Array  # (D,): the unit of each variable's steps, and 0 where it may not move
    independent: Array  # whether it owes nothing to the points found so far


def next_start(search: Search, state: State, at_best: Array, scattered: bool) -> Start:
    """Pick the best point, a hop from it, a fresh point, or one of the search's.

    In a hop, a few or many variables move, a little or far. ``scattered`` favours fresh points.
    """
    setup, draws = search.setup, Draws(state.seed, state.clock.nfev)
    box, free = setup.box, setup.continuous()
    source, member, share, reach, scaling, modesty = draws.uniform(Stream.CHOICES, (6,))
    hops, borrows = source < (0.3 if scattered else 0.8), source > 0.9
    at_best |= scattered & (source < 0.1)  # to finish a descent that was cut short
    best = jnp.where(
        at_best, state.best.point, search.view(state, state.clock.max_evals).best.point
    )

    fresh = box.at(draws.uniform(Stream.FRESH, (1, box.dim)))[0]
    if search.fit:  # a parameter's bounds are often far larger than its value
        origin, logs = box.clip(0 * fresh[None])[0], search.plan.space.log_scale
        shrunk = origin + (fresh - origin) * (0.01**modesty).astype(best.dtype)
        fresh = jnp.where((modesty < 0.5) & (True if logs is None else ~logs), shrunk, fresh)
    # A fit trusts its descents to tell when to stop, so they must try other integers too.
    drawn = box.width[0] > 0 if search.fit else free
    chance = jnp.where(drawn, draws.uniform(Stream.MOVING, (box.dim,)), 2)
    moving = chance <= jnp.maximum(box.dim**-share, chance.min())
    reach = jnp.minimum(1, 3 * 0.03**reach).astype(best.dtype)
    hop = jnp.where(moving, best + reach * (fresh - best), best)
    population = search.algorithm.population(state.method)
    member = take(population, (member * len(population)).astype(jnp.int32))
    point = jnp.where(hops, hop, jnp.where(borrows, member, fresh))
    point = box.clip(jnp.where(drawn & ~at_best, point, best)[None])[0]

    # The user's start is refined at its own scale, and so is every other later one.
    opening = (state.clock.nfev == state.clock.searched) & search.plan.method.descends
    if setup.given == 1:  # it may be near the optimum, and yet worse than a random point
        point = jnp.where(opening, box.clip(search.plan.space.encode(state.x0))[0], point)
    own = jnp.where(opening, setup.given > 0, scaling < 0.5)
    scale = jnp.where(free, jnp.where(own, box.own_scale(point), box.width[0]), 0)
    return Start(point, scale, ~(hops | borrows | at_best))
