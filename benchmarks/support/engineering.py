"""Four kinds of problem that papers on flower pollination solve, each with a known best."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

from jocfpa.problems import Problem


def antenna(pairs: int = 5, beam: float = np.radians(13)) -> Problem:
    """Choose the currents of a linear array so that its highest side lobe is lowest, in dB.

    The elements are half a wavelength apart. The best is Dolph's Chebyshev pattern (1946).
    """
    phases = np.pi / 2 * np.sin(np.linspace(beam, np.pi / 2, 2000))
    patterns = np.cos(np.outer(phases, 2 * np.arange(pairs) + 1))
    gain = np.cosh((2 * pairs - 1) * np.arccosh(1 / np.cos(phases[0])))

    def side_lobe(currents: jax.Array) -> jax.Array:
        return 20 * jnp.log10(jnp.abs(patterns @ currents).max() / currents.sum())

    return Problem(side_lobe, np.zeros(pairs), np.ones(pairs), -20 * np.log10(gain))


def truss() -> Problem:
    """The lightest ten-bar truss, in pounds and inches, under limits on stress and deflection."""
    nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    lengths, stretching = np.zeros(10), np.zeros((10, 6, 2))
    for bar, (start, end) in enumerate(bars):
        lengths[bar] = np.linalg.norm(span := nodes[end] - nodes[start])
        stretching[bar, end], stretching[bar, start] = span / lengths[bar], -span / lengths[bar]
    stretching = stretching[:, :4].reshape(10, 8)  # the last two nodes are fixed
    loads, modulus = np.array([0, 0, 0, -1e5, 0, 0, 0, -1e5]), 1e7

    def limits(areas: jax.Array) -> jax.Array:
        stiffness = stretching.T @ ((modulus * areas / lengths)[:, None] * stretching)
        moves = jnp.linalg.solve(stiffness, loads)
        stresses = modulus * (stretching @ moves) / lengths
        return jnp.concatenate([jnp.abs(stresses) / 25e3, jnp.abs(moves) / 2]) - 1

    box = np.full(10, 0.1), np.full(10, 35.0)
    return Problem(lambda areas: 0.1 * lengths @ areas, *box, 5060.85, constraints=limits)


def clustering() -> Problem:
    """Place three centres among the 178 wines of Forina et al., for the least sum of distances."""
    from sklearn.datasets import load_wine

    wines = load_wine().data

    def distances(centres: jax.Array) -> jax.Array:
        gaps = wines[:, None] - centres.reshape(1, 3, -1)
        return jnp.sqrt((gaps**2).sum(axis=2).min(axis=1)).sum()

    return Problem(
        distances, np.tile(wines.min(axis=0), 3), np.tile(wines.max(axis=0), 3), 16292.18
    )


def recursive_filter() -> Problem:
    """Identify the coefficients of a fifth-order filter from its response to noise."""
    above = np.array([0.1084, 0.5419, 1.0837, 1.0837, 0.5419, 0.1084])
    below = np.array([1, 0.9853, 0.9738, 0.3864, 0.1112, 0.0113])
    signal = np.random.default_rng(0).uniform(-1.7, 1.7, 100)
    response = lfilter(above, below, signal)

    def error(weights: jax.Array) -> jax.Array:
        def step(delays: jax.Array, sample: jax.Array) -> tuple[jax.Array, jax.Array]:
            out = weights[0] * sample + delays[0]
            return jnp.append(delays[1:], 0) + weights[1:6] * sample - weights[6:] * out, out

        return jnp.mean((jax.lax.scan(step, jnp.zeros(5), signal)[1] - response) ** 2)

    return Problem(error, np.full(11, -2.0), np.full(11, 2.0), 0.0)
