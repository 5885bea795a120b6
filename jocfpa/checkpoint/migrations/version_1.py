"""Migration of checkpoints in format 1.

The paper's method kept the state that it has now. The adaptive method's was of another design, so
it begins anew, with the best point, the counts and the history. Those files do not hold the batch
that ``AskTell`` was waiting on, so ``waiting_batch`` repeats that release's arithmetic to find it.
"""

import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.tracing import is_array
from jocfpa.local.quasi_newton import unit_hessian
from jocfpa.loop.state import State
from jocfpa.numerics.box import Box
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Score, best_index, better, choose, take
from jocfpa.solvers.adaptive import success_history
from jocfpa.solvers.adaptive.cma.folding import fold, unfold
from jocfpa.solvers.adaptive.cma.gaussian import Gaussian

FIELD, SCOUT, SWARM = range(3)


def settings_now(old: dict[str, Any], now: dict[str, Any], args: Any) -> dict[str, Any]:
    """Restate the settings that are written differently now, where they agree."""
    old = old | {"fun": now.get("fun")}
    if old.get("args") == _digest(args):
        old["args"] = now.get("args")
    for name in ("lower", "upper"):  # a float32 box was rounded to the nearest, not inward
        comparable = now.get("dtype") == "float32" and np.shape(old.get(name, ())) == np.shape(
            now[name]
        )
        if comparable and np.allclose(old[name], now[name], 2.0**-23, 2.0**-126):
            old[name] = now[name]
    return old


def _digest(args: Any) -> str | None:
    digest = hashlib.sha256()
    for leaf in filter(is_array, jax.tree.leaves(args)):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        try:
            array = jax.random.key_data(leaf) if is_key else jnp.asarray(leaf)
        except OverflowError:  # that release took no such int
            return None
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def cleaned(old: dict[str, Any], fresh: State) -> dict[str, Any]:
    """Keep the entries that formats 1 and 2 share, and add what 2 ranks constraints by."""
    kept = ["state.clock", "state.seed", "state.best", "state.history"]
    if fresh.signature.solver == "OCFPA":
        kept.append("state.method")
    arrays = {name: a for name, a in old.items() if name.startswith(tuple(kept))}
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf)[(0,) * np.ndim(fresh.sign)], fresh.space)
    for name in {"state.best.point", "state.method.flowers.point"} & arrays.keys():
        arrays[name] = np.clip(arrays[name], *map(np.asarray, first.box()))
    if fresh.ranking is not None:  # the stored scores add up the excesses without weights
        arrays["state.guide.weights"] = np.ones_like(fresh.ranking.weights)
        best = {name: a for name, a in arrays.items() if name.startswith("state.best")}
        arrays |= {name.replace("best", "guide.leader"): a for name, a in best.items()}
    return arrays


def waiting_batch(arrays: dict[str, Any], box: Box, pop_size: int) -> Array:
    """Return the points that the adaptive method had been asked for."""

    def get(name: str) -> Any:
        return jnp.asarray(arrays[f"state.{name}"]) if f"state.{name}" in arrays else None

    def score(name: str) -> Score:
        return Score(get(f"{name}.value"), get(f"{name}.violation"))

    def cloud(name: str) -> Gaussian:
        return Gaussian(*(get(f"method.{name}.gaussian.{field}") for field in Gaussian._fields))

    dim, draws = box.dim, Draws(get("seed"), get("clock.nit"))
    budget, searched, nit, last = (
        int(get(f"clock.{name}")) for name in ("max_evals", "searched", "nit", "last_phase")
    )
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
            holders = [
                n for n in ("scout", "swarm") if not better(best, score(f"method.{n}.record"))
            ]
            mean = unfold(get("best.point"), box)
            size = jnp.asarray(0.15 if nit == 1 else 0.01, mean.dtype)
            around = Gaussian(mean, size, unit_hessian(mean), mean)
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
    return fold(gaussian.mean[None] + gaussian.size * box.width[None] * gaussian.apply_root(z), box)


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
    remembered = take(memory, draws.below(slot, (n,), success_history.SLOTS))
    tried = success_history.vary(remembered, draws.uniform(step, (n,)), draws.uniform(rate, (n,)))
    groups = draws.below(rivals, (n, 8), alive)
    elite = jax.vmap(lambda group: take(group, best_index(take(scores, group))))(groups)
    j = draws.other_below(first, own, alive)
    k = draws.other_below(second, j, alive)
    x_k = choose(draws.uniform(old, (n,)) < 0.6, take(archive, k), take(points, k))
    moved = x + tried[:, :1].astype(x.dtype) * ((take(points, elite) - x) + (take(points, j) - x_k))
    moved = jnp.where(moved == box.clip(moved), moved, (x + box.clip(moved)) / 2)
    chance = draws.uniform(cross, x.shape)
    one = jnp.arange(box.dim, dtype=jnp.int32)[None] == draws.below(sure, (n, 1), box.dim)
    crossed = jnp.where((chance < tried[:, 1:]) | one, moved, x)
    return choose(take(scores.value, own) == jnp.inf, box.at(chance), crossed)
