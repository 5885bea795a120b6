"""The noise behind the standard errors of a robust fit.

With the influence ψ(r) = r ρ′, the covariance is s² (JᵀJ)⁻¹ for s² = κ² E[ψ²] / E[ψ′]² (Huber,
"Robust regression: Asymptotics, conjectures and Monte Carlo", 1973). A profile has one E[ψ′] less
(Schrader and Hettmansperger, "Robust analysis of variance based upon a likelihood ratio criterion",
1980).

If ``f_scale`` is far below the noise, ψ′ is a spike that only the few residuals meet which the fit
interpolates. So ψ′ is a difference over a bandwidth at the scale of the noise. That turns it into a
kernel estimate of the density, as in a median regression (Powell, "Estimation of monotonic
regression models under quantile restrictions", 1991).
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.losses import RobustSquares
from jocfpa.numerics.control import fori_loop
from jocfpa.numerics.linear import dot, nonzero
from jocfpa.shapes import Flag, Residuals, Scalar

NORMAL_SAMPLE = np.array([NormalDist().inv_cdf((i + 0.5) / 2000) for i in range(2000)])
NORMAL_MEDIAN = 0.6745  # of the absolute value
BANDWIDTH = 2.0  # times the noise and N^(−1/5); Silverman's rule gives 1.84 for this flat kernel
# Below this share of the noise, a loss that is not convex has so many minima that no error holds.
LEAST_SCALE = 0.8
BISECTIONS = 12


class Influence(NamedTuple):
    """Means over the residuals, in units of ``f_scale``."""

    square: Scalar  # of ψ²
    curvature: Scalar  # of ψ′
    curvature_square: Scalar
    interpolated: Scalar  # the part of a residual's ψ′ that it has only for lying at 0
    noise: Scalar  # from the median residual


def influence_of(loss: RobustSquares, residuals: Residuals) -> Influence:
    z, one = residuals / loss.f_scale.astype(residuals.dtype), jnp.ones((), residuals.dtype)
    counted = (z != 0).astype(z.dtype)
    count = nonzero(counted.sum())
    noise = _median_size(z, counted / count) / NORMAL_MEDIAN
    # The loss smooths over about one `f_scale` by itself.
    reach = jnp.sqrt(jnp.maximum((BANDWIDTH * noise * count**-0.2) ** 2 - 1, 0))
    reach = reach if loss.is_convex else 0 * reach

    def psi(z: Array) -> Array:
        return z * loss.terms(z, one)[1]

    smooths = reach > 0.1
    smoothed = (psi(z + reach) - psi(z - reach)) / nonzero(2 * reach)
    curvatures = jnp.where(smooths, smoothed, loss.terms(z, one)[2])
    means = dot(jnp.stack([psi(z) ** 2, curvatures, curvatures**2]), counted / count)
    interpolated = jnp.where(smooths, psi(reach) / (1 + reach), 0)
    return Influence(means[0], means[1], means[2], interpolated, noise)


def _median_size(z: Array, weights: Array) -> Scalar:
    """Bisect in the logarithm. A sort would keep XLA from compiling the loop to one kernel."""

    def halve(_: Array, carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle, step = carry
        below = dot((jnp.abs(z) < jnp.exp(middle)).astype(z.dtype), weights)
        return middle + jnp.where(below < 0.5, step, -step), step / 2

    zero = jnp.zeros_like(z[0] * weights[0])
    return jnp.exp(fori_loop(BISECTIONS, halve, (0 * jnp.nan_to_num(z[0]), zero + 16))[0])


def robust_noise(
    loss: RobustSquares, influence: Influence, count: Scalar, rank: Scalar, known: bool
) -> tuple[Scalar, Scalar, Flag]:
    """Return s, the s of a profile, and whether ``f_scale`` is too small for either.

    If the noise is ``known``, the residuals are said to be standard normal.
    """
    f_scale = loss.f_scale.astype(count.dtype)
    if known:
        sample = jnp.asarray(NORMAL_SAMPLE, count.dtype)
        psi = sample * loss.terms(sample)[1]
        # For normal residuals E[ψ′] = E[r ψ] (Stein's identity), which needs no derivative.
        size, curvature = jnp.sqrt((psi**2).mean()), (sample * psi).mean()
        correction = jnp.ones_like(count)
        noise = 1 / f_scale
    else:
        share, noise = rank / nonzero(count), influence.noise
        size = f_scale * jnp.sqrt(influence.square / nonzero(1 - share))
        excess = jnp.maximum(influence.interpolated - influence.curvature, 0)
        curvature = influence.curvature - share * excess
        correction = 1 + share * (influence.curvature_square / influence.curvature**2 - 1)
    s = jnp.where(curvature > 0, correction * size / curvature, jnp.inf)
    too_small = (not loss.is_convex) & ((LEAST_SCALE * noise > 1) | ~(curvature > 0))
    return s, s * jnp.sqrt(nonzero(curvature)), too_small
