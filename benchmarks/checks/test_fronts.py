"""How often fronts reach the true one."""

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa import ocfpa_pareto
from tests.test_pareto import on_a_sphere


def test_it_passes_most_of_many_local_fronts():
    """DTLZ1, shifted. Along each variable, its local fronts lie 1, 4, 9, ... above the true one."""

    def rippled(x):
        z = x[1:] - np.linspace(0.2, 0.77, 9)
        height = 1 + 100 * (z**2 + 1 - jnp.cos(20 * np.pi * z)).sum()
        return x[0] * height, (1 - x[0]) * height

    fronts = jax.lax.map(
        lambda key: ocfpa_pareto(rippled, np.zeros(10), 1, key, max_evals=20_000), np.arange(80)
    )
    assert np.nanmedian(fronts.fun.sum(axis=2) - 1, axis=1).mean() < 1.7


def test_a_front_on_a_curved_surface_reaches_its_ends():
    options = {"equalities": on_a_sphere, "maximize": True, "points": 40}
    fronts = [ocfpa_pareto(lambda x: x[1:3], [0] * 5, 3, key, **options) for key in range(10)]
    assert np.median([np.nanmax(front.fun, axis=0).min() for front in fronts]) > 0.96
