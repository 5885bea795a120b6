"""The losses of a fit.

The robust ones are those of SciPy's ``least_squares``: minimize Σ f² ρ(z), with z = (r / f)². Each
is written as a plain sum of squares, of r · √(ρ(z) / z), so one local solver serves them all. So is
the Poisson deviance (Laurence and Chromy, "Efficient maximum likelihood estimator fitting of
histograms", 2010).
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jocfpa.numerics.linear import dot, norm
from jocfpa.shapes import Flag, Residuals, Rows, Scalar

# Each gives ρ(z) / z, ρ′(z), and ψ′ = ρ′ + 2 z ρ″, the derivative of the influence ψ(r) = r ρ′.
ROBUST: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "soft_l1": lambda z: (2 / (jnp.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z: (
        jnp.where(z > 1, (2 * jnp.sqrt(z) - 1) / z, 1),
        jnp.where(z > 1, z**-0.5, 1),
        jnp.where(z > 1, 0, jnp.ones_like(z)),
    ),
    "cauchy": lambda z: (jnp.log1p(z) / z, 1 / (1 + z), (2 / (1 + z) - 1) / (1 + z)),
    "arctan": lambda z: (
        jnp.arctan(z) / z,
        1 / (1 + z * z),
        (4 / (1 + z * z) - 3) / (1 + z * z),
    ),
}
NAMES = ("linear", *ROBUST, "poisson", "likelihood")
REDESCENDING = ("cauchy", "arctan")  # their influence falls again, so they are not convex
LEAST_EXPECTED = 1e-4  # of the mean count: an empty bin weighs as if it expected at least this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """What is made of a function's answer. This one adds it up, as the terms of −log L are.

    The *cost* is what is minimized, and the *value* is what is reported as ``fun``.
    """

    name: str | None = dataclasses.field(metadata={"static": True})  # None unless it is a fit
    is_squared: ClassVar[bool] = False
    has_known_noise: ClassVar[bool] = True
    outputs: ClassVar[int] = 1  # numbers in the answer for each measurement

    @property
    def is_convex(self) -> bool:
        return self.is_squared and self.name not in REDESCENDING

    def cost(self, answer: Array) -> Scalar:
        return answer.sum()

    def value(self, answer: Array) -> Scalar:
        """Return the value in a form that has derivatives everywhere."""
        return answer.sum()

    def value_of(self, cost: Array) -> Array:
        return cost**2 if self.is_squared else cost

    def residuals(self, answer: Array) -> Array:
        """Return model − data, along the last axis."""
        return answer

    def weighted(self, rows: Rows) -> Rows:
        """Return the least-squares problem that has the loss's gradient and curvature."""
        return rows

    def is_invalid(self, answer: Array) -> Flag | bool:
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Squares(Loss):
    """The cost is the root of the sum, which float32 holds whenever it holds the data."""

    is_squared, has_known_noise = True, False

    def shrunk(self, residuals: Residuals) -> Residuals:
        return residuals

    def cost(self, answer: Array) -> Scalar:
        return norm(self.shrunk(answer))

    def value(self, answer: Array) -> Scalar:
        return dot(self.shrunk(answer), self.shrunk(answer))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RobustSquares(Squares):
    f_scale: Scalar

    def terms(self, residuals: Residuals, f_scale: Scalar | None = None) -> tuple[Array, ...]:
        """Return √(ρ / z), ρ′ and ψ′ at each residual."""
        f_scale, limits = self.f_scale if f_scale is None else f_scale, jnp.finfo(residuals.dtype)
        z = jnp.clip((residuals / f_scale.astype(residuals.dtype)) ** 2, limits.eps, limits.max / 4)
        mean, first, second = ROBUST[str(self.name)](z)
        return jnp.sqrt(mean), first, second

    def shrunk(self, residuals: Residuals) -> Residuals:
        return residuals * self.terms(residuals)[0]

    def weighted(self, rows: Rows) -> Rows:
        shrink, weight, _ = self.terms(rows[-1])
        return jnp.concatenate([rows[:-1] * (weight / shrink)[None], (rows[-1] * shrink)[None]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Poisson(Loss):
    """The answer holds the expected counts, and then the observed ones."""

    is_squared, outputs = True, 2

    def cost(self, answer: Array) -> Scalar:
        terms = deviances(*jnp.split(answer, 2))
        return jnp.sqrt(jnp.maximum(dot(terms, jnp.ones_like(terms)), 0))

    def value(self, answer: Array) -> Scalar:
        return deviances(*jnp.split(answer, 2)).sum()

    def residuals(self, answer: Array) -> Array:
        return jnp.subtract(*jnp.split(answer, 2, axis=-1))

    def weighted(self, rows: Rows) -> Rows:
        """This is Fisher's scoring."""
        rows, counts = jnp.split(rows, 2, axis=1)
        expected, counts = rows[-1], counts[-1]
        least = LEAST_EXPECTED * (dot(counts, jnp.ones_like(counts)) + 1) / len(counts)
        deviation = jnp.sqrt(jnp.maximum(expected, least))
        gradient = jnp.where(counts > 0, 1 - counts / expected, 1)
        # A bin that nothing can fill, such as a masked one, is no measurement.
        gradient = jnp.where((expected == 0) & (rows[:-1] == 0).all(axis=0), 0, gradient)
        return jnp.concatenate([rows[:-1] / deviation[None], (gradient * deviation)[None]])

    def is_invalid(self, answer: Array) -> Flag:
        return (jnp.split(answer, 2)[1] < 0).any()


PLAIN = {"linear": Squares, "poisson": Poisson, "likelihood": Loss}  # those without an `f_scale`


def deviances(expected: Array, counts: Array) -> Array:
    """Return 2 (μ − y − y log(μ / y)) for each bin, in a form that rounds little where μ ≈ y."""
    seen = counts > 0
    excess = jnp.where(seen, (expected - counts) / jnp.where(seen, counts, 1), 0)
    # Far below the count, 1 + excess would round to 0.
    ratio = jnp.where(excess < -0.5, expected / jnp.where(seen, counts, 1), 1 + excess)
    rounding = jnp.where(excess < -0.5, 0, (excess - (ratio - 1)) / jnp.where(ratio > 0, ratio, 1))
    halves = jnp.where(seen, counts * (excess - jnp.log(ratio) - rounding), expected - counts)
    return jnp.where((expected < 0) | (counts < 0), jnp.nan, 2 * halves)


def saturated(counts: Array) -> Scalar:
    """Return −log L of the Poisson model that expects just the counts."""
    return (counts - xlogy(counts, counts) + gammaln(counts + 1)).sum()
