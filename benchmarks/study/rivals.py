"""The paper's six rivals, with their customary settings.

Each is a class that takes a ``Context``, and has ``start`` and ``step``. A step evaluates ``cost``
points. All but SGHS have the paper's population of 20.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.numerics.box import Box
from jocfpa.numerics.control import computed_once
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Score, choose, ranks, take
from jocfpa.solvers.ocfpa.levy import distribution
from jocfpa.solvers.ocfpa.orthogonal import orthogonal_array

Evaluate = Callable[[Array], Array]


class Moment(NamedTuple):
    """What a step is given."""

    evaluate: Evaluate
    draws: Draws
    progress: Array  # from 0 to 1 over the budget


class Rival:
    size = cost = 20

    def __init__(self, box: Box) -> None:
        self.box, self.shape = box, (self.size, box.dim)
        self.members = jnp.arange(self.size, dtype=jnp.int32)

    def start(self, x: Array, f: Array) -> Any:
        return x, f

    def step(self, state: Any, now: Moment) -> Any:
        raise NotImplementedError

    def frozen(self, state: Any) -> Array | bool:
        """Tell whether the search has converged, so that it ends before the budget does."""
        return False

    def greedy(self, x: Array, f: Array, trial: Array, now: Moment) -> tuple[Array, Array]:
        points = computed_once(lambda: self.box.clip(trial))
        values = now.evaluate(points)
        return choose(values <= f, (points, values), (x, f))


class CuckooSearch(Rival):
    """Yang and Deb's, as in their code: Lévy scale 0.01, λ = 1.5, discovery rate 0.25."""

    cost = 40

    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self.levy = distribution(1.5)

    def step(self, state: Any, now: Moment) -> Any:
        (x, f), draws = state, now.draws
        flights = self.levy.steps(draws.uniform(0, self.shape)) * draws.normal(1, self.shape)
        x, f = self.greedy(x, f, x + 0.01 * flights * (x - x[f.argmin()]), now)
        j, k = (draws.below(stream, (self.size,), self.size) for stream in (2, 3))
        walk = draws.uniform(4, ()) * (take(x, j) - take(x, k))
        return self.greedy(x, f, jnp.where(draws.uniform(5, self.shape) > 0.25, x + walk, x), now)


class GravitationalSearch(Rival):
    """Rashedi's GSA: G = 100·exp(−20t), and the attracting share falls from 100% to 2%."""

    def start(self, x: Array, f: Array) -> Any:
        return x, f, jnp.zeros_like(x)

    def step(self, state: Any, now: Moment) -> Any:
        (x, f, velocity), draws = state, now.draws
        mass = jnp.where(f.max() > f.min(), f.max() - f, 1)
        attracting = jnp.maximum(1, jnp.round(self.size * (1 - 0.98 * now.progress)))
        mass = jnp.where(ranks(Score(f, None)) < attracting, mass / mass.sum(), 0)
        toward = x[None] - x[:, None]
        distance = jnp.sqrt(jnp.square(toward).sum(axis=2)) + 1e-16
        pull = draws.uniform(0, distance.shape) * mass / distance
        force = (pull[:, :, None] * toward).sum(axis=1)
        velocity = (
            draws.uniform(1, self.shape) * velocity + 100 * jnp.exp(-20 * now.progress) * force
        )
        x += velocity
        x = jnp.where(x == self.box.clip(x), x, self.box.at(draws.uniform(2, self.shape)))
        return x, now.evaluate(x), velocity


class OrthogonalCrossoverDE(Rival):
    """OXDE: DE/rand/1/bin with F = CR = 0.9; one member a generation crosses over by L9(3⁴)."""

    cost = 29

    def step(self, state: Any, now: Moment) -> Any:
        (x, f), draws, dim = state, now.draws, self.box.dim
        # Three distinct others, as offsets from each member.
        a = draws.below(0, (self.size,), self.size - 1)
        b = draws.other_below(1, a, self.size - 1)
        c = draws.other_below(2, jnp.minimum(a, b), self.size - 2)
        c += c >= jnp.maximum(a, b)
        base, first, second = (take(x, (self.members + 1 + r) % self.size) for r in (a, b, c))
        sure = jnp.arange(dim) == draws.below(3, (self.size, 1), dim)
        crossed = (draws.uniform(4, self.shape) < 0.9) | sure
        x, f = self.greedy(x, f, jnp.where(crossed, base + 0.9 * (first - second), x), now)

        i = draws.below(5, (), self.size)
        mutant = self.box.clip((base + draws.uniform(6, ()) * (first - second))[i])
        factor = (jnp.arange(dim)[:, None] > draws.below(7, (1, 3), dim - 1)).sum(axis=1)
        low, high = jnp.minimum(x[i], mutant), jnp.maximum(x[i], mutant)
        rows = low + jnp.asarray(orthogonal_array(4), x.dtype)[:, factor] / 2 * (high - low)
        values = now.evaluate(rows)
        kept = (self.members == i) & (values.min() <= f)
        return choose(kept, (rows[values.argmin()], values.min()), (x, f))


class HarmonySearch(Rival):
    """SGHS: a memory of 5; HMCR from 0.98 and PAR from 0.9, relearned every 100 steps."""

    size, cost = 5, 1

    def start(self, x: Array, f: Array) -> Any:
        return x, f, jnp.array([0.98, 0.9]), jnp.zeros(3)

    def step(self, state: Any, now: Moment) -> Any:
        (x, f, means, tally), draws, row = state, now.draws, (1, self.box.dim)
        rates = means + jnp.array([0.01, 0.05]) * draws.normal(0, (2,))
        rates = jnp.clip(rates, jnp.array([0.9, 0]), 1)
        widest = self.box.width[None] / 10
        bandwidth = jnp.maximum(5e-4, widest - (widest - 5e-4) * 2 * now.progress)
        recalled = jnp.take_along_axis(x, draws.below(1, row, self.size), axis=0)
        new = recalled + (2 * draws.uniform(2, row) - 1) * bandwidth
        new = jnp.where(draws.uniform(3, row) < rates[1], x[f.argmin()], new)
        new = jnp.where(draws.uniform(4, row) < rates[0], new, self.box.at(draws.uniform(5, row)))
        point = computed_once(lambda: self.box.clip(new))
        value = now.evaluate(point)
        won = value[0] < f.max()
        x, f = choose(won & (self.members == f.argmax()), (point, value), (x, f))
        tally += won * jnp.append(rates, 1)
        relearn = draws.step % 100 == 0
        means = jnp.where(relearn & (tally[2] > 0), tally[:2] / jnp.maximum(tally[2], 1), means)
        return x, f, means, jnp.where(relearn, 0, tally)


class ComprehensiveLearningPSO(Rival):
    """CLPSO: inertia from 0.9 to 0.4, c = 1.49445, refreshing gap 7, speed limit 0.2 widths."""

    def start(self, x: Array, f: Array) -> Any:
        teachers = jnp.zeros(self.shape, jnp.int32)
        return x, jnp.zeros_like(x), x, f, teachers, jnp.full(self.size, 7)

    def step(self, state: Any, now: Moment) -> Any:
        (x, velocity, memory, f, teachers, stale), draws = state, now.draws
        j, k = (draws.below(stream, self.shape, self.size) for stream in (0, 1))
        eagerness = 0.05 + 0.45 * jnp.expm1(10 * self.members / (self.size - 1)) / math.expm1(10)
        learns = draws.uniform(2, self.shape) < eagerness[:, None]
        sure = jnp.arange(self.box.dim) == draws.below(3, (self.size, 1), self.box.dim)
        learns |= sure & ~learns.any(axis=1, keepdims=True)
        fresh = jnp.where(learns, jnp.where(take(f, j) < take(f, k), j, k), self.members[:, None])
        teachers, stale = choose(stale >= 7, (fresh, 0 * stale), (teachers, stale))
        lesson = jnp.take_along_axis(memory, teachers, axis=0, mode="promise_in_bounds") - x
        velocity = (0.9 - 0.5 * now.progress) * velocity + 1.49445 * draws.uniform(
            4, self.shape
        ) * lesson
        velocity = jnp.clip(velocity, -0.2 * self.box.width[None], 0.2 * self.box.width[None])
        # The particle may leave the box, but is evaluated at its nearest point inside.
        memory, better = self.greedy(memory, f, x + velocity, now)
        return x + velocity, velocity, memory, better, teachers, jnp.where(better < f, 0, stale + 1)


class CMAES(Rival):
    """evosax's CMA-ES with σ = 0.3 widths, and no restarts. It searches the box mirrored."""

    def __init__(self, box: Box) -> None:
        from evosax.algorithms import CMA_ES

        super().__init__(box)
        self.strategy = CMA_ES(self.size, box.lower)
        self.params = self.strategy.default_params.replace(std_init=0.3 * box.width.max())

    def start(self, x: Array, f: Array) -> Any:
        return self.strategy.init(jax.random.key(0), x[f.argmin()], self.params), jnp.bool_(False)

    def step(self, state: Any, now: Moment) -> Any:
        key = jax.random.wrap_key_data(now.draws.bits(0, (2,)))
        points, search = self.strategy.ask(key, state[0], self.params)
        values = now.evaluate(self.box.mirror(points))
        search = self.strategy.tell(key, points, values, search, self.params)[0]
        # Reflecting the whole state back changes nothing, but keeps the mean's precision.
        sign = jnp.where(search.mean == self.box.clip(search.mean), 1.0, -1.0)
        search = search.replace(
            mean=self.box.mirror(search.mean),
            C=search.C * jnp.outer(sign, sign),
            p_c=search.p_c * sign,
            p_std=search.p_std * sign,
        )
        # It ends at an error of exactly 0, or when its whole population has one value.
        return search, state[1] | (values.min() == 0) | ~(values.max() > values.min())

    def frozen(self, state: Any) -> Array:
        return state[1]


RIVALS = {
    "CS": CuckooSearch,
    "GSA": GravitationalSearch,
    "CMA-ES": CMAES,
    "OXDE": OrthogonalCrossoverDE,
    "SGHS": HarmonySearch,
    "CLPSO": ComprehensiveLearningPSO,
}


def run_rival(
    name: str, fun: Callable[[Array, Array], Array], box: Box, seed: Array, budget: int, marks: int
) -> Array:
    """Return the best value of ``fun(x, key)`` at ``marks`` evenly spaced points of the budget."""
    rival = RIVALS[name](box)
    words = jnp.stack([0, seed]).astype(jnp.uint32)

    def evaluator(draws: Draws, seen: list[Array]) -> Evaluate:
        def evaluate(points: Array) -> Array:
            keys = jax.random.wrap_key_data(draws.bits(100 + len(seen), (len(points), 2)))
            values = jax.vmap(fun)(points, keys)
            seen.append(jnp.nanmin(values))
            return values

        return evaluate

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        count, state, best = carry
        draws, seen = Draws(words, count + 1), [best]
        state = rival.step(
            state, Moment(evaluator(draws, seen), draws, count * rival.cost / budget)
        )
        return count + 1, state, jnp.nanmin(jnp.stack(seen))

    def until(carry: Any, mark: Array) -> tuple[Any, Array]:
        def unfinished(carry: Any) -> Array:
            fits = rival.size + (carry[0] + 1) * rival.cost <= mark
            frozen = rival.frozen(carry[1])
            return fits if frozen is False else fits & ~frozen

        carry = lax.while_loop(unfinished, step, carry)
        return carry, carry[2]

    first = Draws(words, jnp.asarray(0))
    x = box.at(first.uniform(0, rival.shape))
    f = evaluator(first, [])(x)
    carry = jnp.asarray(0), rival.start(x, f), f.min()
    return lax.scan(until, carry, jnp.arange(1, marks + 1) * budget // marks)[1]
