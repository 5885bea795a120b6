"""Lennard-Jones clusters."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.problems.base import Problem

MAX_ATOMS = 2000  # a batch of 20 points then holds 80 million pairs
KNOWN_MINIMA = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    7: -16.505384,
    13: -44.326801,
    19: -72.659782,
    38: -173.928427,
}


def energy(x: Array) -> Array:
    """Sum r⁻¹² − 2r⁻⁶ over all pairs of atoms. x holds each atom's three coordinates in turn."""
    axes = x.reshape(-1, 3).T
    squares = sum((axis[:, None] - axis[None, :]) ** 2 for axis in axes)
    pairs = ~np.eye(axes.shape[1], dtype=bool)
    sixth = 1 / jnp.where(pairs, squares, 1) ** 3
    return jnp.where(pairs, sixth * (sixth - 2), 0).sum() / 2


def cluster(dim: int) -> Problem:
    atoms = dim // 3
    if dim % 3 or atoms < 2:
        raise ValueError(f"`dim` must be 3 for each of two or more atoms, such as 39, not {dim}.")
    if atoms > MAX_ATOMS:
        raise ValueError(f"A cluster may have {MAX_ATOMS:,} atoms, not {atoms:,}. Lower `dim`.")
    # A cube with about five times the volume of the packed cluster.
    upper = np.full(dim, 0.75 * atoms ** (1 / 3))
    return Problem(energy, -upper, upper, KNOWN_MINIMA.get(atoms, np.nan))
