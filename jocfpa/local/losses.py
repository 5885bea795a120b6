"""Robust losses, as in SciPy's ``least_squares``: minimize Σ f² ρ(z), with z = (r / f)².

Each is written as a plain sum of squares, of r · √(ρ(z) / z), so one descent serves them all.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jocfpa.shapes import Residuals, Scalar

# Each gives ρ(z) / z, ρ′(z), and ψ′ = ρ′ + 2 z ρ″, the slope of the influence ψ(r) = r ρ′.
ROBUST: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "soft_l1": lambda z: (2 / (jnp.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z: (
        jnp.where(z > 1, (2 * jnp.sqrt(z) - 1) / z, 1),
        jnp.where(z > 1, z**-0.5, 1),
        jnp.where(z > 1, 0, jnp.ones_like(z)),
    ),
    "cauchy": lambda z: (jnp.log1p(z) / z, 1 / (1 + z), (2 / (1 + z) - 1) / (1 + z)),
    "arctan": lambda z: (
        jnp.arctan(z) / z,
        1 / (1 + z * z),
        (4 / (1 + z * z) - 3) / (1 + z * z),
    ),
}
LOSSES = ("linear", *ROBUST, "likelihood")


def terms(loss: str, residuals: Residuals, f_scale: Scalar) -> tuple[Array, Array, Array]:
    """Return √(ρ / z), ρ′ and ψ′ at each residual."""
    limits = jnp.finfo(residuals.dtype)
    z = jnp.clip((residuals / f_scale.astype(residuals.dtype)) ** 2, limits.eps, limits.max / 4)
    mean, slope, bend = ROBUST[loss](z)
    return jnp.sqrt(mean), slope, bend
