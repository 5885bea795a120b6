"""Migration of checkpoints in format 2.

A fit then ranked points by their sum of squares, and now does by its root. It keeps its best point,
its counts, its history and the descents that have agreed, and begins a new descent. The adaptive
method then had L-SHADE for every problem; where it has none now, CMA-ES takes over its turn.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.loop.state import State, named
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan
from jocfpa.solvers.adaptive.schedule import EVOLVE, SMALL
from jocfpa.solvers.fit.solver import Fitting


def arrays_now(old: dict[str, Any], fresh: State) -> dict[str, Any]:
    # Those stamps did not cover the code. One of zeros has the best point evaluated again.
    arrays = old | {"state.stamp": np.zeros_like(fresh.stamp)}
    wanted = named(fresh)
    if fresh.kind.fit:
        arrays = {
            name.replace("polish.agreement", "fit.agreement"): a for name, a in arrays.items()
        }
        squares = (".score.value", ".history", ".first", "fit.agreement.value")
        arrays |= {name: np.sqrt(a) for name, a in arrays.items() if name.endswith(squares)}
        return {name: arrays.get(name, leaf) for name, leaf in wanted.items()}
    if is_evolving_no_more(old, fresh).any():
        kind = arrays["state.method.episode.kind"]
        arrays["state.method.episode.kind"] = np.where(kind == EVOLVE, SMALL, kind).astype(
            kind.dtype
        )
    dropped = ("state.polish.independent", "state.method.shade")
    arrays = {n: a for n, a in arrays.items() if n in wanted or not n.startswith(dropped)}
    return {name: leaf for name, leaf in wanted.items() if name.endswith(".rugged")} | arrays


def is_evolving_no_more(old: dict[str, Any], fresh: State) -> np.ndarray:
    """Mark the runs that were in a turn of L-SHADE, which their method no longer has."""
    kind = np.asarray(old.get("state.method.episode.kind", -1))
    return (kind == EVOLVE) & (getattr(fresh.method, "shade", None) is None)


def with_slopes(objective: Objective, plan: Plan, state: State) -> State:
    """Take a fit's slopes at its best point again, for its errors. This is outside ``nfev``."""
    return jax.device_get(objective.compiled(_with_slopes)(plan, state))


def _with_slopes(objective: Objective, plan: Plan, state: State) -> State:
    if state.seed.ndim > 1:
        return jax.lax.map(lambda state: _with_slopes(objective, plan, state), state)
    reader, fit = Fitting(plan, objective, len(state.x0)).reader, state.fit
    reading, room = fit.at_best, state.clock.max_evals
    for _ in range(1 + reader.slopes.takes_hints):
        reading, residuals, _cost = reader.read(state.best.point, reading.factor, room)
    fit = fit._replace(
        at_best=reading, measured=jnp.abs(residuals) > 0, settled=fit.agreement.hits > 0
    )
    return state._replace(fit=fit)
