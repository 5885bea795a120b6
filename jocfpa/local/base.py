"""What the descents share."""

from typing import NamedTuple

from jax import Array

GIVE_UP = 5  # failures in a row, after which a descent is stuck


class Probe(NamedTuple):
    """A point with its value and constraints, and their derivatives."""

    point: Array  # (D,)
    values: Array  # (1 + m,)
    slopes: Array  # (1 + m, D)
