"""A search along one variable at a time, for separable problems and unordered choices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.grid import Grid
from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.box import matched
from jocfpa.numerics.draws import pcg
from jocfpa.numerics.ranking import Batch, Scored, better, the_better

NEAREST = 0.01  # the shortest move, as a share of the width
GOLDEN = 2654435769  # 2³² / φ: its multiples fill the unit interval evenly, however many there are
INTERACTION, ROUNDINGS = 1e-6, 100  # that a sum may show: a share of its changes, and in its value
CROSSED = 4  # points that test for additivity
LISTED = 64  # an integer with at most this many values has them tried in turn


class CoordinateState(NamedTuple):
    centre: Scored
    turn: Array  # batches so far, over all episodes, so that none repeats another's moves
    end: Array
    sweep: Array | None  # with integers: the batches in which every variable gets its moves


class CoordinateSearch:
    def __init__(self, problem: FlatProblem, batch: int) -> None:
        self.box, self.grid, self.batch = problem.box, problem.grid, batch
        self.exchanges = problem.constraint_count > 0

    def start(self, centre: Scored, turn: Array, moves: Array) -> CoordinateState:
        """Begin to try about so many moves in each variable."""
        batches = (moves + self.batch - 1) // self.batch * self.box.dim
        return CoordinateState(centre, turn, turn + batches, None if self.grid is None else batches)

    def ask(self, state: CoordinateState) -> Array:
        """Move one variable by distances that are spread evenly over the orders of magnitude."""
        x = state.centre.point[None]
        box = matched(self.box, x)
        serial = (state.turn // box.dim * self.batch + lax.iota(jnp.int32, self.batch))[:, None]
        signed = (serial.astype(jnp.uint32) * jnp.uint32(GOLDEN)).astype(x.dtype) * 2.0**-31 - 1
        move = jnp.sign(signed) * NEAREST ** jnp.abs(signed) * box.width
        moved = box.mirror(x + move)
        if self.grid is not None:
            far = box.mirror(x + move + jnp.sign(signed) * self.grid.spacing(x[0])[None])
            listed = box.lower + 0.5 + serial.astype(x.dtype) % jnp.maximum(box.width, 1)
            few = (box.width <= LISTED) & ~jnp.atleast_2d(self.grid.space.is_nonlinear())
            moved = box.clip(jnp.where(self.grid.whole[None], jnp.where(few, listed, far), moved))
        moves = lax.iota(jnp.int32, box.dim)[None] == state.turn % box.dim
        points = jnp.where(moves, moved, x)
        if self.grid is None or not self.exchanges:
            return points
        return box.clip(exchanged(self.grid, x, points, moves, serial))

    def tell(self, state: CoordinateState, leader: Scored) -> tuple[CoordinateState, Array]:
        """Take the best of a batch. Also tell whether the search is over.

        It goes on for a whole sweep after each gain in an integer.
        """
        end, turn = state.end, state.turn + 1
        if self.grid is not None and state.sweep is not None:
            is_whole = self.grid.whole[state.turn % self.box.dim]
            gains = is_whole & better(leader.score, state.centre.score)
            end = jnp.where(gains, turn + state.sweep, end)
        centre = the_better(leader, state.centre)
        return state._replace(centre=centre, turn=turn, end=end), turn >= end


def exchanged(grid: Grid, x: Array, points: Array, moves: Array, serial: Array) -> Array:
    """Where an integer moves to another's value, give that one its old value, every other time.

    An exchange keeps the constraints that a single move breaks: a sum, or that all must differ.
    """
    before, after = grid.space.decode(x), grid.space.decode(points)
    old, new, width = (
        jnp.where(moves, values, 0).sum(axis=1, keepdims=True)
        for values in (before, after, grid.space.box().width[None])
    )
    holders = grid.whole[None] & ~moves & (before == new) & (moves & grid.whole[None]).any()
    holders &= serial.astype(width.dtype) // width % 2 == 0  # once all values have been tried
    column = lax.iota(jnp.uint32, x.shape[1])[None]
    lots = jnp.where(holders, pcg(pcg(serial.astype(jnp.uint32)) + column), 0)
    is_drawn = holders & (lots == lots.max(axis=1, keepdims=True))
    return jnp.where(is_drawn, grid.space.encode(jnp.broadcast_to(old, points.shape)), points)


def crossed(points: Array) -> Array:
    """Make the last two points exchange every other variable of the two before them."""
    odd = lax.iota(jnp.int32, points.shape[1])[None] % 2 == 1
    return points.at[-2:].set(jnp.where(odd, points[-4:-2], points[-4:-2][::-1]))


def is_additive(batch: Batch) -> Array:
    """Tell from ``crossed`` points whether the objective looks like a sum over its variables."""
    a, b, c, d = (batch.score.value[i] for i in range(-4, 0))
    rounding = ROUNDINGS * jnp.finfo(batch.point.dtype).eps * jnp.abs(a)
    changes = jnp.abs(jnp.stack([a - c, a - d]))
    telling = changes.min() >= INTERACTION * changes.max()  # or one term may dwarf all the others
    return telling & (jnp.abs((a - c) + (b - d)) <= INTERACTION * changes.sum() + rounding)
