"""Quantiles of Student's t, for a number of degrees of freedom that may be traced."""

import functools
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np

from jocfpa.shapes import Scalar

# Between these the quantile is all but linear in 1 / ν.
FREEDOMS = np.r_[1:33, np.geomspace(36, 4000, 24)]


def two_sided(level: float, freedom: Scalar) -> Scalar:
    """Return the t with P(|T| ≤ t) = ``level``. Infinite ``freedom`` gives the normal's."""
    places = np.r_[0, 1 / FREEDOMS[::-1]].astype(freedom.dtype)
    return jnp.interp(1 / freedom, places, _table(level).astype(freedom.dtype))


@functools.lru_cache(maxsize=16)
def _table(level: float) -> np.ndarray:
    """Integrate the density, which is cos^(ν − 1) θ in terms of t = √ν tan θ."""
    angles = np.linspace(0, np.pi / 2, 2**14 + 1)
    cosines = np.cos((angles[1:] + angles[:-1]) / 2)

    def quantile(freedom: float) -> float:
        mass = np.r_[0, np.cumsum(cosines ** (freedom - 1))]
        return np.sqrt(freedom) * np.tan(np.interp(level * mass[-1], mass, angles))

    return np.array([NormalDist().inv_cdf((1 + level) / 2), *map(quantile, FREEDOMS[::-1])])
