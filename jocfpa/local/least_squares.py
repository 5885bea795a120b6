"""One descent of a fit's level: Levenberg–Marquardt, SQP under constraints, or else BFGS."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jocfpa.local.base import GIVE_UP, Probe
from jocfpa.local.evaluation import Reader, Reading
from jocfpa.local.marquardt import Marquardt
from jocfpa.loop.scoring import sides_of
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.shapes import Factor, Flag, Normals, Scalar, Sides, Vector
from jocfpa.solvers.adaptive.local import descent_for
from jocfpa.solvers.search import Search


class Walk(NamedTuple):
    descent: Any
    unit: Scalar | None  # SQP sees the square of the level over this: the first finite one
    hint: Factor | None  # for differences: the factor at the accepted point, or zeros

    @property
    def stuck(self) -> Flag:
        return self.descent.failures >= GIVE_UP

    @property
    def level(self) -> Scalar:
        value = self.descent.value
        return value if self.unit is None else nonzero(self.unit) * jnp.sqrt(value)

    @property
    def pace(self) -> Scalar:
        """A fading sum of the gains in level."""
        if self.unit is None:
            return self.descent.pace
        return self.unit * self.descent.pace / nonzero(2 * jnp.sqrt(self.descent.value))


class Walker:
    def __init__(self, search: Search, reader: Reader) -> None:
        self.setup, self.goal, self.reader = search.setup, search.plan.goal, reader
        self.squares = reader.loss != "likelihood"
        self.marquardt = self.squares and not self.setup.sides
        self.descent: Any = Marquardt(self.setup) if self.marquardt else descent_for(self.setup)

    def start(self, point: Vector, scale: Vector, hint: Factor | None) -> Walk:
        unit = jnp.zeros((), self.setup.dtype) if self.squares and not self.marquardt else None
        hint = hint if self.reader.slopes.takes_hints else None
        return Walk(self.descent.start(point, scale), unit, hint)

    def step(self, walk: Walk, reading: Reading) -> Walk:
        """Take the reading at the trial point, and choose the next."""
        descent, unit, hint = walk
        if self.marquardt:
            descent = self.descent.step(descent, reading.level, reading.factor)
        else:
            unit = None if unit is None else jnp.where(unit > 0, unit, finite(reading.level))
            descent = self.descent.step(descent, self.probe(reading, unit))
        if hint is not None and reading.factor is not None:
            hint = jnp.where((descent.point == reading.point).all(), reading.factor, hint)
        return Walk(descent, unit, hint)

    def probe(self, reading: Reading, unit: Scalar | None) -> Probe:
        value, slope = reading.level, reading.slope
        if reading.factor is not None and unit is not None:
            factor = reading.factor / nonzero(unit)
            value, slope = (value / nonzero(unit)) ** 2, 2 * dot(factor[:-1], factor[-1])
        assert slope is not None
        values, slopes = value[None], slope[None]
        if reading.limits is not None:
            sides, normals = self.sides(reading)
            values, slopes = jnp.append(values, sides), jnp.concatenate([slopes, normals])
        width = nonzero(self.setup.box.width).astype(slopes.dtype)
        return Probe(reading.point, values, slopes / width)

    def sides(self, reading: Reading) -> tuple[Sides, Normals]:
        """Return the constraints as inequalities, and their gradients per width."""
        sides = sides_of(self.goal, *self.reader.answers(reading)[1:])
        assert sides is not None and reading.limits is not None
        normals = reading.limits[:, :-1]
        equalities = normals[self.reader.objective.count("constraints") :]
        return sides, jnp.concatenate([normals, -equalities])
