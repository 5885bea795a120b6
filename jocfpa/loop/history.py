"""The best feasible value at evenly spaced marks of the budget.

While a loop runs, each batch writes one slot, and NaN stands in the slots that it has passed over.
So a batch costs the same however long the history is.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.loop.state import Clock, State
from jocfpa.numerics.ranking import feasible_value


def history_marks(max_evals: Array, count: int) -> Array:
    """Return ``count`` evenly spaced numbers of evaluations, the last of which is the budget."""
    return _mark(max_evals, count, np.arange(1, count + 1, dtype=max_evals.dtype))


def _mark(max_evals: Array, count: int, k: Array | np.ndarray) -> Array:
    whole, rest = max_evals // count, max_evals % count  # apart, so that nothing overflows
    return whole * k + rest * k // count


def _slot(clock: Clock, count: int) -> Array:
    """Return the first slot whose mark is not behind the clock."""
    share = clock.nfev.astype(jnp.float32) / clock.max_evals.astype(jnp.float32)
    slot = jnp.clip((share * count).astype(clock.nfev.dtype) - 2, 0, count - 1)
    for _ in range(3):  # the estimate is at most this far short
        slot += (_mark(clock.max_evals, count, slot + 1) < clock.nfev).astype(slot.dtype)
    return slot


def opened(state: State) -> Array:
    count = len(state.history)
    ahead = lax.iota(state.clock.nfev.dtype, count) > _slot(state.clock, count)
    return jnp.where(ahead | (state.clock.searched == 0), jnp.nan, state.history)


def noted(history: Array, state: State) -> Array:
    value = feasible_value(state.best.score)
    return lax.dynamic_update_index_in_dim(history, value, _slot(state.clock, len(history)), 0)


def closed(history: Array) -> Array:
    """Fill each gap with the value before it, and one at the start with the value after."""
    written = ~jnp.isnan(history)
    first = lax.argmax(written, 0, jnp.int32)
    places = jnp.where(written, lax.iota(jnp.int32, len(history)), first)
    filled = history[lax.cummax(places)]
    return jnp.where(jnp.isnan(filled), jnp.inf, filled)


def with_budget(state: State, max_evals: Array) -> State:
    """Give a run a new budget, moving its history to the new marks."""
    history = state.history
    if len(history):
        old, new = (history_marks(n, len(history)) for n in (state.clock.max_evals, max_evals))
        moved = history[jnp.maximum(jnp.searchsorted(old, new, side="right") - 1, 0)]
        history = jnp.where(new >= state.clock.nfev, feasible_value(state.best.score), moved)
    return state._replace(clock=state.clock._replace(max_evals=max_evals), history=history)
