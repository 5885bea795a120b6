"""Models with generated data, for the benchmarks of many fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray


class Model(NamedTuple):
    curve: Callable[[Any, Any], Any]  # of the parameters, and NumPy or JAX's NumPy
    bounds: NDArray  # (2, D)
    truths: NDArray  # (2, D): the range that the true parameters are drawn from
    noise: float

    @property
    def lower(self) -> NDArray:
        return self.bounds[0]

    @property
    def upper(self) -> NDArray:
        return self.bounds[1]

    def residuals(self, p: Any, y: Any, xp: Any = jnp) -> Any:
        return self.curve(p, xp) - y

    def data(self, count: int, seed: int = 0) -> tuple[NDArray, NDArray]:
        """Return the true parameters, and the noisy curves."""
        rng = np.random.default_rng(seed)
        truths = rng.uniform(*self.truths, (count, len(self.lower)))
        curves = self.curve(truths.T[:, :, None], np)
        return truths, curves + rng.normal(0, self.noise, curves.shape)


TIMES, PLACES, DOSES = np.linspace(0, 4, 40), np.linspace(0, 10, 50), np.geomspace(0.01, 100, 16)
WEIGHTINGS = np.array([0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1000]) / 1000


def wave(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * TIMES) * xp.cos(p[2] * TIMES + p[3])


def peak(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-0.5 * ((PLACES - p[1]) / p[2]) ** 2) + p[3]


def dose_response(p: Any, xp: Any) -> Any:
    return p[0] + p[1] / (1 + (p[2] / DOSES) ** p[3])


def ivim(p: Any, xp: Any) -> Any:
    """The signal of diffusion-weighted MRI, with a share of fast perfusion."""
    return p[0] * (p[1] * xp.exp(-WEIGHTINGS * p[2]) + (1 - p[1]) * xp.exp(-WEIGHTINGS * p[3]))


def _model(curve: Any, noise: float, *rows: list[float]) -> Model:
    return Model(curve, np.array(rows[:2], float), np.array(rows[2:], float), noise)


# The fit was tuned on the wave, and its stopping rule on the IVIM too.
MODELS = {
    "wave": _model(
        wave, 0.05, [0.1, 0, 1, -np.pi], [5, 2, 12, np.pi], [1, 0.2, 2, -2], [4, 1, 10, 2]
    ),
    "peak": _model(peak, 0.05, [0, 0, 0.1, -1], [10, 10, 5, 3], [1, 2, 0.4, 0], [5, 8, 1.5, 1]),
    "dose": _model(
        dose_response, 0.03, [-1, 0, 0.01, 0.2], [1, 5, 50, 5], [0, 1, 0.2, 0.7], [0.3, 2, 5, 2]
    ),
    "ivim": _model(
        ivim,
        0.02,
        [0.5, 0, 5, 0.1],
        [1.5, 0.6, 200, 4],
        [0.9, 0.03, 10, 0.5],
        [1.1, 0.35, 100, 2.5],
    ),
}

# A microscope's spots of 7 × 7 pixels. Their noise is that of counts, which the caller draws.
ROW, COLUMN = np.divmod(np.arange(49.0), 7)


def spot(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-((COLUMN - p[1]) ** 2 + (ROW - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


SPOTS = Model(
    spot,
    np.array([[0, 0, 0, 0.3, 0], [2000, 6, 6, 4, 200]]),
    np.array([[300, 1.5, 1.5, 0.9, 5], [700, 4.5, 4.5, 1.4, 20]]),
    0,
)


def lorentzian(p: Any, xp: Any) -> Any:
    return p[0] / (1 + ((PLACES - p[1]) / p[2]) ** 2) + p[3]


def lifetimes(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-TIMES / p[1]) + p[2] * xp.exp(-TIMES / p[3])


# The fit was not tuned on these.
LORENTZIAN = _model(
    lorentzian, 0.05, [0, 0, 0.05, -1], [10, 10, 5, 3], [1, 2, 0.2, 0], [5, 8, 1, 1]
)
LIFETIMES = _model(
    lifetimes, 0.01, [0, 0.02, 0, 0.02], [10, 10, 10, 10], [1, 0.15, 1, 1.2], [3, 0.4, 3, 3]
)
