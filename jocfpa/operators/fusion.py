"""Control over what XLA fuses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def computed_once(compute: Callable[[], Array]) -> Array:
    """Compute an array in a kernel of its own, and store it.

    XLA's CPU backend otherwise repeats a chain of cheap operations in every kernel that reads its
    result. JAX 0.10 drops a plain barrier before it fuses, but never fuses across a conditional.
    """
    compute = jax.jit(compute)  # traced once, for its shape and for both platforms
    like = jax.eval_shape(compute)

    def fenced() -> Array:
        return lax.cond(lax.optimization_barrier(True), compute, lambda: jnp.zeros_like(like))

    return lax.platform_dependent(cpu=fenced, default=compute)
