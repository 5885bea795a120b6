"""The losses of a fit.

The robust ones are those of SciPy's ``least_squares``: minimize Σ f² ρ(z), with z = (r / f)². Each
is written as a plain sum of squares, of r · √(ρ(z) / z), so one local solver serves them all. So is
the Poisson deviance (Laurence and Chromy, "Efficient maximum likelihood estimator fitting of
histograms", 2010).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jocfpa.shapes import Residuals, Scalar

# Each gives ρ(z) / z, ρ′(z), and ψ′ = ρ′ + 2 z ρ″, the derivative of the influence ψ(r) = r ρ′.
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
LOSSES = ("linear", *ROBUST, "poisson", "likelihood")
REDESCENDING = ("cauchy", "arctan")  # their influence falls again, so they are not convex


def terms(loss: str, residuals: Residuals, f_scale: Scalar) -> tuple[Array, Array, Array]:
    """Return √(ρ / z), ρ′ and ψ′ at each residual."""
    limits = jnp.finfo(residuals.dtype)
    z = jnp.clip((residuals / f_scale.astype(residuals.dtype)) ** 2, limits.eps, limits.max / 4)
    mean, first, second = ROBUST[loss](z)
    return jnp.sqrt(mean), first, second


def deviances(expected: Array, counts: Array) -> Array:
    """Return 2 (μ − y − y log(μ / y)) for each bin, in a form that rounds little where μ ≈ y."""
    seen = counts > 0
    excess = jnp.where(seen, (expected - counts) / jnp.where(seen, counts, 1), 0)
    # Far below the count, 1 + excess would round to 0.
    ratio = jnp.where(excess < -0.5, expected / jnp.where(seen, counts, 1), 1 + excess)
    rounding = jnp.where(excess < -0.5, 0, (excess - (ratio - 1)) / jnp.where(ratio > 0, ratio, 1))
    halves = jnp.where(seen, counts * (excess - jnp.log(ratio) - rounding), expected - counts)
    return jnp.where((expected < 0) | (counts < 0), jnp.nan, 2 * halves)


def saturated(counts: Array) -> Scalar:
    """Return −log L of the Poisson model that expects just the counts."""
    return (counts - xlogy(counts, counts) + gammaln(counts + 1)).sum()
