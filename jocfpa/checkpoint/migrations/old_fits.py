"""Migration of fits in formats 2 and 3.

A fit keeps its best point, its counts, its history and the descents that have agreed. Its next
descent begins at the best point. That point is evaluated again for the errors, outside ``nfev``.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.loop.state import State, named
from jocfpa.loop.task import Task
from jocfpa.result import Fit
from jocfpa.solvers.fit.evidence import FEW_HITS, HITS, MANY
from jocfpa.solvers.fit.state import FitState
from jocfpa.solvers.fit.steps import Fitting
from jocfpa.solvers.multistart import Agreement
from jocfpa.status import Missing


def taken_up(task: Task, state: State, old: dict[str, Any]) -> State:
    def count(name: str) -> np.ndarray:
        stored = old.get(f"state.fit.{name}", old.get(f"state.polish.{name}", 0))
        return np.broadcast_to(stored, state.sign.shape).astype(np.int32)

    counts = [count(name) for name in ("agreement.hits", "agreement.misses", "steps")]
    descents = count("descents") if "state.fit.descents" in old else 0 * counts[0]
    return jax.device_get(task.compiled(_taken_up)(state, (*counts, descents)))


def _taken_up(task: Task, state: State, counts: Any) -> State:
    if state.seed.ndim > 1:
        return jax.lax.map(lambda run: _taken_up(task, *run), (state, counts))
    steps, (hits, misses, taken, descents) = task.bind(), counts
    assert isinstance(steps, Fitting)
    fit: FitState = state.parts["fit"]
    best, point, room = fit.at_best, state.best.point, state.clock.max_evals
    for _ in range(1 + steps.jacobians.takes_hints):
        best, _nfev = steps.evaluator.at(point, best.derivatives, room)
    agreed = (hits >= HITS) | (hits >= FEW_HITS) & (hits + misses >= MANY)
    descent = steps.local.start(point, steps.starts.first(state, point).scale)
    fit = fit._replace(
        current=steps.begun(descent, jnp.zeros((), bool), fit.current.to_beat),
        descents=descents + (taken > 0).astype(jnp.int32) * (descents > 0).astype(jnp.int32),
        settled=hits > 0,
        converged=agreed & (~steps.judge.idle(best).any() | (hits + misses >= MANY)),
        at_best=best,
        measured=best.pattern.nonzero,
        measures=steps.measuring.at(best, room)[0],
        minima=fit.minima.inserted(point, best.cost, hits, jnp.int32(0), len(fit.minima.costs)),
        evidence=fit.evidence._replace(agreement=Agreement(state.best.score.value, hits, misses)),
    )
    return state.with_parts(fit=fit)


def results_now(old: dict[str, Any], blank: Fit) -> dict[str, Any]:
    """Add the fields that finished fits did not have, as far as the others tell them."""
    arrays = named(blank, "result") | old
    missing, freedom = old["result.spread.missing"], old["result.spread.freedom"]
    x = jax.tree.unflatten(
        jax.tree.structure(blank.x), [old[n] for n in named(blank.x, "result.x")]
    )
    flat = np.concatenate([leaf.reshape(len(missing), -1) for leaf in jax.tree.leaves(x)], axis=1)
    bounds = old["result.spread.bounds"]
    gap = np.abs(flat[:, None] - bounds).min(axis=1)
    at_bound = (missing == Missing.LIMITED) & (gap <= 1e-5 * (bounds[:, 1] - bounds[:, 0]))
    start = 0
    for name, leaf in named(x).items():
        size = leaf[0].size
        arrays[f"result.at_bound{name}"] = at_bound[:, start : start + size].reshape(leaf.shape)
        arrays[f"result.minima.x{name}"][:, 0], start = leaf, start + size
    arrays["result.minima.fun"][:] = np.inf
    arrays["result.minima.fun"][:, 0] = old["result.fun"]
    dof = freedom - at_bound.sum(axis=1).astype(freedom.dtype)
    return arrays | {"result.dof": np.where(np.isfinite(dof), dof, np.nan).astype(freedom.dtype)}
