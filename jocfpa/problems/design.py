"""Engineering design problems, in their customary forms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.problems.base import Problem


def welded_beam() -> Problem:
    """Coello's form. x: the weld's thickness and length, and the bar's height and width."""
    load, span, young, shear_modulus = 6000.0, 14.0, 30e6, 12e6

    def cost(x: Array) -> Array:
        weld, length, height, width = x
        return 1.10471 * weld**2 * length + 0.04811 * height * width * (span + length)

    def constraints(x: Array) -> Array:
        weld, length, height, width = x
        middle = ((weld + height) / 2) ** 2
        radius = jnp.sqrt(length**2 / 4 + middle)
        inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + middle)
        direct = load / (2**0.5 * weld * length)
        twist = load * (span + length / 2) * radius / inertia
        shear = jnp.sqrt(direct**2 + direct * twist * length / radius + twist**2)
        slender = 1 - height / (2 * span) * (young / (4 * shear_modulus)) ** 0.5
        buckling = 4.013 * young * height * width**3 / 6 / span**2 * slender
        return jnp.stack(
            [
                shear - 13600,
                6 * load * span / (width * height**2) - 30000,
                weld - width,
                0.10471 * weld**2 + 0.04811 * height * width * (span + length) - 5,
                0.125 - weld,
                4 * load * span**3 / (young * height**3 * width) - 0.25,
                load - buckling,
            ]
        )

    lower, upper = np.full(4, 0.1), np.array([2.0, 10, 10, 2])
    return Problem(cost, lower, upper, 1.7248523086, constraints=constraints)


def pressure_vessel(stepped: bool) -> Problem:
    """x: the thicknesses of shell and head (in steps of 0.0625 if stepped), radius and length."""
    unit = 0.0625 if stepped else 1.0

    def cost(x: Array) -> Array:
        shell, head, radius, length = unit * x[0], unit * x[1], x[2], x[3]
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return material + shell**2 * (3.1661 * length + 19.84 * radius)

    def constraints(x: Array) -> Array:
        shell, head, radius, length = unit * x[0], unit * x[1], x[2], x[3]
        volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
        return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume])

    thinnest = 1.0 if stepped else 0.0
    return Problem(
        cost,
        np.array([thinnest, thinnest, 10, 10]),
        np.array([99.0, 99, 200, 200]),
        6059.714335 if stepped else 5885.3327736,
        constraints=constraints,
        integer=np.array([True, True, False, False]) if stepped else None,
    )


def spring() -> Problem:
    """x: the diameters of wire and coil, and the number of turns."""

    def weight(x: Array) -> Array:
        wire, coil, turns = x
        return (turns + 2) * coil * wire**2

    def constraints(x: Array) -> Array:
        wire, coil, turns = x
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
        return jnp.stack(
            [
                1 - coil**3 * turns / (71785 * wire**4),
                shear + 1 / (5108 * wire**2) - 1,
                1 - 140.45 * wire / (coil**2 * turns),
                (wire + coil) / 1.5 - 1,
            ]
        )

    lower, upper = np.array([0.05, 0.25, 2]), np.array([2, 1.3, 15])
    return Problem(weight, lower, upper, 0.012665232788, constraints=constraints)


def speed_reducer() -> Problem:
    """x: face width, tooth module, teeth, and the lengths and diameters of two shafts."""

    def weight(x: Array) -> Array:
        face, module, teeth, l1, l2, d1, d2 = x
        gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        hubs = 7.4777 * (d1**3 + d2**3) - 1.508 * face * (d1**2 + d2**2)
        return gears + hubs + 0.7854 * (l1 * d1**2 + l2 * d2**2)

    def constraints(x: Array) -> Array:
        face, module, teeth, l1, l2, d1, d2 = x
        pitch = module * teeth
        ratios = [
            27 / (face * module * pitch),
            397.5 / (face * pitch**2),
            1.93 * l1**3 / (pitch * d1**4),
            1.93 * l2**3 / (pitch * d2**4),
            jnp.sqrt((745 * l1 / pitch) ** 2 + 16.9e6) / (110 * d1**3),
            jnp.sqrt((745 * l2 / pitch) ** 2 + 157.5e6) / (85 * d2**3),
            pitch / 40,
            5 * module / face,
            face / (12 * module),
            (1.5 * d1 + 1.9) / l1,
            (1.1 * d2 + 1.9) / l2,
        ]
        return jnp.stack(ratios) - 1

    lower = np.array([2.6, 0.7, 17, 7.3, 7.3, 2.9, 5.0])
    upper = np.array([3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5])
    integer = np.arange(7) == 2
    return Problem(weight, lower, upper, 2994.4710661, constraints=constraints, integer=integer)


def gear_train() -> Problem:
    """x: the teeth of four gears, whose ratio should be 1 / 6.931."""

    def error(x: Array) -> Array:
        return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2

    lower, upper, solution = np.full(4, 12.0), np.full(4, 60.0), np.array([16.0, 19, 43, 49])
    return Problem(error, lower, upper, 2.7008571489e-12, solution, integer=np.ones(4, bool))


DESIGNS = {
    "welded_beam": welded_beam(),
    "pressure_vessel": pressure_vessel(stepped=False),
    "pressure_vessel_stepped": pressure_vessel(stepped=True),
    "spring": spring(),
    "speed_reducer": speed_reducer(),
    "gear_train": gear_train(),
}
