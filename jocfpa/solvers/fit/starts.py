"""Where a fit begins its next descent. The shares were tuned on NIST's sets."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jocfpa.loop.state import State
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import take
from jocfpa.shapes import Count, Flag, Mask, Vector
from jocfpa.solvers.search import Search

Stream = enum.IntEnum("Stream", "START", start=310)

HOPS = 0.3  # the share of starts that move some variables of the best point
RETURNS = 0.1  # the share that go on from the best point, while no descent has settled there
LEAPS = 0.7  # the share that leap, where a region in which the model fails has halted a descent
SHORTEST_HOP = 0.09  # of the way to a fresh point; a third of the hops go all the way
MODEST = 0.1  # half of the fresh points are drawn toward 0, by a factor from this up to 1


class Start(NamedTuple):
    point: Vector
    scale: Vector  # the unit of each variable's steps, and 0 where it may not move
    independent: Flag  # whether it owes nothing to the points found so far
    returns: Flag  # whether it is the best point


class Prospects(NamedTuple):
    """What the descents so far suggest for the next."""

    unread: Flag  # the best point's slopes are still to be taken
    unsettled: Flag  # no descent has come to rest there
    contested: Flag  # descents have ended at different levels
    idle: Mask  # the variables that have no effect at the best point, and may have one elsewhere
    leap: tuple[Vector, Vector, Flag] | None  # from where, to which wall, and whether it may pay


def next_start(search: Search, state: State, count: Count, prospects: Prospects) -> Start:
    """Pick one of the user's points, the best point, a leap, a hop, or a fresh point."""
    setup, space, best = search.setup, search.plan.space, state.best.point
    box, dim = setup.box, setup.box.dim
    draws = Draws(state.seed, count).uniform(Stream.START, (2 * dim + 6,)).astype(best.dtype)
    source, share, reach, scaling, modesty, daring = (draws[2 * dim + i] for i in range(6))

    # A parameter's bounds are often far larger than its value.
    point, origin = box.at(draws[None, :dim])[0], box.clip(jnp.zeros_like(box.lower))[0]
    modest = (modesty < 0.5) & (True if space.log_scale is None else ~space.log_scale)
    point = jnp.where(modest, origin + (point - origin) * MODEST ** (2 * modesty), point)

    # In a hop, from one variable to all of them move. Integers do too, or none would be tried.
    hops = (source < HOPS) & prospects.contested
    chance = jnp.where(box.width[0] > 0, draws[dim : 2 * dim], 2)
    chance = jnp.where(prospects.idle, 0, chance)
    moving = chance <= jnp.maximum(dim**-share, chance.min())
    hop = best + jnp.minimum(1, 3 * (SHORTEST_HOP / 3) ** reach) * (point - best)
    point = jnp.where(hops, jnp.where(moving, hop, best), point)

    if prospects.leap is not None:
        halt, wall, may_pay = prospects.leap
        leaps = may_pay & (daring < LEAPS)
        leap = wall + jnp.maximum(2 * reach - 1, 0) * (halt - wall)  # half go all the way
        point, hops = jnp.where(leaps, leap, point), hops | leaps

    returns = prospects.unread | (prospects.unsettled & (source > 1 - RETURNS))
    own_scale = scaling < 0.5
    if setup.given:
        turn = count - glances(setup.given)
        returns = (returns & (turn >= 0)) | ((turn == -1) & (setup.given > 1))
        users = turn < setup.given
        x0 = take(space.encode(state.x0), jnp.where(turn < 0, count, turn).clip(0, setup.given - 1))
        point, hops, own_scale = jnp.where(users, x0, point), hops & ~users, own_scale | users
    point = box.clip(jnp.where(returns, best, point)[None])[0]
    scale = jnp.where(own_scale, box.own_scale(point), box.width[0])
    return Start(point, jnp.where(setup.continuous(), scale, 0), ~(hops | returns), returns)


def glances(given: int) -> int:
    """Count the starts before the user's points get a descent each.

    Several points are first evaluated in turn, and the best refined, in case the budget is short.
    """
    return given + 1 if given > 1 else 0
