"""The observed information of a likelihood: the Hessian of −log L at its minimum.

Its inverse is the covariance (Efron and Hinkley, "Assessing the accuracy of the maximum likelihood
estimator: Observed versus expected Fisher information", 1978).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.local.autodiff import NO_DERIVATIVE, first_that_traces
from jocfpa.local.jacobians import NEAR_ZERO, ROUNDINGS, Slopes
from jocfpa.numerics.control import times
from jocfpa.numerics.linear import dot, finite, nonzero
from jocfpa.shapes import Matrix, Vector

ROUNDS = 4  # of differences, each along the axes that the one before has found
GROWTH = 30  # the most by which a step may grow or shrink from one round to the next
STEPS = (0.01, 0.3)  # the shortest and the longest step to aim at, in standard errors
LONGEST = 0.02  # of a variable's size, or of the box; or so many of its own standard errors:
LONGEST_ALONE = 3


class Information(NamedTuple):
    point: Vector  # where it was taken; NaN before
    hessian: Matrix  # per width²
    blur: Vector  # along a direction v, a curvature below |v ⊙ blur|² may be all error


class Surveyor:
    def __init__(self, slopes: Slopes) -> None:
        self.slopes, self.box, self.dtype = slopes, slopes.box, slopes.dtype
        self.second = None
        if slopes.exact:
            modes = [jax.jacfwd(jax.jacfwd(self.total)), jax.jacrev(jax.jacrev(self.total))]
            try:
                self.second = first_that_traces(modes, *[slopes.space.lower] * 3)
            except NO_DERIVATIVE:
                self.second = None
        dim = self.box.dim
        self.pairs = np.triu_indices(dim)
        self.cost = ROUNDS * (2 * len(self.pairs[0]) + 1) if self.second is None else 1

    def blank(self) -> Information:
        zeros = jnp.zeros(self.box.dim, self.dtype)
        return Information(self.box.lower[0] + jnp.nan, jnp.diag(zeros), zeros)

    def total(self, move: Vector, x: Vector, units: Vector) -> Array:
        """Return −log L at a move from ``x``. It is linear in ``x``, whatever scale is searched."""
        return self.slopes.objective.call("fun", x + units * move).sum()

    def at(self, point: Vector) -> Information:
        if self.second is None:
            return self.by_differences(point)
        slopes = self.slopes
        x = slopes.space.decode(point[None])[0]
        units = jnp.where(slopes.free, slopes.width * slopes.space.stretch(x), 0)
        hessian = self.second(jnp.zeros_like(x), x, units).astype(self.dtype)
        # Along a curved valley the curvature is as large as the slope that the descent left.
        share = (ROUNDINGS * slopes.eps**0.5) ** 0.5
        return Information(point, hessian, share * jnp.sqrt(jnp.abs(jnp.diagonal(hessian))))

    def by_differences(self, point: Vector) -> Information:
        """Second differences along steps b, with bᵀ H b = Δ² for the H of the round before."""
        slopes, (first, second), dim = self.slopes, self.pairs, self.box.dim
        size = jnp.clip(slopes.space.magnitude(point) / slopes.width, NEAR_ZERO, 1).astype(
            self.dtype
        )

        def round_(_: Array, carry: tuple[Matrix, Information]) -> tuple[Matrix, Information]:
            steps, _old = carry
            moves = jnp.where(
                (first == second)[:, None], steps[first], steps[first] + steps[second]
            )
            moves = jnp.where(slopes.free[None], moves.astype(point.dtype) * slopes.width[None], 0)
            reach = jnp.abs(moves).max(axis=0)  # near a wall, the centre gives way
            centre = jnp.clip(point, self.box.lower[0] + reach, self.box.upper[0] - reach)[None]
            points = self.box.clip(jnp.concatenate([centre + moves, centre - moves, centre]))
            terms = slopes.evaluate(points)[:, : slopes.objective.count("fun")]
            bends = sum(jnp.split((terms[:-1] - terms[-1:]).sum(axis=1), 2))
            table = jnp.zeros((dim, dim), self.dtype).at[first, second].set(bends)
            own = jnp.diagonal(table)
            crossed = jnp.triu(table - own[:, None] - own[None], 1) / 2
            seen, inverse = crossed + crossed.T + jnp.diag(own), jnp.linalg.inv(steps)
            hessian = dot(dot(inverse, seen), inverse.T)

            noise = slopes.eps * jnp.abs(terms[-1]).sum()
            aim = jnp.clip(10 * noise**0.25, *STEPS)
            alone = LONGEST_ALONE * lax.rsqrt(nonzero(jnp.abs(jnp.diagonal(hessian))))
            longest = jnp.minimum(jnp.maximum(LONGEST * size, alone), LONGEST)
            ridged = finite(seen) / aim**2 + dot(steps / longest[None] ** 2, steps.T)
            roots, axes = jnp.linalg.eigh(ridged)
            growth = jnp.clip(lax.rsqrt(jnp.abs(roots)), GROWTH**-2, GROWTH)
            growth = jnp.where(jnp.isfinite(seen).all(), growth, 1 / GROWTH)
            blur = jnp.sqrt(jnp.maximum(ROUNDINGS * noise, 1e-2 * aim**2)) / longest
            return dot(axes.T * growth[:, None], steps), Information(point, hessian, blur)

        steps = jnp.diag(slopes.share**0.5 / 10 * size)
        return times(ROUNDS, round_, (steps, self.blank()._replace(point=point)))[1]
