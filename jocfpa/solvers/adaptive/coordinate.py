"""A search along one variable at a time, for separable problems and unordered choices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.box import matched
from jocfpa.numerics.ranking import Batch, Scored, the_better

NEAREST = 0.01  # the shortest move, as a share of the width
GOLDEN = 2654435769  # 2³² / φ: its multiples fill the unit interval evenly, however many there are
INTERACTION, ROUNDINGS = 1e-6, 100  # that a sum may show: a share of its changes, and in its value
CROSSED = 4  # points that test for additivity
LISTED = 64  # an integer with at most this many values has them tried in turn


class CoordinateState(NamedTuple):
    centre: Scored
    turn: Array  # batches so far, over all episodes, so that none repeats another's moves
    end: Array


class CoordinateSearch:
    def __init__(self, problem: FlatProblem, batch: int) -> None:
        self.box, self.grid, self.batch = problem.box, problem.grid, batch

    def start(self, centre: Scored, turn: Array, moves: Array) -> CoordinateState:
        """Begin to try about so many moves in each variable."""
        batches = (moves + self.batch - 1) // self.batch * self.box.dim
        return CoordinateState(centre, turn, end=turn + batches)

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
        return jnp.where(lax.iota(jnp.int32, box.dim)[None] == state.turn % box.dim, moved, x)

    def tell(self, state: CoordinateState, leader: Scored) -> tuple[CoordinateState, Array]:
        """Take the best of a batch. Also tell whether the search is over."""
        centre = the_better(leader, state.centre)
        return CoordinateState(centre, state.turn + 1, state.end), state.turn + 1 >= state.end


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
