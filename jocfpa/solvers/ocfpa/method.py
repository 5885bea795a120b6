"""The paper's algorithm. docs/algorithm.md has its equations, and where this differs from it.

The source is Cui and He, "Biological Flower Pollination Algorithm with Orthogonal Learning Strategy
and Catfish Effect Mechanism for Global Optimization Problems", 2018.
"""

import dataclasses
import enum
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.checks import Checks, flag, real_scalar, whole_number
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
from jocfpa.shapes import Count, Scalar, Vector
from jocfpa.solvers.method import (
    Algorithm,
    Method,
    Phase,
    View,
    check_batch,
    settings_pytree,
)
from jocfpa.solvers.ocfpa.catfish import catfish_count, opposite
from jocfpa.solvers.ocfpa.levy import MAX_EXPONENT, MIN_EXPONENT, levy
from jocfpa.solvers.ocfpa.orthogonal import best_levels, combine, grouped_array, row_count
from jocfpa.solvers.ocfpa.pollination import pollinate

GENERATION, LEARNING = range(2)
Stream = enum.IntEnum("Stream", "STEPS SWITCH FIRST SECOND LEARNER PARTNER TIMING")
PATIENCE, PATIENCE_PER_VARIABLE = 100, 10  # generations without a gain, for `tol`; not the paper's


@settings_pytree
@dataclasses.dataclass(frozen=True)
class OCFPA(Method):
    """Flower pollination with orthogonal learning and the catfish effect (Cui and He, 2018).

    With probability p a flower moves by ``γ · L ⊙ (g − x)``, where g is the best point and L a
    Lévy step, and otherwise by ``ε ⊙ (x_j − x_k)``. The float settings may be traced.

    >>> from jocfpa import AskTell
    >>> AskTell([0, 0], [1, 1], key=0, method=OCFPA(pop_size=50, step_scale=0.01)).ask().shape
    (50, 2)

    Attributes:
        pop_size: The number of flowers.
        switch_prob: The probability p of global pollination. Orthogonal learning runs in a share
            1 − p of the generations.
        step_scale: The factor γ of the Lévy step.
        levy_exponent: The exponent λ of the Lévy distribution, from 0.3 up to but not including 2.
        patience: After this many generations without a gain, the catfish effect replaces the worst
            flowers.
        catfish_fraction: The share of the flowers that the catfish effect replaces. It replaces at
            least one.
        orthogonal: Whether to use orthogonal learning.
        catfish: Whether to use the catfish.
        ol_timing: "even" spaces orthogonal learning evenly. "random" is the paper's timing,
            under which vmapped seeds wait for each other.
        max_factors: Orthogonal learning groups neighbouring variables into at most this many
            factors. That makes its array smaller.
    """

    pop_size: int = 20
    switch_prob: float = 0.8
    step_scale: float = 0.1
    levy_exponent: float = 1.5
    patience: int = 7
    catfish_fraction: float = 0.1
    orthogonal: bool = True
    catfish: bool = True
    ol_timing: Literal["even", "random"] = "even"
    max_factors: int | None = None

    def __post_init__(self) -> None:
        check_settings(self, Checks())

    @property
    def name(self) -> str:
        return "O" * self.orthogonal + "C" * self.catfish + "FPA"

    @property
    def in_step(self) -> bool:
        return self.ol_timing == "even"

    def check(self, dim: int, checks: Checks) -> None:
        check_settings(self, checks)
        check_batch(self.pop_size, dim, "Lower `pop_size`.")
        if self.orthogonal:
            cure = "Group the variables, as with `method=OCFPA(max_factors=40)`."
            check_batch(row_count(factor_count(self, dim)), dim, cure)

    def bind(self, problem: FlatProblem) -> Algorithm:
        return Pollination(self, problem)


def check_settings(settings: OCFPA, checks: Checks) -> None:
    whole_number("pop_size", settings.pop_size, 2)
    whole_number("patience", settings.patience, 1)
    flag("orthogonal", settings.orthogonal)
    flag("catfish", settings.catfish)
    if settings.max_factors is not None:
        whole_number("max_factors", settings.max_factors, 1)
    if settings.ol_timing not in ("even", "random"):
        raise ValueError(f"`ol_timing` must be 'even' or 'random', not {settings.ol_timing!r}.")
    ranges = {
        "switch_prob": ("[0, 1]", lambda v: (v >= 0) & (v <= 1)),
        "step_scale": ("(0, inf)", lambda v: (v > 0) & (v < np.inf)),
        "levy_exponent": ("[0.3, 2)", lambda v: (v >= MIN_EXPONENT) & (v < MAX_EXPONENT)),
        "catfish_fraction": ("[0, 1]", lambda v: (v >= 0) & (v <= 1)),
    }
    for name, (interval, holds) in ranges.items():
        value = real_scalar(name, getattr(settings, name))
        checks.require(holds(value), f"`{name}` must lie in {interval}, but is {value}.")


def factor_count(settings: OCFPA, dim: int) -> int:
    return min(dim, settings.max_factors or dim)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LastGain(ForTol):
    value: Scalar
    generation: Count


class PollinationState(NamedTuple):
    flowers: Scored  # (N, D)
    stagnation: Count  # generations since the best point improved, or the catfish came
    prediction: Vector  # from factor analysis; evaluated in the next generation
    last_gain: LastGain | None  # the last one that was clearly more than `tol`


class Pollination(Algorithm):
    """Algorithm 3 of the paper. A generation with orthogonal learning is two batches."""

    def __init__(self, settings: OCFPA, problem: FlatProblem) -> None:
        self.settings, self.problem, self.box = settings, problem, problem.box
        self.size = settings.pop_size
        self.switch_prob = jnp.asarray(settings.switch_prob, jnp.float32)
        self.step_scale = jnp.asarray(settings.step_scale, jnp.float32)
        self.levy = levy(settings.levy_exponent)
        self.catfish_count = catfish_count(settings.catfish_fraction, self.size)
        self.phases = [Phase(self.size)]
        if settings.orthogonal:
            self.array = grouped_array(self.box.dim, factor_count(settings, self.box.dim))
            self.phases = [Phase(self.size), Phase(len(self.array), is_generation=False)]

    def init(self, points: Array) -> PollinationState:
        flowers, zero = Scored(points, self.problem.unscored((self.size,))), jnp.int32(0)
        return PollinationState(flowers, stagnation=zero, prediction=points[0], last_gain=None)

    def with_tol(self, state: PollinationState) -> PollinationState:
        return state._replace(last_gain=LastGain(self.problem.unscored().value, jnp.int32(0)))

    def population(self, state: PollinationState) -> Array:
        return state.flowers.point

    def converged(self, state: PollinationState, view: View) -> Array:
        """Stop after no clear gain in the latter half of the run, nor in 100 + 10·D generations."""
        assert state.last_gain is not None
        value, then = state.last_gain.value, state.last_gain.generation
        waited = view.clock.nit.astype(jnp.int32) - then
        patience = PATIENCE + PATIENCE_PER_VARIABLE * self.box.dim
        return (value < jnp.inf) & (waited >= jnp.maximum(then, patience))

    def next_phase(self, view: View) -> Array:
        if not self.settings.orthogonal:
            return jnp.int32(GENERATION)
        clock = view.clock
        if self.settings.ol_timing == "random":
            due = view.draws.uniform(Stream.TIMING, ()) >= self.switch_prob
        else:
            # nit · (1 − p) passes a whole number. Fixed point stays exact however large nit is.
            rate = jnp.round((1 - self.switch_prob) * 2**24).astype(jnp.uint32)
            due = (clock.nit.astype(jnp.uint32) * rate) % 2**24 < rate
        fits = view.budget - clock.searched >= len(self.array) + self.size
        due &= fits & (clock.nit > 0) & (clock.last_phase != LEARNING)
        return due.astype(jnp.int32)

    def ask(
        self, state: PollinationState, view: View, phase: int
    ) -> tuple[Array, PollinationState]:
        if phase == LEARNING:
            return combine(self.array, self.sources(state, view)), state
        forced = self.forced(state)
        return computed_once(lambda: self.trials(state, view, forced)), state

    def tell(
        self, state: PollinationState, view: View, phase: int, batch: Batch
    ) -> PollinationState:
        improved = better(take(batch.score, best_index(batch.score)), view.best.score)
        if phase == LEARNING:
            return self.learned(state, view, batch.scored, improved)
        kept = self.forced(state) | better(batch.score, state.flowers.score)
        stale = jnp.where(self.catfish_due(state), 0, state.stagnation) + 1
        settled = state.last_gain
        if settled is not None and view.margin is not None:
            now = LastGain(feasible_value(view.best.score), view.clock.nit.astype(jnp.int32))
            settled = choose(now.value < settled.value - view.margin, now, settled)
        flowers = choose(kept, batch.scored, state.flowers)
        return PollinationState(flowers, jnp.where(improved, 0, stale), state.prediction, settled)

    def trials(self, state: PollinationState, view: View, forced: Array) -> Array:
        """Pollinate every flower. The prediction and the catfish take their flowers' slots."""
        flowers = state.flowers.point
        points = self.pollinated(flowers, view)
        if self.settings.orthogonal:
            learned = self.is_learner(view.draws) & (view.clock.last_phase == LEARNING)
            points = choose(learned, state.prediction, points)
        points = choose(forced, opposite(flowers, self.box), points)
        return self.box.clip(choose(view.clock.nit == 0, flowers, points))

    def forced(self, state: PollinationState) -> Array:
        """Mark the flowers that the catfish replaces in this generation."""
        none = jnp.zeros(self.size, bool)
        if not self.settings.catfish:
            return none
        the_worst = partial(worst, state.flowers.score, self.catfish_count)
        return cond_value(self.catfish_due(state), the_worst, none)

    def pollinated(self, points: Array, view: View) -> Array:
        draws, size = view.draws, self.size
        is_global = computed_once(lambda: self.moves_globally(draws))
        # A flower needs either L or ε, so one draw serves both.
        # Each is computed flat and apart, which fills whole vector registers whatever D is.
        uniform = computed_once(lambda: draws.uniform(Stream.STEPS, (points.size,)))
        flights = computed_once(lambda: self.levy.steps(uniform)).reshape(points.shape)
        steps = choose(is_global, self.step_scale * flights, uniform.reshape(points.shape))
        j = draws.below(Stream.FIRST, (size,), size)
        k = draws.other_below(Stream.SECOND, j, size)
        pair = take(points, j), take(points, k)
        return pollinate(points, view.best.point, pair, is_global, steps)

    def moves_globally(self, draws: Draws) -> Array:
        is_global = draws.uniform(Stream.SWITCH, (self.size,)) < self.switch_prob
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
