"""The search of a joint fit whose curves fill more than one block.

A subset of the curves makes the global search, and its minima are *candidates* for descents on all
curves. The first subset is random. Each later one holds the curves that another minimum would
matter to. The fit ends when such a subset has led to no lower minimum. If every subset had more
minima than it could list or rule out, the search goes on with all curves instead.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import nonzero
from jocfpa.numerics.ranking import choose, take
from jocfpa.shapes import Count, Flag, Scalar, Vector
from jocfpa.solvers.fit.minima import KEPT
from jocfpa.solvers.fit.termination import SAME_CURVE, STANDS_OUT
from jocfpa.solvers.shared.curves import Curves
from jocfpa.solvers.shared.search import Joint, JointSteps, with_fit


class Stage(NamedTuple):
    on_all: Flag
    subset: Array  # a block of curves
    waiting: tuple[State, Array]  # the other search, with its members
    candidates: Array  # which of the subset's minima are still to be tried
    has_too_many: Flag  # whether every subset has had more minima than it could list or rule out
    known: Scalar  # the subset's cost at the minimum that the best joint point leads to
    rounds: Count  # the subsets so far
    cost: Scalar  # the best one on all curves, when this subset was chosen
    members: Count  # the number of curves that counted then


class SubsetSteps(JointSteps):
    def __init__(self, task: Task, curves: Curves) -> None:
        super().__init__(task, curves)
        self.steps += [self.to_subset, self.to_all, self.to_candidate]

    def first_parts(self, state: State) -> dict[str, Any]:
        joint = super().first_parts(state)["joint"]
        order = self.curves.in_random_order(Draws(state.seed, jnp.int32(0)))
        stage = Stage(
            on_all=jnp.ones((), bool),
            subset=lax.top_k(order, self.curves.size)[1],
            waiting=(joint.search, joint.members),
            candidates=jnp.zeros(KEPT, bool),
            has_too_many=jnp.ones((), bool),
            known=joint.searched_at,
            rounds=jnp.int32(0),
            cost=joint.searched_at,
            members=joint.members[0],
        )
        return {"joint": joint, "stage": stage}

    def on_all(self, state: State) -> Flag:
        return state.parts["stage"].on_all

    def rows(self, state: State, block: Count) -> Array:
        return jnp.where(self.on_all(state), self.curves.rows(block), state.parts["stage"].subset)

    def keeps_best(self, state: State) -> Flag:
        stage = state.parts["stage"]
        return stage.on_all | (stage.cost == jnp.inf)

    def needs_start(self, state: State) -> tuple[Flag, Flag]:
        """Tell whether the search on all curves waits for a start, and whether it is to get one."""
        joint, stage = state.parts["joint"], state.parts["stage"]
        fit = joint.fit
        has_gained = joint.search.best.score.value < stage.cost - SAME_CURVE * fit.resolution
        has_gained |= joint.members[0] > stage.members
        waits = stage.on_all & fit.current.from_sample & (fit.current.steps == 0)
        gets_one = stage.candidates.any() | has_gained | (stage.rounds == 0)
        return waits & (gets_one | ~stage.has_too_many), gets_one

    def due(self, state: State) -> Count:
        stage, due, number = state.parts["stage"], super().due(state), self.steps.index
        waits, gets_one = self.needs_start(state)
        waits &= due != FINISHED
        tests = {
            number(self.to_all): ~stage.on_all & (due == FINISHED),
            number(self.to_candidate): waits & stage.candidates.any(),
            number(self.to_subset): waits & gets_one,
        }
        return jnp.where(waits | (due == FINISHED), first_that_holds(tests, FINISHED), due)

    def starting_at(self, search: State, point: Vector, descents: Count) -> State:
        to_beat, no = search.best.score.value - search.parts["fit"].resolution, jnp.zeros((), bool)
        current = self.search.begun(point, self.search.scale(point, True), to_beat, no)
        current = current._replace(returned=~no, end=current.end._replace(descents=descents))
        return with_fit(search, current=current)

    def to_subset(self, state: State) -> State:
        """Begin a search with half of the budget, and with a descent from any best point."""
        joint, stage = state.parts["joint"], state.parts["stage"]
        (point, (cost, _)), clock = joint.search.best, joint.search.clock
        search = self.new_search(state, Draws(state.seed, clock.max_evals).bits(2, (2,)))
        half = search.clock._replace(max_evals=(clock.max_evals - clock.nfev) // 2)
        search = with_fit(search._replace(clock=half), given=joint.fit.given)
        telling = self.telling_curves(joint, Draws(state.seed, stage.rounds))
        from_best = self.starting_at(search, point, jnp.int32(1)), telling
        search, subset = choose(cost < jnp.inf, from_best, (search, stage.subset))
        stage = stage._replace(
            on_all=jnp.zeros((), bool),
            subset=subset,
            waiting=(joint.search, joint.members),
            rounds=stage.rounds + 1,
            cost=cost,
            members=joint.members[0],
        )
        joint = joint._replace(members=0 * joint.members, sampled=0 * joint.sampled)
        return state.with_parts(joint=joint._replace(search=search), stage=stage)

    def telling_curves(self, joint: Joint, draws: Draws) -> Array:
        """Choose the curves that have failed, leave the most to explain, or tell the most.

        Each of these reasons has its share of the block, so that noisy curves crowd out no others.
        """
        size, count = self.curves.size, self.curves.count
        _, cost, effects = take(joint.fitted, joint.best)
        has_failed = jnp.where(cost == jnp.inf, self.curves.in_random_order(draws), 0)
        reasons = jnp.vstack([has_failed, jnp.where(cost < jnp.inf, cost, 0), effects.T])
        rows = lax.top_k(reasons, -(-size // len(reasons)))[1].T.ravel()[:size]
        return jnp.where(jnp.tril(rows[:, None] == rows[None], -1).any(axis=1), count, rows)

    def restart(self, state: State) -> State:
        stage, search = state.parts["stage"], state.parts["joint"].search
        is_from_best = ~stage.on_all & (search.clock.nit == 1) & (stage.cost < jnp.inf)
        known = jnp.where(is_from_best, search.best.score.value, stage.known)
        return super().restart(state).with_parts(stage=stage._replace(known=known))

    def to_all(self, state: State) -> State:
        """List the minima that are new, and that the subset cannot rule out."""
        joint, stage = state.parts["joint"], state.parts["stage"]
        (search, members), subset = stage.waiting, joint.search
        costs = subset.parts["findings"].minima.cost.at[0].set(subset.best.score.value)
        is_known = jnp.abs(costs - stage.known) <= SAME_CURVE * subset.parts["fit"].resolution
        is_low = (costs < STANDS_OUT * costs[0]) | (lax.iota(jnp.int32, KEPT) == 0)
        # Noise moves a sum of squares by this share. Curves that were chosen favour the best point.
        spread = jnp.sqrt(2 / nonzero(subset.parts["fit"].at_best.count))
        ratio = jnp.where(stage.cost == jnp.inf, jnp.sqrt(1 + spread), STANDS_OUT)
        has_too_many = stage.has_too_many & (costs[-1] < ratio * costs[0])
        budget = search.clock.max_evals - subset.clock.nfev
        nit = search.clock.nit + subset.clock.nit
        search = search._replace(clock=search.clock._replace(max_evals=budget, nit=nit))
        stage = stage._replace(on_all=~stage.on_all, waiting=(subset, joint.members))
        stage = stage._replace(candidates=is_low & ~is_known, has_too_many=has_too_many)
        joint = joint._replace(search=search, members=members, sampled=0 * joint.sampled)
        joint = joint._replace(
            searched_at=joint.searched_at + jnp.inf, confirms=jnp.zeros((), bool)
        )
        return state.with_parts(joint=joint, stage=stage)

    def to_candidate(self, state: State) -> State:
        joint, stage = state.parts["joint"], state.parts["stage"]
        subset, place = stage.waiting[0], lax.argmax(stage.candidates, 0, jnp.int32)
        found = take(subset.parts["findings"].minima, place)
        point = jnp.where(place == 0, subset.best.point, found.point)
        joint = joint._replace(search=self.starting_at(joint.search, point, found.descents + 1))
        stage = stage._replace(candidates=stage.candidates.at[place].set(False))
        return state.with_parts(joint=joint, stage=stage)

    def searches(self, state: State) -> tuple[State, State]:
        stage, (waits, gets_one) = state.parts["stage"], self.needs_start(state)
        both = state.parts["joint"].search, stage.waiting[0]
        search, subset = choose(stage.on_all, both, both[::-1])
        return search, choose(waits & ~gets_one, subset, search)
