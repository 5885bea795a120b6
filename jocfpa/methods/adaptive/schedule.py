"""Which search of the adaptive method goes next: the one that has had least for its share."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.operators.agreement import Agreement

# The kinds of episode: BFGS or SQP, the axes, CMA-ES with a small and a large population, L-SHADE.
LOCAL, AXES, SMALL, LARGE, EVOLVE, OPENING = range(6)
KINDS = np.arange(OPENING, dtype=np.int32)

# A kind is due at the time DELAY + spent / SHARE, in evaluations per variable. The second rows
# serve problems that hinge on their integers, where L-SHADE pays and descents do not.
SHARES = np.array([[0.15, 0.02, 0.15, 0.55, 0.15], [0.03, 0.02, 0.15, 0.55, 1.8]], np.float32)
DELAYS = np.array([[-600, 500, 100, 0, 2800], [1000, 500, 100, 0, -500]], np.float32)
ADDITIVE_SHARE, ADDITIVE_DELAY = 0.5, -600  # of the axes, on a separable objective
FAVOUR = 2  # the share of the kind that found the best point is multiplied by this


class Ledger(NamedTuple):
    """What the episodes have cost and achieved."""

    spent: Array  # evaluations per variable, by kind
    holder: Array  # the kind that found the best point
    additive: Array  # whether the objective looks separable
    pieces: Array  # batches in a generation of the next large CMA-ES
    agreement: Agreement | None

    def next_kind(self, discrete: Array, barred: np.ndarray) -> Array:
        shares, delays = (jnp.where(discrete, rows[1], rows[0]) for rows in (SHARES, DELAYS))
        separable = (KINDS == AXES) & self.additive
        shares = jnp.where(separable, ADDITIVE_SHARE, shares)
        shares = jnp.where(self.holder == KINDS, FAVOUR * shares, shares)
        due = jnp.where(separable, ADDITIVE_DELAY, delays) + self.spent / shares
        return lax.argmin(jnp.where(barred, jnp.inf, due), 0, jnp.int32)
