"""The adaptive method: three searches that share the budget on a fixed timetable."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.checks import whole_number
from jocfpa.methods.base import Absorb, Phase, View, settings_pytree
from jocfpa.methods.cloud import WIDE, Cloud, CloudSearch
from jocfpa.methods.field import Field, FieldSearch
from jocfpa.operators.box import Box
from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import Score, better, choose

FIELD, SCOUT, SWARM = range(3)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class AdaptiveOCFPA:
    """The method for real problems: rotated, badly conditioned or constrained ones.

    It joins covariance-adapted sampling (after CMA-ES) with pollination that learns its step
    sizes (after L-SHADE). Each restarts when it has run dry. There is nothing to tune.

    >>> method = AdaptiveOCFPA()  # the same as method="adaptive"

    Attributes:
        pop_size: The number of flowers pollinated at once, and the size of the first batch.
    """

    pop_size: int = 20

    def __post_init__(self) -> None:
        whole_number("pop_size", self.pop_size, 4)


class Garden(NamedTuple):
    """The state of the adaptive method."""

    field: Field
    scout: Cloud  # few samples: fast on smooth problems, and cheap to restart
    swarm: Cloud  # many samples: sees the trend beneath a rugged surface


class Timetable(NamedTuple):
    """A season, in evaluations: the scout, the swarm, the field, and the scout again."""

    length: Array
    now: Array
    swarm_start: Array
    field_start: Array
    field_end: Array


def largest_batch(settings: AdaptiveOCFPA, dim: int) -> int:
    return max(settings.pop_size, swarm_size(dim))


def swarm_size(dim: int) -> int:
    return min(6 * dim + 10, 400)


class AdaptiveAlgorithm:
    # A larger budget is cut into seasons, so that a run stopped early has tried every search.
    SEASON_PER_VARIABLE = 20_000
    # Shares of what the scout's first turn leaves. Its second turn gets the rest.
    SWARM_SHARE = 0.38
    FIELD_SHARE = 0.38

    def __init__(self, settings: AdaptiveOCFPA, box: Box) -> None:
        self.dim = box.dim
        self.field = FieldSearch(settings.pop_size, box)
        self.scout = CloudSearch(4 + int(3 * math.log(box.dim)), box, narrowest=0.3)
        self.swarm = CloudSearch(swarm_size(box.dim), box, narrowest=0.05)
        self.phases = [
            Phase(settings.pop_size, self.pollinate),
            Phase(self.scout.samples, self.explore),
            Phase(self.swarm.samples, self.sweep),
        ]

    def start(self, points: Array, like: Score, draws: Draws) -> Garden:
        cloud = self.swarm.around(points[-1], jnp.float32(WIDE), like)
        return Garden(self.field.start(points, like), cloud, cloud)

    def population(self, state: Garden) -> Array:
        return state.field.flowers.point[: self.field.batch]

    def first_turn(self, length: Array) -> Array:
        """Give the scout what it takes to learn a covariance, but at most half of a long season."""
        needed = 100.0 * self.dim * max(self.dim, 10)
        return jnp.minimum(length, jnp.clip(length / 2, 1000.0 * self.dim, needed))

    def timetable(self, view: View) -> Timetable:
        longest = min(self.SEASON_PER_VARIABLE * self.dim, 2**30)
        seasons = (view.budget - 1) // longest + 1
        length = (view.budget - 1) // seasons + 1
        now, span = (view.clock.searched % length).astype(jnp.float32), length.astype(jnp.float32)
        swarm_start = self.first_turn(span)
        field_start = swarm_start + self.SWARM_SHARE * (span - swarm_start)
        field_end = field_start + self.FIELD_SHARE * (span - swarm_start)
        return Timetable(length, now, swarm_start, field_start, field_end)

    def next_phase(self, view: View) -> Array:
        _, now, swarm_start, field_start, field_end = self.timetable(view)
        phase = jnp.where(now + self.swarm.samples <= field_start, SWARM, FIELD)
        phase = jnp.where((now < swarm_start) | (now + self.field.batch > field_end), SCOUT, phase)
        return jnp.where(view.clock.nit == 0, FIELD, phase).astype(jnp.int32)

    def pollinate(self, state: Garden, view: View) -> tuple[Array, Absorb]:
        times, clock = self.timetable(view), view.clock
        new_season = (clock.last_phase != FIELD) & (clock.searched >= times.length)
        field = self.field.cleared(state.field, new_season)
        allotted = times.field_end - times.field_start
        points, absorb = self.field.propose(field, view, allotted, times.field_end - times.now)
        return points, lambda batch, _: state._replace(field=absorb(batch))

    def explore(self, state: Garden, view: View) -> tuple[Array, Absorb]:
        """Step the scout, which begins each turn by taking over from whoever holds the best."""
        best = view.best
        size = jnp.where(view.clock.nit == 1, WIDE, 0.01)
        leader = self.scout.around(best.point, size, best.score)
        for cloud in (state.swarm, state.scout):
            holds_best = ~better(best.score, cloud.record) & (view.clock.nit > 1)
            leader = choose(holds_best, cloud, leader)
        scout = choose(view.clock.last_phase == SCOUT, state.scout, leader)
        points, absorb = self.scout.propose(scout, view)
        return points, lambda batch, _: state._replace(scout=absorb(batch))

    def sweep(self, state: Garden, view: View) -> tuple[Array, Absorb]:
        points, absorb = self.swarm.propose(state.swarm, view)
        return points, lambda batch, _: state._replace(swarm=absorb(batch))
