"""The adaptive method: four searches take turns, and share the budget by what they achieve.

A turn, or episode, runs until its search has no more to give. Nothing here reads the budget, so a
longer run begins with the shorter one.
"""

import dataclasses
import enum
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, whole_number
from jocfpa.methods.adaptive.axes import Axes, AxesState, crossed, is_additive
from jocfpa.methods.adaptive.cma import CMA, CMAState
from jocfpa.methods.adaptive.local import Local, LocalState
from jocfpa.methods.adaptive.noisy import Noisy
from jocfpa.methods.adaptive.schedule import (
    AXES,
    EVOLVE,
    KINDS,
    LARGE,
    LOCAL,
    OPENING,
    SMALL,
    Ledger,
)
from jocfpa.methods.adaptive.shade import SHADE, SHADEState
from jocfpa.methods.base import Algorithm, Batch, Method, Phase, View, check_batch, settings_pytree
from jocfpa.operators.agreement import no_agreement
from jocfpa.operators.control import instead, when
from jocfpa.operators.linear import dot, nonzero
from jocfpa.operators.ranking import (
    Scored,
    best_of,
    better,
    choose,
    feasible_value,
    ranks,
    take,
    the_better,
)
from jocfpa.operators.setup import Setup

Stream = enum.IntEnum("Stream", "CENTRE CHOICES", start=400)

FIRST_PIECES, GROWTH = 2, 4  # the large CMA-ES's first population, in batches, and its growth


@settings_pytree
@dataclasses.dataclass(frozen=True)
class AdaptiveOCFPA(Method):
    """The method for real problems: rotated, badly conditioned, constrained or noisy ones.

    It shares the budget among a quasi-Newton search, a search along the axes, CMA-ES and L-SHADE.
    There is nothing to tune. ``AdaptiveOCFPA()`` is the same as ``method="adaptive"``.

    >>> from jocfpa import AskTell
    >>> AskTell([0, 0], [1, 1], key=0, method=AdaptiveOCFPA(min_batch=96)).ask().shape
    (96, 2)

    Attributes:
        pop_size: The most points that ``x0`` may hold, and the size of ``Result.population``.
            No batch is larger, unless ``min_batch`` is.
        min_batch: Every batch has at least this many points: one for each of your workers, say.
    """

    pop_size: int = 20
    min_batch: int | None = None

    def __post_init__(self) -> None:
        whole_number("pop_size", self.pop_size, 4)
        if self.min_batch is not None:
            whole_number("min_batch", self.min_batch, 1)

    @property
    def descends(self) -> bool:
        return True

    @property
    def least_budget(self) -> int:
        return max(self.pop_size, self.min_batch or 0)

    def check(self, dim: int, checks: Checks) -> None:
        rows = max(self.least_budget, 200)  # L-SHADE's population
        check_batch(rows, dim, "Lower `pop_size` or `min_batch`, or use fewer variables.")

    def batch(self, dim: int, given: int) -> int:
        """Suit both a small CMA-ES population, and D + 1 differences in few batches."""
        pieces = math.ceil((dim + 1) / 20)
        size = max(math.ceil((dim + 1) / pieces), 4 + int(2.5 * math.log(dim)), 6)
        size = self.pop_size if given > size else min(size, self.pop_size)
        return max(size, self.min_batch or 0)

    def bind(self, setup: Setup) -> Algorithm:
        kind = Noisy if setup.noisy else Adaptive
        return kind(setup, self.batch(setup.box.dim, setup.given), self.pop_size)


class Episode(NamedTuple):
    kind: Array
    credit: Array  # the kind that pays: a local search that finishes another's work is its part
    independent: Array  # whether it began away from the best point
    began: Array  # the batches of the run before it
    record: Scored  # its best point
    to_beat: Scored  # the run's best point when it began


class AdaptiveState(NamedTuple):
    points: Array  # (batch, D): the latest batch
    episode: Episode
    ledger: Ledger
    local: LocalState | None
    axes: AxesState
    cma: CMAState
    shade: SHADEState


class Adaptive(Algorithm):
    def __init__(self, setup: Setup, batch: int, pop_size: int) -> None:
        self.setup, self.box, self.batch, self.pop_size = setup, setup.box, batch, pop_size
        self.phases = [Phase(batch)]
        self.axes, self.cma, self.shade = Axes(setup, batch), CMA(setup, batch), SHADE(setup, batch)
        superfluous = setup.polished and not (setup.sides and setup.grid is not None)
        self.local = None if superfluous else Local(setup, batch)
        self.barred = (KINDS == LOCAL) & superfluous
        whole = jnp.zeros(1, bool) if setup.grid is None else setup.grid.whole
        self.discrete = whole.any() if setup.sides else 2 * whole.sum() > whole.size
        self.tests_additivity = setup.given + 4 <= batch

    def init(self, points: Array) -> AdaptiveState:
        setup, no, zero = self.setup, jnp.zeros((), bool), jnp.int32(0)
        points, opening = points[: self.batch], jnp.int32(OPENING)
        origin = jnp.zeros_like(points[0])
        nothing = Scored(origin, setup.unscored())
        agreement = no_agreement(nothing.score.value) if setup.stops else None
        return AdaptiveState(
            points=crossed(points) if self.tests_additivity else points,
            episode=Episode(opening, jnp.int32(LOCAL), ~no, zero, nothing, nothing),
            ledger=Ledger(
                jnp.zeros(len(KINDS), jnp.float32), opening, no, zero + FIRST_PIECES, agreement
            ),
            local=self.local.start(origin, origin) if self.local else None,
            axes=AxesState(nothing, zero, zero),
            cma=self.cma.blank(),
            shade=self.shade.blank(),
        )

    def population(self, state: AdaptiveState) -> Array:
        return jnp.resize(state.points, (self.pop_size, self.box.dim))

    def converged(self, state: AdaptiveState, view: View) -> Array:
        """Want three independent episodes to agree, and up to six if as many have disagreed."""
        assert state.ledger.agreement is not None
        _, hits, misses = state.ledger.agreement
        varied = state.ledger.pieces > FIRST_PIECES  # a large population has had its turn
        return varied & (hits >= jnp.clip(misses, 3, 6))

    def ask(self, state: AdaptiveState, view: View, phase: int) -> tuple[Array, AdaptiveState]:
        kind, points, local = state.episode.kind, state.points, state.local
        if self.local is not None and local is not None:
            probing = partial(self.local.ask, local)
            points, taken = instead(kind == LOCAL, probing, (points, local.taken))
            local = local._replace(taken=taken)
        points = instead(kind == AXES, partial(self.axes.ask, state.axes), points)
        points = instead(_is_cma(kind), partial(self.cma.ask, state.cma, view), points)
        breeding = partial(self.shade.ask, state.shade, view)
        points, tried = instead(kind == EVOLVE, breeding, (points, state.shade.tried))
        shade = state.shade._replace(tried=tried)
        return points, state._replace(points=points, local=local, shade=shade)

    def tell(self, state: AdaptiveState, view: View, phase: int, batch: Batch) -> AdaptiveState:
        points, episode, ledger, local, axes, cma, shade = state
        kind, leader = episode.kind, best_of(batch.scored)
        record = the_better(leader, episode.record)
        view = view._replace(best=the_better(leader, view.best))
        over, best = kind == OPENING, feasible_value(view.best.score)
        if (search := self.local) is not None and local is not None:
            local, over = when(
                kind == LOCAL, lambda c: search.tell(c[0], batch, best), (local, over)
            )
        axes, swept = self.axes.tell(axes, leader)
        axes, over = choose(kind == AXES, (axes, swept), (state.axes, over))
        cma, over = when(_is_cma(kind), lambda c: self.cma.tell(c[0], view, batch), (cma, over))
        shade, over = when(
            kind == EVOLVE, lambda c: self.shade.tell(c[0], view, batch), (shade, over)
        )
        episode = episode._replace(record=record)
        state = AdaptiveState(points, episode, ledger, local, axes, cma, shade)
        return when(over, lambda state: self.next_episode(state, view, batch), state)

    def next_episode(self, state: AdaptiveState, view: View, batch: Batch) -> AdaptiveState:
        """Settle the account of the episode that has ended, and start the kind that is due."""
        last, best, now = state.episode, view.best, view.clock.nit.astype(jnp.int32) + 1
        opening = last.kind == OPENING
        improved = better(last.record.score, last.to_beat.score)
        # A population ends near an optimum, and under constraints often just outside them.
        promising = improved | (last.kind >= SMALL) if self.setup.sides else improved
        finish = (promising | opening) & (last.kind != LOCAL) & (self.local is not None)
        ledger = self.settled(state, view, batch, now, finish)

        kind = jnp.where(finish, LOCAL, ledger.next_kind(self.discrete, self.barred))

        # Each CMA-ES begins at the best point for its first turn. Later, the small one does so
        # now and then, at any width.
        at_best, own_scale, narrowness = view.draws.uniform(Stream.CHOICES, (3,))
        first_turn, small = take(ledger.spent == 0, kind), kind == SMALL
        stays = (kind == AXES) | (_is_cma(kind) & first_turn) | (small & (at_best < 0.3))
        anywhere = self.box.at(view.draws.uniform(Stream.CENTRE, (1, self.box.dim)))[0]
        ended = last.record.point
        if self.setup.sides:
            ended = jnp.where(_is_cma(last.kind) & ~improved, batch.point[0], ended)
        ended = jnp.where(opening, self.first_start(batch), ended)
        point = jnp.where(finish, ended, jnp.where(stays, best.point, anywhere))
        # The user's start is refined at its own scale, and so now and then is any other.
        warm = jnp.where(opening, self.setup.given > 0, own_scale < 0.3) & (
            finish | (stays & small)
        )
        scale = jnp.where(warm, self.box.own_scale(point), self.box.width[0])
        if self.setup.sides and self.setup.grid is not None:
            # A new best point is refined with its own integers, which SQP would otherwise move.
            keeps = finish & improved & ~opening & (feasible_value(best.score) < jnp.inf)
            scale = jnp.where(keeps & self.setup.grid.whole[0], 0, scale)

        width = jnp.where(small & ~first_turn, 0.03**narrowness, 1)
        width = jnp.where(stays, 0.1 * width, 0.2 * width)  # as a share of the scale
        deviations = width.astype(point.dtype) * nonzero(scale) / nonzero(self.box.width[0])
        pieces = jnp.where(kind == LARGE, jnp.minimum(ledger.pieces, self.cma.most), 1)
        least = jnp.where(self.discrete, np.float32(300), 3000)  # evaluations per variable
        allotted = jnp.minimum(jnp.maximum(ledger.spent[EVOLVE] / 2, least), 2.0**30 / self.box.dim)
        moves = jnp.where(ledger.additive, 100, 20)
        credit = jnp.where(finish, last.credit, kind)
        independent = jnp.where(finish, last.independent, ~stays | (kind == LARGE))
        nothing = Scored(point, self.setup.unscored())
        return AdaptiveState(
            points=state.points,
            episode=Episode(
                kind, credit, independent, now, choose(finish, last.record, nothing), best
            ),
            ledger=ledger,
            local=self.local.start(point, scale) if self.local else None,
            axes=self.axes.start(best, state.axes.turn, moves.astype(jnp.int32)),
            cma=self.cma.start(point, deviations, pieces),
            shade=self.shade.start(state.shade, allotted * self.box.dim),
        )

    def first_start(self, batch: Batch) -> Array:
        """The user's best point, or else the mean of the better random ones.

        Either is likely to be nearer the optimum than the point with the best value.
        """
        if given := self.setup.given:
            return best_of(jax.tree.map(lambda leaf: leaf[:given], batch.scored)).point
        leading = (ranks(batch.score) < (self.batch + 1) // 2).astype(batch.point.dtype)
        return self.box.clip(dot(leading / leading.sum(), batch.point)[None])[0]

    def settled(
        self, state: AdaptiveState, view: View, batch: Batch, now: Array, goes_on: Array
    ) -> Ledger:
        last, (spent, holder, additive, pieces, agreement) = state.episode, state.ledger
        cost = (now - last.began).astype(jnp.float32) * (self.batch / self.box.dim)
        spent += jnp.where((last.credit == KINDS) & (last.kind != OPENING), cost, 0)
        found, before = last.record.score, last.to_beat.score
        rounding = 1e3 * jnp.finfo(found.value.dtype).eps * jnp.abs(found.value)
        clearly = better(found._replace(value=found.value + rounding), before)
        holder = jnp.where(clearly, last.credit, holder)
        if self.tests_additivity:
            additive = jnp.where(last.kind == OPENING, is_additive(batch), additive)
        pieces = jnp.where(last.kind == LARGE, jnp.minimum(GROWTH * pieces, 2**20), pieces)
        if agreement is not None and view.margin is not None:
            values = feasible_value(found), feasible_value(view.best.score)
            counts = last.independent & (last.kind != OPENING)
            agreement = choose(goes_on, agreement, agreement.after(*values, view.margin, counts))
        return Ledger(spent, holder, additive, pieces, agreement)


def _is_cma(kind: Array) -> Array:
    return (kind == SMALL) | (kind == LARGE)
