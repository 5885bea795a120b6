"""Quantiles of Student's t, for a number of degrees of freedom that may be traced."""

import jax.numpy as jnp
import numpy as np

from jocfpa.shapes import Scalar

# Between these the quantile is all but linear in 1 / ν.
FREEDOMS = np.r_[1:33, np.geomspace(36, 4000, 24), np.inf][::-1]


def two_sided(level: float, freedom: Scalar) -> Scalar:
    """Return the t with P(|T| ≤ t) = ``level``. Infinite ``freedom`` gives the normal's."""
    from scipy.special import stdtrit  # it is slow to import

    places, quantiles = 1 / FREEDOMS, stdtrit(FREEDOMS, (1 + level) / 2)
    return jnp.interp(1 / freedom, places.astype(freedom.dtype), quantiles.astype(freedom.dtype))
