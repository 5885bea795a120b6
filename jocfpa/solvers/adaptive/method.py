"""The adaptive method: several searches take turns, and share the budget by what they achieve.

A turn, or episode, runs until its search ends or pauses, and ``schedule.py`` has the rules for the
next. Nothing here reads the budget, so a longer run begins with the shorter one.
"""

import enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.control import cond_update, cond_value
from jocfpa.numerics.linear import DENSE_LIMIT, dot, nonzero
from jocfpa.numerics.ranking import (
    Batch,
    Scored,
    best_of,
    choose,
    feasible_value,
    ranks,
    the_better,
)
from jocfpa.shapes import Count, Flag, Points, Scalar, Vector
from jocfpa.solvers.adaptive import ruggedness, schedule
from jocfpa.solvers.adaptive.cma.search import CMA, CMAState
from jocfpa.solvers.adaptive.coordinate import (
    CROSSED,
    CoordinateSearch,
    CoordinateState,
    crossed,
    is_additive,
)
from jocfpa.solvers.adaptive.population import PopulationSearch, PopulationState
from jocfpa.solvers.adaptive.schedule import (
    COORDINATE,
    FIRST_BATCHES,
    HOP,
    KINDS,
    LARGE,
    LOCAL,
    OPENING,
    POPULATION,
    SMALL,
    Accounts,
    Episode,
    is_cma,
)
from jocfpa.solvers.local_search import Local, LocalState
from jocfpa.solvers.method import Algorithm, Phase, View
from jocfpa.solvers.multistart import basin_hop, toward_zero
from jocfpa.solvers.tolerance import Agreement

Stream = enum.IntEnum("Stream", "CENTRE CHOICES HOP", start=400)

# Tuned with the schedule.
OWN_SCALE = 0.3  # the share of refinements whose steps are scaled to the point, and not to the box
AXIS_MOVES, SEPARABLE_AXIS_MOVES = 20, 100  # for each variable, in an episode
AGREEING, MOST_AGREEING = 3, 6  # episodes that `tol` wants at the best value
MOST_EXCESS = 1e16  # see `Tolerance`; false stops were seen only above it, in a wide curved valley


class AdaptiveState(NamedTuple):
    points: Points  # the latest batch
    episode: Episode
    accounts: Accounts
    local: LocalState | None
    coordinate: CoordinateState
    cma: CMAState
    population: PopulationState


class Turn(NamedTuple):
    """The episode that is about to begin."""

    kind: Count
    credit: Count
    refines: Flag  # whether it finishes the work of the last
    last: Episode
    best: Scored


class Origin(NamedTuple):
    point: Vector
    scale: Vector  # the unit of each variable's steps
    step: Scalar  # CMA-ES's first, in those units
    at_best: Flag


class Adaptive(Algorithm):
    def __init__(
        self, problem: FlatProblem, batch: int, pop_size: int, width: int, polished: bool
    ) -> None:
        """``width`` is how many points of a batch are evaluated together.

        If the run is ``polished``, the polish takes the place of the local search.
        """
        self.problem, self.box, self.batch, self.pop_size = problem, problem.box, batch, pop_size
        self.phases = [Phase(batch)]
        self.coordinate, self.cma = CoordinateSearch(problem, batch), CMA(problem, batch)
        self.pollination = PopulationSearch(problem, batch)
        superfluous = polished and not (problem.constraint_count and problem.grid is not None)
        self.local = None if superfluous else Local(problem, batch, width)
        self.barred = np.isin(KINDS, (LOCAL, HOP)) & superfluous
        whole = jnp.zeros(1, bool) if problem.grid is None else problem.grid.whole
        self.discrete = whole.any() if problem.constraint_count else 2 * whole.sum() > whole.size
        self.tests_additivity = problem.given + CROSSED <= batch
        self.line = slice(problem.given, batch - CROSSED)  # of the opening batch
        self.tests_ruggedness = (
            self.box.dim > DENSE_LIMIT and not problem.constraint_count and problem.grid is None
        )
        self.tests_ruggedness &= self.line.stop - self.line.start >= ruggedness.LEAST_POINTS

    def init(self, points: Points) -> AdaptiveState:
        problem, no, zero = self.problem, jnp.zeros((), bool), jnp.int32(0)
        points, opening = points[: self.batch], jnp.int32(OPENING)
        origin = jnp.zeros_like(points[0])
        nothing = Scored(origin, problem.unscored())
        if self.tests_ruggedness:
            start = points[0] if problem.given else points.mean(axis=0)
            line = ruggedness.line(start, points[-1], len(points[self.line]), problem)
            points = points.at[self.line].set(line)
        spent, rugged = jnp.zeros(len(KINDS), jnp.float32), no if self.tests_ruggedness else None
        return AdaptiveState(
            points=crossed(points) if self.tests_additivity else points,
            episode=Episode(
                kind=opening,
                credit=jnp.int32(LOCAL),
                began=zero,
                record=nothing,
                to_beat=nothing,
            ),
            accounts=Accounts(
                spent=spent,
                gain=spent,
                paused_at=jnp.full(len(KINDS), jnp.nan, problem.dtype),
                additive=no,
                batches=zero + FIRST_BATCHES,
                agreement=None,
                rugged=rugged,
                flat=no if self.local and self.local.singly else None,
            ),
            local=self.local.start(origin, origin) if self.local else None,
            coordinate=self.coordinate.start(nothing, zero, zero),
            cma=self.cma.blank(),
            population=self.pollination.init(),
        )

    def with_tol(self, state: AdaptiveState) -> AdaptiveState:
        nothing, zero = state.episode.record, jnp.int32(0)
        first_values = jnp.full(len(KINDS), jnp.inf, self.problem.dtype)
        agreement = Agreement(nothing, zero, zero, first_values)
        return state._replace(accounts=state.accounts._replace(agreement=agreement))

    def population(self, state: AdaptiveState) -> Points:
        return jnp.resize(state.points, (self.pop_size, self.box.dim))

    def converged(self, state: AdaptiveState, view: View) -> Flag:
        """Want some independent episodes to agree, and more if as many have disagreed."""
        agreement = state.accounts.agreement
        assert agreement is not None and view.tolerance is not None
        varied = state.accounts.batches > FIRST_BATCHES  # a large population has had its turn
        still_holds = view.tolerance.is_as_good(agreement.best, view.best)
        needed = jnp.clip(agreement.misses, AGREEING, MOST_AGREEING)
        resolves_box = view.tolerance.excess < MOST_EXCESS
        return varied & still_holds & resolves_box & (agreement.hits >= needed)

    def ask(self, state: AdaptiveState, view: View, phase: int) -> tuple[Points, AdaptiveState]:
        kind, points, local = state.episode.kind, state.points, state.local
        if self.local is not None and local is not None:
            differences = partial(self.local.ask, local)
            points, taken = cond_value(kind == LOCAL, differences, (points, local.taken))
            local = local._replace(taken=taken)
        axis_moves = partial(self.coordinate.ask, state.coordinate)
        points = cond_value(kind == COORDINATE, axis_moves, points)
        points = cond_value(is_cma(kind), partial(self.cma.ask, state.cma, view), points)
        moves = partial(self.pollination.ask, state.population, view)
        points, tried = cond_value(kind == POPULATION, moves, (points, state.population.tried))
        population = state.population._replace(tried=tried)
        return points, state._replace(points=points, local=local, population=population)

    def rows_needed(self, state: AdaptiveState, batch: Batch) -> Array | int:
        if self.local is None or state.local is None:
            return self.batch
        differences = self.local.rows_needed(state.local, batch)
        return jnp.where(state.episode.kind == LOCAL, differences, self.batch)

    def tell(self, state: AdaptiveState, view: View, phase: int, batch: Batch) -> AdaptiveState:
        points, episode, accounts, local, coordinate, cma, population = state
        kind, leader = episode.kind, best_of(batch.scored)
        record = the_better(leader, episode.record)
        view = view._replace(best=the_better(leader, view.best))
        over, best = kind == OPENING, feasible_value(view.best.score)
        if (search := self.local) is not None and local is not None:
            patient = schedule.is_patient(accounts)
            local, over = cond_update(
                kind == LOCAL, lambda c: search.tell(c[0], batch, best, patient), (local, over)
            )
        coordinate, swept = self.coordinate.tell(coordinate, leader)
        coordinate, over = choose(kind == COORDINATE, (coordinate, swept), (state.coordinate, over))
        cma, over = cond_update(
            is_cma(kind), lambda c: self.cma.tell(c[0], view, batch), (cma, over)
        )
        population, over = cond_update(
            kind == POPULATION,
            lambda c: self.pollination.tell(c[0], view, batch),
            (population, over),
        )
        if accounts.agreement is not None:
            agreement = accounts.agreement.told(episode.payer, leader.score.value)
            accounts = accounts._replace(agreement=agreement)
        cost = self.cost(episode, view)
        if self.tests_ruggedness:
            over |= schedule.is_overdue(accounts, kind, cost)
        # CMA-ES draws a generation's samples again for its update, so it pauses only between two.
        # Its next one is shorter, like its first, to end in step with the other runs of a batch.
        batches = jnp.where(
            self.hastens_large(accounts), jnp.where(is_cma(kind), cma.batches, 1), 0
        )
        generation = batches.astype(jnp.float32) * self.batch
        pauses = schedule.must_pause(accounts, kind, cost, generation / self.box.dim)
        pauses &= (cma.told == 0) & ~over
        episode = episode._replace(record=record)
        state = AdaptiveState(points, episode, accounts, local, coordinate, cma, population)
        return cond_update(
            over | pauses, lambda state: self.next_episode(state, view, batch, pauses), state
        )

    def hastens_large(self, accounts: Accounts) -> Flag:
        return schedule.hastens_large(accounts, self.discrete, self.problem.constraint_count > 0)

    def next_episode(
        self, state: AdaptiveState, view: View, batch: Batch, pauses: Flag
    ) -> AdaptiveState:
        """Settle the account of the episode that has ended, and follow the schedule's rules."""
        last, best, now = state.episode, view.best, view.clock.nit.astype(jnp.int32) + 1
        refines = schedule.wants_refining(last, self.problem.constraint_count > 0) & ~pauses
        refines &= self.local is not None
        if state.accounts.flat is not None:
            refines &= ~state.accounts.flat
        accounts = self.settled(state, view, batch, refines, pauses)
        due = schedule.most_due(
            accounts, self.discrete, self.barred, self.hastens_large(accounts), self.cma.most
        )
        if accounts.rugged is not None:
            refines &= ~(accounts.rugged & (last.kind == OPENING))
            due = jnp.where(accounts.rugged, SMALL, due)
        if accounts.flat is not None:
            is_untried = (accounts.spent[SMALL] == 0) & ~accounts.cma_is_paused
            due = jnp.where(accounts.flat & is_untried, SMALL, due)
        after_hop = jnp.where(self.discrete, jnp.int32(COORDINATE), LOCAL)
        kind = jnp.where(refines, LOCAL, jnp.where(due == HOP, after_hop, due))
        turn = Turn(kind, jnp.where(refines, last.credit, due), refines, last, best)

        chances = view.draws.uniform(Stream.CHOICES, (3,))
        origin = self.origin(turn, accounts, view, batch, chances)
        if self.problem.constraint_count:
            origin = self.under_constraints(turn, origin, chances[0])
        if accounts.rugged is not None:
            stays_near = accounts.rugged & (turn.kind == SMALL)
            origin = choose(stays_near, self.nearby(turn, batch), origin)

        point, scale, step, at_best = origin
        record = choose(refines, last.record, Scored(point, self.problem.unscored()))
        if accounts.agreement is not None:
            # Of the searches from the best point, only the first large population is independent.
            is_independent = ~at_best | (turn.kind == LARGE) & (accounts.batches == FIRST_BATCHES)
            begins = (turn.credit == KINDS) & ~refines & ~accounts.paused
            accounts = accounts._replace(agreement=accounts.agreement.begun(begins, is_independent))
        episode = Episode(turn.kind, turn.credit, now, record, best)
        deviations = step.astype(point.dtype) * nonzero(scale) / nonzero(self.box.width)
        state = state._replace(episode=episode, accounts=accounts)
        return self.begun(state, point, scale, deviations)

    def origin(
        self, turn: Turn, accounts: Accounts, view: View, batch: Batch, chances: Array
    ) -> Origin:
        """Rules 2 and 4. The user's start, and now and then another, is refined at its scale."""
        at_best, step = schedule.restart(accounts, turn.kind, chances[::2], self.cma.most)
        anywhere = self.box.at(view.draws.uniform(Stream.CENTRE, (self.box.dim,)))
        point = jnp.where(at_best, turn.best.point, anywhere)
        point = jnp.where(turn.refines, self.end_of(turn.last, batch), point)
        own = jnp.where(turn.last.kind == OPENING, self.problem.given > 0, chances[1] < OWN_SCALE)
        own &= turn.refines | (at_best & (turn.kind == SMALL))
        scale = jnp.where(own, self.box.own_scale(point), self.box.width)
        hops = (turn.credit == HOP) & ~turn.refines
        uniform = view.draws.uniform(Stream.HOP, (2 * self.box.dim + 3,))
        hopped, share = basin_hop(self.box, turn.best.point, self.box.width > 0, uniform)
        point, scale = choose(hops, (hopped, share * self.box.width), (point, scale))
        at_best |= hops
        if accounts.flat is not None:  # short steps would stay on one plateau
            step = jnp.where(accounts.flat, schedule.FLAT_STEP, step)
            scale = jnp.where(accounts.flat, self.box.width, scale)
        return Origin(point, scale, step, at_best)

    def under_constraints(self, turn: Turn, origin: Origin, chance: Scalar) -> Origin:
        """Rule 4's last part. A new best point also keeps its integers, which SQP would move."""
        (_, credit, refines, last, best), (point, scale, *_) = turn, origin
        chance = jnp.where((credit == LOCAL) & ~refines, chance, 0)
        point, factor = toward_zero(self.problem, point, chance)
        scale = scale * factor
        if self.problem.grid is not None:
            keeps = refines & last.improved & (last.kind != OPENING)
            keeps &= feasible_value(best.score) < jnp.inf
            scale = jnp.where(keeps & self.problem.grid.whole, 0, scale)
        return origin._replace(point=point, scale=scale)

    def nearby(self, turn: Turn, batch: Batch) -> Origin:
        """Rule 6: CMA-ES stays at the start, or at the best point, and at its scale."""
        point = jnp.where(turn.last.kind == OPENING, self.first_start(batch), turn.best.point)
        step = ruggedness.step_at(point, self.problem).astype(jnp.float32)
        return Origin(point, self.box.width, step, jnp.ones((), bool))

    def begun(
        self, state: AdaptiveState, point: Vector, scale: Vector, deviations: Vector
    ) -> AdaptiveState:
        """Start every search that is not paused, which costs less than choosing one."""
        accounts, episode = state.accounts, state.episode
        moves = jnp.where(accounts.additive, SEPARABLE_AXIS_MOVES, AXIS_MOVES).astype(jnp.int32)
        centre = choose(episode.credit == HOP, episode.record, episode.to_beat)
        batches = jnp.where(episode.kind == LARGE, jnp.minimum(accounts.batches, self.cma.most), 1)
        cma = self.cma.start(point, deviations, batches)
        return state._replace(
            local=self.local.start(point, scale) if self.local else None,
            coordinate=self.coordinate.start(centre, state.coordinate.turn, moves),
            cma=choose(accounts.cma_is_paused, state.cma, cma),
        )

    def end_of(self, last: Episode, batch: Batch) -> Vector:
        """Return where a local search is to take over from an episode."""
        point = last.record.point
        if self.problem.constraint_count:  # its best feasible point may lie far behind
            point = jnp.where(is_cma(last.kind) & ~last.improved, batch.point[0], point)
        return jnp.where(last.kind == OPENING, self.first_start(batch), point)

    def first_start(self, batch: Batch) -> Vector:
        """The user's best point, or else the mean of the better random ones.

        Either is likely to be nearer the optimum than the point with the best value.
        """
        if given := self.problem.given:
            return best_of(jax.tree.map(lambda leaf: leaf[:given], batch.scored)).point
        leading = (ranks(batch.score) < (self.batch + 1) // 2).astype(batch.point.dtype)
        return self.box.clip(dot(leading / leading.sum(), batch.point))

    def cost(self, episode: Episode, view: View) -> Array:
        """Count an episode's evaluations per variable, with the batch that is being told."""
        batches = view.clock.nit.astype(jnp.int32) + 1 - episode.began
        return batches.astype(jnp.float32) * (self.batch / self.box.dim)

    def settled(
        self, state: AdaptiveState, view: View, batch: Batch, goes_on: Flag, pauses: Flag
    ) -> Accounts:
        last, best = state.episode, view.best.score
        accounts = schedule.charged(state.accounts, last, self.cost(last, view), pauses, best)
        spent, gain, paused_at, additive, _, agreement, rugged, flat = accounts
        if self.tests_additivity:
            additive = jnp.where(last.kind == OPENING, is_additive(batch), additive)
        if rugged is not None:
            seems = ruggedness.is_rugged(batch.score.value[self.line]) & ~additive
            stays = schedule.stays_rugged(state.accounts, last)
            rugged = jnp.where(last.kind == OPENING, seems, stays)
        if flat is not None and self.local is not None and state.local is not None:
            flat = jnp.where(last.kind == LOCAL, self.local.is_flat(state.local), flat)
            rests = flat & (last.kind == LOCAL) & np.isin(KINDS, (LOCAL, HOP))
            spent += jnp.where(rests, jnp.float32(schedule.FLAT_PAUSE), 0)
        if agreement is not None and view.tolerance is not None:
            ends = last.payer & ~pauses
            counted = agreement.ended(ends, last.record, view.best, view.tolerance)
            agreement = choose(goes_on, agreement, counted)
            # While few searches disagree, the small CMA-ES is the quickest to confirm the best.
            gain = jnp.where((KINDS == SMALL) & (agreement.misses < AGREEING), 1, gain)
        batches = schedule.grown(accounts, last)
        return Accounts(spent, gain, paused_at, additive, batches, agreement, rugged, flat)
