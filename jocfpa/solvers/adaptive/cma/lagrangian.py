"""An augmented Lagrangian that adapts to a population.

It follows Atamna, Auger and Hansen, "Augmented Lagrangian constraint handling for CMA-ES: Case of a
single linear constraint", 2016.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jocfpa.numerics.linear import finite, nonzero
from jocfpa.shapes import ConstraintValues

DAMPING = 5  # a multiplier takes one part in this many of the textbook step ω g


class Lagrangian(NamedTuple):
    """f + Σ γ g + ½ ω g², with each g held above −γ / ω, where its term is least."""

    multipliers: ConstraintValues  # γ
    penalties: ConstraintValues  # ω, and 0 until it is set

    def merit(self, values: Array, constraints: Array) -> Array:
        gamma, omega = self.multipliers[None], self.penalties[None]
        g = jnp.maximum(constraints, -gamma / nonzero(omega))
        merit = values + (g * (gamma + omega / 2 * g)).sum(axis=1)
        return jnp.where(jnp.isnan(merit), jnp.inf, merit)

    def started(self, values: Array, constraints: Array) -> "Lagrangian":
        """Set each penalty so that, over the batch, its term varies as much as the values do."""
        first = finite(nonzero(_spread(values)) / _spread(constraints) / _spread(constraints))
        return self._replace(penalties=jnp.where(self.penalties > 0, self.penalties, first))

    def adapted(self, constraints: Array, rate: Array) -> "Lagrangian":
        """Stiffen a constraint while the batch lies to one side of it, and soften it after."""
        g, spread = _centre(constraints), _spread(constraints)
        active = self.multipliers + self.penalties * (g + spread) > 0
        change = jnp.where(active, jnp.where(jnp.abs(g) > spread, rate, -rate / 2), 0)
        multipliers = jnp.maximum(self.multipliers + self.penalties * g / DAMPING, 0)
        return Lagrangian(finite(multipliers), finite(self.penalties * jnp.exp(change)))


def _centre(rows: Array) -> Array:
    count = jnp.isfinite(rows).sum(axis=0).astype(rows.dtype)
    return finite(rows).sum(axis=0) / nonzero(count)


def _spread(rows: Array) -> Array:
    return _centre(jnp.abs(rows - _centre(rows)[None]))
