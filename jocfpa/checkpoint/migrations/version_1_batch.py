"""The batch that the adaptive method of format 1 was waiting on.

Those files do not hold it, so this repeats that release's arithmetic. It must never change.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.numerics.box import Box
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Score, best_index, better, choose, take

FIELD, SCOUT = 0, 1  # the phases of differential evolution, and of the small CMA-ES
MARGIN = 0.05  # of the box's width


def waiting_batch(arrays: dict[str, Any], box: Box, pop_size: int) -> Array:
    """Return the points that the adaptive method had been asked for."""

    def get(name: str) -> Any:
        return jnp.asarray(arrays[f"state.{name}"]) if f"state.{name}" in arrays else None

    def score(name: str) -> Score:
        return Score(get(f"{name}.value"), get(f"{name}.violation"))

    def cloud(name: str) -> list[Array]:
        return [get(f"method.{name}.gaussian.{field}") for field in ("mean", "size", "shape")]

    dim, draws = box.dim, Draws(get("seed"), get("clock.nit"))
    budget, searched = int(get("clock.max_evals")), int(get("clock.searched"))
    nit, last = int(get("clock.nit")), int(get("clock.last_phase"))
    if nit == 0:
        return get("method.field.flowers.point")[:pop_size]
    # The timetable of a season: the scout, the swarm, the field, and the scout again.
    length = (budget - 1) // ((budget - 1) // min(20_000 * dim, 2**30) + 1) + 1
    now, span, swarm = np.float32(searched % length), np.float32(length), min(6 * dim + 10, 400)
    swarm_start = np.minimum(span, np.clip(span / 2, 1000.0 * dim, 100.0 * dim * max(dim, 10)))
    field_start = swarm_start + 0.38 * (span - swarm_start)
    field_end = field_start + 0.38 * (span - swarm_start)

    if now < swarm_start or now + pop_size > field_end:
        gaussian, samples = cloud("scout"), 4 + int(3 * math.log(dim))
        if last != SCOUT:
            best = score("best.score")
            records = {name: score(f"method.{name}.record") for name in ("scout", "swarm")}
            holders = [name for name, record in records.items() if not better(best, record)]
            mean = _unfolded(get("best.point"), box)
            size = jnp.asarray(0.15 if nit == 1 else 0.01, mean.dtype)
            around = [mean, size, jnp.ones_like(mean)]
            gaussian = cloud(holders[0]) if holders and nit > 1 else around
    elif now + swarm <= field_start:
        gaussian, samples = cloud("swarm"), swarm
    else:
        scores = score("method.field.flowers.score")
        if last != FIELD and searched >= length:
            scores = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), scores)
        points, allotted = get("method.field.flowers.point"), field_end - field_start
        first = np.clip(allotted / 600, pop_size, len(points))
        share = np.clip((field_end - now) / np.maximum(allotted, 1), 0, 1)
        alive = int(np.round(pop_size + (first - pop_size) * share))
        own = (searched + jnp.arange(pop_size, dtype=jnp.int32)) % alive
        field = points, scores, get("method.field.archive"), get("method.field.memory")
        return _bred(*field, own, alive, draws, box)
    z = draws.normal(100, (samples * dim,)).reshape(samples, dim).astype(box.lower.dtype)
    mean, size, shape = gaussian
    moves = z * shape[None] if shape.ndim == 1 else jnp.dot(z, shape.T, precision="highest")
    return jax.vmap(lambda move: _folded(mean + size * box.width * move, box))(moves)


def _folded(point: Array, box: Box) -> Array:
    """Map a point into the box: by a parabola near each bound, and by a mirror beyond it."""
    margin = MARGIN * box.width
    outer = Box(box.lower - margin, box.upper + margin)
    point, curvature = outer.mirror(point), 1 / jnp.where(margin > 0, 4 * margin, 1)
    above, below = point - outer.lower, outer.upper - point
    point = jnp.where(above < 2 * margin, box.lower + above * curvature * above, point)
    return box.clip(jnp.where(below < 2 * margin, box.upper - below * curvature * below, point))


def _unfolded(point: Array, box: Box) -> Array:
    margin, above, below = MARGIN * box.width, point - box.lower, box.upper - point
    point = jnp.where(above < margin, box.lower - margin + 2 * jnp.sqrt(margin * above), point)
    return jnp.where(below < margin, box.upper + margin - 2 * jnp.sqrt(margin * below), point)


def _bred(
    points: Array,
    scores: Score,
    archive: Array,
    memory: Array,
    own: Array,
    alive: int,
    draws: Draws,
    box: Box,
) -> Array:
    slot, step, rate, rivals, first, second, old, cross, sure = range(200, 209)  # the streams
    n, x = len(own), take(points, own)
    steps, rates = take(memory, draws.below(slot, (n,), len(memory))).T
    at_zero = jnp.arctan(-steps / 0.1)
    steps += 0.1 * jnp.tan(at_zero + (jnp.pi / 2 - at_zero) * draws.uniform(step, (n,)))
    steps, rates = jnp.clip(steps, 1e-3, 1), rates + 0.1 * draws.normal(rate, (n,))
    groups = draws.below(rivals, (n, 8), alive)
    elite = jax.vmap(lambda group: take(group, best_index(take(scores, group))))(groups)
    j = draws.other_below(first, own, alive)
    k = draws.other_below(second, j, alive)
    x_k = choose(draws.uniform(old, (n,)) < 0.6, take(archive, k), take(points, k))
    direction = (take(points, elite) - x) + (take(points, j) - x_k)
    moved = x + steps[:, None].astype(x.dtype) * direction
    moved = jnp.where(moved == box.clip(moved), moved, (x + box.clip(moved)) / 2)
    chance = draws.uniform(cross, x.shape)
    one = jnp.arange(box.dim, dtype=jnp.int32)[None] == draws.below(sure, (n, 1), box.dim)
    crossed = jnp.where((chance < rates[:, None]) | one, moved, x)
    return choose(take(scores.value, own) == jnp.inf, box.at(chance), crossed)
