"""What a method or a descent is told of its problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.numerics.box import Box
from jocfpa.numerics.ranking import Score
from jocfpa.problem.grid import Grid


class Setup(NamedTuple):
    """What is known of a problem before any evaluation."""

    box: Box
    grid: Grid | None  # None without integers
    given: int  # how many starting points the user gave
    dtype: Any  # of the values
    sides: int  # how many inequalities there are; an equality makes two
    noisy: bool
    polished: bool  # whether the driver runs a local search with derivatives
    stops: bool  # whether `tol` is on
    opened: Array | bool = False  # whether some bounds are infinite

    def unscored(self, shape: tuple[int, ...] = ()) -> Score:
        """Return the score that ranks last."""
        worst = jnp.full(shape, jnp.inf, self.dtype)
        return Score(worst, worst if self.sides else None)

    def continuous(self) -> Array:
        """Mark the variables that can move by a small step."""
        free = self.box.width[0] > 0
        return free if self.grid is None else free & ~self.grid.whole[0]
