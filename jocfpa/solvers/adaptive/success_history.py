"""SHADE's memory of the step sizes and crossover rates that have lately succeeded."""

import jax.numpy as jnp
from jax import Array, lax

from jocfpa.numerics.draws import to_normal
from jocfpa.numerics.ranking import Score

SLOTS = 5  # H in SHADE
SPREAD = 0.1  # of the draws around a remembered value, as in SHADE


def blank_memory() -> Array:
    """Return (SLOTS, 2): a step size and a crossover rate in each slot."""
    return jnp.full((SLOTS, 2), 0.5, jnp.float32)


def vary(remembered: Array, uniform: Array, other: Array) -> Array:
    """Draw (n, 2): steps from the positive part of a Cauchy distribution, and normal rates."""
    step, rate = remembered.T
    at_zero = jnp.arctan(-step / SPREAD)
    step += SPREAD * jnp.tan(at_zero + (jnp.pi / 2 - at_zero) * uniform)
    rate += SPREAD * to_normal(other)
    return jnp.stack([jnp.clip(step, 1e-3, 1), jnp.clip(rate, 0, 1)], axis=1)


def gains(parents: Score, trials: Score, won: Array) -> Array:
    """Weigh each success by its gain: in violation if any has one, and in value otherwise."""
    gain = parents.value - trials.value
    if parents.violation is not None and trials.violation is not None:
        relief = parents.violation - trials.violation
        gain = jnp.where((won & (relief > 0)).any(), relief, gain)
    gain = jnp.where(won & jnp.isfinite(gain), gain, 0)
    return (gain / jnp.where(gain.max() > 0, gain.max(), 1)).astype(jnp.float32)


def remember(memory: Array, turn: Array, tried: Array, weights: Array, rate: Array) -> Array:
    """Move one slot, by the share ``rate``, toward the weighted Lehmer mean of what was tried."""
    weighted = weights[:, None] * tried
    mean = (weighted * tried).sum(axis=0) / jnp.maximum(weighted.sum(axis=0), 1e-9)
    slot = (lax.iota(turn.dtype, SLOTS) == turn % SLOTS) & (weights.max() > 0)
    return memory + jnp.where(slot, rate, 0)[:, None] * (mean[None] - memory)
