"""New points from a population, by three operators that share the batch by their success.

They are simulated binary crossover with polynomial mutation (Deb and Agrawal, "Simulated binary
crossover for continuous search space", 1995), and differential evolution (Storn and Price, 1997) in
nearly all variables or in a few. The first and the last suit separable problems.
"""

import enum

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.control import computed_once
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import dot
from jocfpa.numerics.ranking import choose, take
from jocfpa.shapes import Points

Stream = enum.IntEnum("Stream", "CHOICES MATES VARIABLES", start=600)

CROSSOVER, MANY_VARIABLES, FEW_VARIABLES = OPERATORS = range(3)
# Tuned on the problems in `benchmarks.pareto.TUNED`.
LEAST_SHARE, MEMORY = 0.08, 0.9  # of the batch; and of the rates of success, in each generation
SPREAD = 15  # the distribution index of the crossover and of the mutation
RIVALS = 8  # they meet in pairs, and the winners are the candidates for a mate
NEARBY = (0.0, 0.8, 0.2)  # how often each operator takes the nearest candidate
ENDS = 0.1  # the share of the batch whose parents are the best in some objective
RATES = (0.5, 0.95, 0.15)  # the share of the variables that each operator changes


def offspring(
    problem: FlatProblem,
    points: Points,
    places: Array,
    leaders: Array,
    success: Array,
    draws: Draws,
) -> tuple[Points, Array]:
    """Return as many new points, and the operator of each.

    ``places`` are the points' scaled objectives. The first ``leaders`` of them are not dominated.
    """
    (size, dim), box = points.shape, problem.box
    pick, nearby, step, first, second, sure, lead = draws.uniform(Stream.CHOICES, (7, size))
    shares = jnp.cumsum(LEAST_SHARE + (1 - 3 * LEAST_SHARE) * success / success.sum())
    operator = (pick > shares[0]).astype(jnp.int32) + (pick > shares[1]).astype(jnp.int32)
    # The population is in order of rank, so the lesser of two places wins a tournament.
    is_leader = first * size < leaders.astype(jnp.float32)
    parent = jnp.where(is_leader, first, jnp.minimum(first, second))
    # The ends of the front breed more than their share, or it would spread slowly.
    index = lax.iota(jnp.int32, size)
    ends = lax.argmin(jnp.where((index < leaders)[:, None], places, jnp.inf), 0, jnp.int32)
    parent = (parent * size).astype(jnp.int32)
    parent = jnp.where(index < round(ENDS * size), ends[index % len(ends)], parent)
    offsets = draws.below(Stream.MATES, (2, RIVALS, size), size - 1)
    rivals = (parent[None, None] + 1 + offsets) % size
    rivals = jnp.minimum(rivals, rivals[:, ::-1])  # the winner of each pair, twice
    apart = ((take(places, rivals) - take(places, parent)[None, None]) ** 2).sum(axis=-1)
    takes_nearest = nearby < take(jnp.asarray(NEARBY, jnp.float32), operator)
    nearest = jnp.where(takes_nearest[None], lax.argmin(apart, 1, jnp.int32), 0)
    mate, other = take(points, jnp.take_along_axis(rivals, nearest[:, None], axis=1)[:, 0])
    x = take(points, parent)

    uniform = computed_once(lambda: draws.uniform(Stream.VARIABLES, (3 * points.size,)))
    chance, spread, mutation = uniform.reshape(3, size, dim)
    rate = take(jnp.asarray(RATES, jnp.float32), operator)[:, None]
    certain = lax.iota(jnp.int32, dim)[None] == (sure[:, None] * dim).astype(jnp.int32)
    changes = (chance < rate) | certain
    root = computed_once(lambda: jnp.exp(jnp.log(1 - jnp.abs(2 * spread - 1)) / (SPREAD + 1)))
    beta = jnp.where(spread < 0.5, root, 1 / root).astype(x.dtype)
    crossed = (x + mate) / 2 + beta * (mate - x) / 2
    # Where minima repeat at even intervals, a whole difference leads from one of them to another.
    is_whole = (operator == FEW_VARIABLES) & (step * 64 % 1 < 0.5)
    length = jnp.where(is_whole, 1, 0.1 + 0.8 * step).astype(x.dtype)
    moved = x + length[:, None] * (jnp.where((lead < 0.5)[:, None], x, other) - mate)
    child = jnp.where(changes, choose(operator == CROSSOVER, crossed, moved), x)

    mutation_rate = jnp.where(operator == MANY_VARIABLES, 0, jnp.float32(min(1 / dim, 0.3)))
    mutates = mutation < mutation_rate[:, None]
    shift = jnp.where(chance * 64 % 1 < 0.5, 1 - root, root - 1).astype(x.dtype) * box.width[None]
    if problem.grid is not None:  # a small step would be rounded away
        shift += jnp.sign(shift) * jnp.where(problem.grid.whole[None], problem.grid.spacing(x), 0)
    return box.clip(jnp.where(mutates, child + shift, child)), operator


def updated_success(success: Array, operator: Array, survived: Array) -> Array:
    used = (operator[None] == lax.iota(jnp.int32, len(OPERATORS))[:, None]).astype(jnp.float32)
    rates = (dot(used, survived.astype(jnp.float32)) + 0.01) / (used.sum(axis=1) + 1)
    return MEMORY * success + (1 - MEMORY) * rates
