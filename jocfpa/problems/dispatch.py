"""The economic dispatch of 40 generators with valve points.

The coefficients are those of Sinha, Chakrabarti and Chattopadhyay, "Evolutionary programming
techniques for economic load dispatch", IEEE Transactions on Evolutionary Computation, 2003.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import as_floats
from jocfpa.problems.base import Problem

DEMAND = 10_500  # MW
# A row for each generator: its least and its greatest output in MW, and a, b, c, e and f.
GENERATORS = np.array(
    [
        [36, 114, 0.0069, 6.73, 94.705, 100, 0.084],
        [36, 114, 0.0069, 6.73, 94.705, 100, 0.084],
        [60, 120, 0.02028, 7.07, 309.54, 100, 0.084],
        [80, 190, 0.00942, 8.18, 369.03, 150, 0.063],
        [47, 97, 0.0114, 5.35, 148.89, 120, 0.077],
        [68, 140, 0.01142, 8.05, 222.33, 100, 0.084],
        [110, 300, 0.00357, 8.03, 287.71, 200, 0.042],
        [135, 300, 0.00492, 6.99, 391.98, 200, 0.042],
        [135, 300, 0.00573, 6.6, 455.76, 200, 0.042],
        [130, 300, 0.00605, 12.9, 722.82, 200, 0.042],
        [94, 375, 0.00515, 12.9, 635.2, 200, 0.042],
        [94, 375, 0.00569, 12.8, 654.69, 200, 0.042],
        [125, 500, 0.00421, 12.5, 913.4, 300, 0.035],
        [125, 500, 0.00752, 8.84, 1760.4, 300, 0.035],
        [125, 500, 0.00708, 9.15, 1728.3, 300, 0.035],
        [125, 500, 0.00708, 9.15, 1728.3, 300, 0.035],
        [220, 500, 0.00313, 7.97, 647.85, 300, 0.035],
        [220, 500, 0.00313, 7.95, 649.69, 300, 0.035],
        [242, 550, 0.00313, 7.97, 647.83, 300, 0.035],
        [242, 550, 0.00313, 7.97, 647.81, 300, 0.035],
        [254, 550, 0.00298, 6.63, 785.96, 300, 0.035],
        [254, 550, 0.00298, 6.63, 785.96, 300, 0.035],
        [254, 550, 0.00284, 6.66, 794.53, 300, 0.035],
        [254, 550, 0.00284, 6.66, 794.53, 300, 0.035],
        [254, 550, 0.00277, 7.1, 801.32, 300, 0.035],
        [254, 550, 0.00277, 7.1, 801.32, 300, 0.035],
        [10, 150, 0.52124, 3.33, 1055.1, 120, 0.077],
        [10, 150, 0.52124, 3.33, 1055.1, 120, 0.077],
        [10, 150, 0.52124, 3.33, 1055.1, 120, 0.077],
        [47, 97, 0.0114, 5.35, 148.89, 120, 0.077],
        [60, 190, 0.0016, 6.43, 222.92, 150, 0.063],
        [60, 190, 0.0016, 6.43, 222.92, 150, 0.063],
        [60, 190, 0.0016, 6.43, 222.92, 150, 0.063],
        [90, 200, 0.0001, 8.95, 107.87, 200, 0.042],
        [90, 200, 0.0001, 8.62, 116.58, 200, 0.042],
        [90, 200, 0.0001, 8.62, 116.58, 200, 0.042],
        [25, 110, 0.0161, 5.88, 307.45, 80, 0.098],
        [25, 110, 0.0161, 5.88, 307.45, 80, 0.098],
        [25, 110, 0.0161, 5.88, 307.45, 80, 0.098],
        [242, 550, 0.00313, 7.97, 647.83, 300, 0.035],
    ]
)


@partial(jnp.vectorize, signature="(d)->(d)")
def meet_demand(x: Array) -> Array:
    """Share any shortfall or excess among the generators, in proportion to the room of each."""
    x = as_floats(x)
    least, most = GENERATORS.T[:2].astype(x.dtype)
    shortfall = DEMAND - x.sum()
    room = jnp.where(shortfall > 0, most - x, x - least)
    return x + shortfall * room / room.sum()


@partial(jnp.vectorize, signature="(d)->()")
def cost(x: Array) -> Array:
    """Sum a P² + b P + c + |e sin(f (least − P))| over the outputs P that meet the demand."""
    power = meet_demand(x)
    least, _, a, b, c, e, f = GENERATORS.T.astype(power.dtype)
    return jnp.sum(a * power**2 + b * power + c + jnp.abs(e * jnp.sin(f * (least - power))))


DISPATCH = Problem(cost, GENERATORS[:, 0], GENERATORS[:, 1], 121_412.54, repair=meet_demand)
