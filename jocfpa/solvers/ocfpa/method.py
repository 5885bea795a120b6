"""The paper's algorithm. docs/algorithm.md has its equations, and where this differs from it.

The source is Cui and He, "Biological Flower Pollination Algorithm with Orthogonal Learning Strategy
and Catfish Effect Mechanism for Global Optimization Problems", 2018.
"""

import dataclasses
import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.state import ForTol
from jocfpa.numerics.control import computed_once, cond_value
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import (
    Batch,
    Scored,
    best_index,
    best_of,
    better,
    choose,
    feasible_value,
    take,
    worst,
)
from jocfpa.shapes import Count, Vector
from jocfpa.solvers.method import Algorithm, Phase, View
from jocfpa.solvers.ocfpa.catfish import catfish_count, opposite
from jocfpa.solvers.ocfpa.levy import distribution
from jocfpa.solvers.ocfpa.operators import Flowers
from jocfpa.solvers.ocfpa.orthogonal import best_levels, combine, grouped_array
from jocfpa.solvers.ocfpa.pollination import pollinate

GENERATION, LEARNING = range(2)
Stream = enum.IntEnum(
    "Stream", "STEPS SWITCH FIRST SECOND LEARNER PARTNER TIMING GLOBAL LOCAL CATFISH REPAIR"
)
PATIENCE, PATIENCE_PER_VARIABLE = 100, 10  # generations without a gain, for `tol`; not the paper's
MOST_EXCESS = 1e10  # see `Tolerance`; false stops were seen above it, in a wide curved valley
# Under a schedule, the even spacing of the learning holds for so many generations: a power of 2.
SPACING_HOLDS = 16


def scheduled(setting: Any, prepare: Callable[[Any], Any]) -> Callable[[Count], Any]:
    """Make a setting a function of the generation. A constant is prepared outside of the loop."""
    if callable(setting):
        return lambda generation: prepare(setting(generation.astype(jnp.int32)))
    constant = prepare(setting)
    return lambda _: constant


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LastGain(ForTol):
    best: Scored
    generation: Count


class PollinationState(NamedTuple):
    flowers: Scored  # (N, D)
    stagnation: Count  # generations since the best point improved, or the catfish came
    prediction: Vector  # from factor analysis; evaluated in the next generation
    last_gain: LastGain | None  # the last one that was clearly more than `tol`


class Pollination(Algorithm):
    """Algorithm 3 of the paper. A generation with orthogonal learning is two batches."""

    def __init__(self, settings: Any, problem: FlatProblem) -> None:
        """``settings`` is an ``OCFPA`` whose functions are traced."""
        self.settings, self.problem, self.box = settings, problem, problem.box
        self.size = settings.pop_size
        self.switch_prob = scheduled(settings.switch_prob, jnp.float32)
        self.step_scale = scheduled(settings.step_scale, jnp.float32)
        self.levy = scheduled(settings.levy_exponent, distribution)
        count = partial(catfish_count, size=self.size)
        self.catfish_count = scheduled(settings.catfish_fraction, count)
        self.phases = [Phase(self.size)]
        if settings.orthogonal:
            self.array = grouped_array(self.box.dim, settings.factor_count(self.box.dim))
            self.phases = [Phase(self.size), Phase(len(self.array), is_generation=False)]

    def init(self, points: Array) -> PollinationState:
        flowers, zero = Scored(points, self.problem.unscored((self.size,))), jnp.int32(0)
        return PollinationState(flowers, stagnation=zero, prediction=points[0], last_gain=None)

    def with_tol(self, state: PollinationState) -> PollinationState:
        nothing = Scored(state.prediction, self.problem.unscored())
        return state._replace(last_gain=LastGain(nothing, jnp.int32(0)))

    def population(self, state: PollinationState) -> Array:
        return state.flowers.point

    def converged(self, state: PollinationState, view: View) -> Array:
        """Stop after no clear gain in the latter half of the run, nor in 100 + 10·D generations."""
        assert state.last_gain is not None and view.tolerance is not None
        then = state.last_gain.generation
        waited = view.clock.nit.astype(jnp.int32) - then
        still_holds = view.tolerance.is_as_good(state.last_gain.best, view.best)  # after a polish
        patience = PATIENCE + PATIENCE_PER_VARIABLE * self.box.dim
        has_stalled = still_holds & (waited >= jnp.maximum(then, patience))
        return has_stalled & (view.tolerance.excess < MOST_EXCESS)

    def next_phase(self, view: View) -> Array:
        if not self.settings.orthogonal:
            return jnp.int32(GENERATION)
        clock = view.clock
        if self.settings.ol_timing == "random":
            due = view.draws.uniform(Stream.TIMING, ()) >= self.switch_prob(clock.nit)
        else:
            # nit · (1 − p) passes a whole number. Fixed point stays exact however large nit is.
            switch_prob = self.switch_prob((clock.nit & -SPACING_HOLDS) + 1)
            rate = jnp.round((1 - switch_prob) * 2**24).astype(jnp.uint32)
            due = (clock.nit.astype(jnp.uint32) * rate) % 2**24 < rate
        fits = view.budget - clock.searched >= len(self.array) + self.size
        due &= fits & (clock.nit > 0) & (clock.last_phase != LEARNING)
        return due.astype(jnp.int32)

    def ask(
        self, state: PollinationState, view: View, phase: int
    ) -> tuple[Array, PollinationState]:
        if phase == LEARNING:
            return combine(self.array, self.sources(state, view)), state
        forced = self.forced(state, view)
        return computed_once(lambda: self.trials(state, view, forced)), state

    def tell(
        self, state: PollinationState, view: View, phase: int, batch: Batch
    ) -> PollinationState:
        improved = better(take(batch.score, best_index(batch.score)), view.best.score)
        if phase == LEARNING:
            return self.learned(state, view, batch.scored, improved)
        kept = self.forced(state, view) | better(batch.score, state.flowers.score)
        stale = jnp.where(self.catfish_due(state), 0, state.stagnation) + 1
        settled = state.last_gain
        if settled is not None and view.tolerance is not None:
            now = LastGain(view.best, view.clock.nit.astype(jnp.int32))
            settled = choose(view.tolerance.is_as_good(settled.best, view.best), settled, now)
        flowers = choose(kept, batch.scored, state.flowers)
        return PollinationState(flowers, jnp.where(improved, 0, stale), state.prediction, settled)

    def trials(self, state: PollinationState, view: View, forced: Array) -> Array:
        """Pollinate every flower. The prediction and the catfish take their flowers' slots."""
        flowers, repair = state.flowers.point, self.settings.repair
        points = self.pollinated(state, view)
        if self.settings.orthogonal:
            learned = self.is_learner(view.draws) & (view.clock.last_phase == LEARNING)
            points = choose(learned, state.prediction, points)
        if self.settings.catfish_move is None:
            points = choose(forced, opposite(flowers, self.box), points)
        else:
            move = partial(self.own, self.settings.catfish_move, Stream.CATFISH, state, view)
            points = cond_value(forced.any(), lambda: choose(forced, move(), points), points)
        if repair is not None:
            points = self.own(repair, Stream.REPAIR, state, view, points)
        return self.box.clip(choose(view.clock.nit == 0, flowers, points))

    def own(
        self, operator: Any, stream: int, state: PollinationState, view: View, *trials: Array
    ) -> Array:
        """Call one of the user's operators."""
        flowers = Flowers(
            x=state.flowers.point,
            fun=feasible_value(state.flowers.score).astype(float),
            best=view.best.point,
            lower=self.box.lower,
            upper=self.box.upper,
            generation=view.clock.nit.astype(jnp.int32),
        )
        return operator(view.draws.bits(stream, (2,)), flowers, *trials)

    def forced(self, state: PollinationState, view: View) -> Array:
        """Mark the flowers that the catfish replaces in this generation."""
        none = jnp.zeros(self.size, bool)
        if not self.settings.catfish:
            return none
        the_worst = partial(worst, state.flowers.score, self.catfish_count(view.clock.nit))
        return cond_value(self.catfish_due(state), the_worst, none)

    def pollinated(self, state: PollinationState, view: View) -> Array:
        is_global = computed_once(lambda: self.moves_globally(view))
        usual = self.as_in_paper(state.flowers.point, view, is_global)
        moves = {Stream.GLOBAL: self.settings.global_move, Stream.LOCAL: self.settings.local_move}
        if all(move is None for move in moves.values()):
            return usual
        both = (usual if m is None else self.own(m, s, state, view) for s, m in moves.items())
        return choose(is_global, *both)

    def as_in_paper(self, points: Array, view: View, is_global: Array) -> Array:
        draws, size, nit = view.draws, self.size, view.clock.nit
        # A flower needs either L or ε, so one draw serves both.
        # Each is computed flat and apart, which fills whole vector registers whatever D is.
        uniform = computed_once(lambda: draws.uniform(Stream.STEPS, (points.size,)))
        steps = uniform.reshape(points.shape)
        if self.settings.global_move is None:
            flights = computed_once(lambda: self.levy(nit).steps(uniform)).reshape(points.shape)
            steps = choose(is_global, self.step_scale(nit) * flights, steps)
        j = draws.below(Stream.FIRST, (size,), size)
        k = draws.other_below(Stream.SECOND, j, size)
        pair = take(points, j), take(points, k)
        return pollinate(points, view.best.point, pair, is_global, steps)

    def moves_globally(self, view: View) -> Array:
        draws = view.draws
        is_global = draws.uniform(Stream.SWITCH, (self.size,)) < self.switch_prob(view.clock.nit)
        # Had the learner drawn "local", it would be learning.
        return is_global | self.is_learner(draws) if self.settings.orthogonal else is_global

    def sources(self, state: PollinationState, view: View) -> Array:
        """Algorithm 1 mixes one flower, the best point and another flower by the array's rows."""
        learner = view.draws.below(Stream.LEARNER, (), self.size)
        partner = view.draws.other_below(Stream.PARTNER, learner, self.size)
        own, other = take(state.flowers.point, learner), take(state.flowers.point, partner)
        return jnp.stack([own, view.best.point, other])

    def learned(
        self, state: PollinationState, view: View, rows: Scored, improved: Array
    ) -> PollinationState:
        """Keep the best row, and predict a better one by factor analysis."""
        row = best_of(rows)
        kept = self.is_learner(view.draws) & better(row.score, state.flowers.score)
        levels = best_levels(self.array, rows.score)
        return state._replace(
            flowers=choose(kept, row, state.flowers),
            # −1, because the rest of this generation adds one.
            stagnation=jnp.where(improved & ~self.catfish_due(state), -1, state.stagnation),
            prediction=combine(levels[None], self.sources(state, view))[0],
        )

    def is_learner(self, draws: Draws) -> Array:
        """Mark this generation's flower R."""
        return lax.iota(jnp.int32, self.size) == draws.below(Stream.LEARNER, (), self.size)

    def catfish_due(self, state: PollinationState) -> Array:
        return state.stagnation >= self.settings.patience
