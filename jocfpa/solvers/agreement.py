"""The evidence behind ``tol``: how many independent searches ended at the best value."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Agreement(NamedTuple):
    value: Array  # the best when the count began
    hits: Array  # searches that ended there since
    misses: Array  # and those that ended elsewhere

    def after(self, found: Array, best: Array, margin: Array, counts: Array) -> "Agreement":
        """Count a search that ended at ``found``. A better best begins the count anew."""
        anew = best < self.value - margin
        hit = (found <= best + margin) & (found < jnp.inf)
        return Agreement(
            jnp.where(anew, best, self.value),
            jnp.where(anew, 1, self.hits + (counts & hit).astype(jnp.int32)),
            self.misses + (counts & (anew ^ ~hit) & (self.value < jnp.inf)).astype(jnp.int32),
        )


def no_agreement(like: Array) -> Agreement:
    return Agreement(jnp.full((), jnp.inf, like.dtype), jnp.int32(0), jnp.int32(0))
