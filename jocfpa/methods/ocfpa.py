"""The paper's algorithm."""

import dataclasses
import enum
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.checks import Checks, flag, real_scalar, whole_number
from jocfpa.methods.base import Absorb, Phase, View, settings_pytree
from jocfpa.operators.box import Box
from jocfpa.operators.catfish import catfish_count, opposite
from jocfpa.operators.draws import Draws
from jocfpa.operators.fusion import computed_once
from jocfpa.operators.levy import MAX_EXPONENT, MIN_EXPONENT, levy
from jocfpa.operators.orthogonal import best_levels, combine, grouped_array, row_count
from jocfpa.operators.pollination import pollinate
from jocfpa.operators.ranking import Score, Scored, best_of, better, choose, take, unscored, worst

GENERATION, LEARNING = range(2)
Stream = enum.IntEnum("Stream", "STEPS SWITCH FIRST SECOND LEARNER PARTNER TIMING")


@settings_pytree
@dataclasses.dataclass(frozen=True)
class OCFPA:
    """Flower pollination with orthogonal learning and the catfish effect (Cui and He, 2018).

    With probability p a flower moves by ``γ · L ⊙ (g − x)``, where g is the best point and L a
    Lévy step, and otherwise by ``ε ⊙ (x_j − x_k)``. The float settings may be traced.

    >>> method = OCFPA(pop_size=50, step_scale=0.01)

    Attributes:
        pop_size: The number of flowers.
        switch_prob: p. Orthogonal learning runs in a share 1 − p of the generations.
        step_scale: γ.
        levy_exponent: λ, from 0.3 up to but not including 2.
        patience: Generations without improvement before the catfish comes.
        catfish_fraction: The share of the flowers that it replaces (at least one).
        orthogonal: Whether to use orthogonal learning.
        catfish: Whether to use the catfish.
        ol_timing: "even" spaces orthogonal learning evenly. "random" is the paper's timing,
            under which vmapped seeds wait for each other.
        max_factors: Group neighbouring variables into at most this many factors.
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


def largest_batch(settings: OCFPA, dim: int) -> int:
    rows = row_count(factor_count(settings, dim)) if settings.orthogonal else 0
    return max(settings.pop_size, rows)


class Meadow(NamedTuple):
    """The state of the paper's algorithm."""

    flowers: Scored  # (N, D)
    stagnation: Array  # generations since the best point improved
    prediction: Array  # (D,), from factor analysis; evaluated in the next generation


class PaperAlgorithm:
    """Algorithm 3 of the paper. A generation with orthogonal learning is two batches."""

    def __init__(self, settings: OCFPA, box: Box) -> None:
        self.settings, self.box = settings, box
        self.size = settings.pop_size
        self.switch_prob = jnp.asarray(settings.switch_prob, jnp.float32)
        self.step_scale = jnp.asarray(settings.step_scale, jnp.float32)
        self.levy = levy(settings.levy_exponent)
        self.catfish_count = catfish_count(settings.catfish_fraction, self.size)
        self.phases = [Phase(self.size, self.generation)]
        if settings.orthogonal:
            self.array = grouped_array(box.dim, factor_count(settings, box.dim))
            self.phases.append(Phase(len(self.array), self.learning, is_generation=False))

    def start(self, points: Array, like: Score, draws: Draws) -> Meadow:
        return Meadow(Scored(points, unscored(like, (self.size,))), jnp.int32(0), points[0])

    def population(self, state: Meadow) -> Array:
        return state.flowers.point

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

    def generation(self, state: Meadow, view: View) -> tuple[Array, Absorb]:
        """Pollinate every flower. The prediction and the catfish take their flowers' slots."""
        flowers, stirred = state.flowers, self.catfish_due(state)
        forced = jnp.zeros(self.size, bool)
        if self.settings.catfish:
            forced = worst(flowers.score, jnp.where(stirred, self.catfish_count, 0))

        def trials() -> Array:
            points = self.pollinated(flowers.point, view)
            if self.settings.orthogonal:
                learned = self.is_learner(view.draws) & (view.clock.last_phase == LEARNING)
                points = choose(learned, state.prediction, points)
            points = choose(forced, opposite(flowers.point, self.box), points)
            return self.box.clip(choose(view.clock.nit == 0, flowers.point, points))

        def absorb(batch: Scored, improved: Array) -> Meadow:
            kept = forced | better(batch.score, flowers.score)
            stagnation = jnp.where(improved, 0, jnp.where(stirred, 0, state.stagnation) + 1)
            return Meadow(choose(kept, batch, flowers), stagnation, state.prediction)

        return computed_once(trials), absorb

    def pollinated(self, points: Array, view: View) -> Array:
        draws, size = view.draws, self.size
        is_global = draws.uniform(Stream.SWITCH, (size,)) < self.switch_prob
        if self.settings.orthogonal:
            is_global |= self.is_learner(draws)  # had it drawn "local", it would be learning
        # A flower needs either L or ε, so one draw serves both.
        # Each is computed flat and apart, which fills whole vector registers whatever D is.
        uniform = computed_once(lambda: draws.uniform(Stream.STEPS, (points.size,)))
        flights = computed_once(lambda: self.levy.steps(uniform)).reshape(points.shape)
        steps = choose(is_global, self.step_scale * flights, uniform.reshape(points.shape))
        j = draws.below(Stream.FIRST, (size,), size)
        k = draws.other_below(Stream.SECOND, j, size)
        pair = take(points, j), take(points, k)
        return pollinate(points, view.best.point, pair, is_global, steps)

    def learning(self, state: Meadow, view: View) -> tuple[Array, Absorb]:
        """Algorithm 1: mix one flower, the best point and another flower by the array's rows."""
        flowers = state.flowers
        learner = view.draws.below(Stream.LEARNER, (), self.size)
        partner = view.draws.other_below(Stream.PARTNER, learner, self.size)
        own, other = take(flowers.point, learner), take(flowers.point, partner)
        sources = jnp.stack([own, view.best.point, other])

        def absorb(rows: Scored, improved: Array) -> Meadow:
            row = best_of(rows)
            kept = self.is_learner(view.draws) & better(row.score, flowers.score)
            prediction = combine(best_levels(self.array, rows.score)[None], sources)[0]
            # −1, because the rest of this generation adds one.
            stagnation = jnp.where(improved & ~self.catfish_due(state), -1, state.stagnation)
            return Meadow(choose(kept, row, flowers), stagnation, prediction)

        return combine(self.array, sources), absorb

    def is_learner(self, draws: Draws) -> Array:
        """Mark this generation's flower R."""
        return lax.iota(jnp.int32, self.size) == draws.below(Stream.LEARNER, (), self.size)

    def catfish_due(self, state: Meadow) -> Array:
        return state.stagnation >= self.settings.patience
