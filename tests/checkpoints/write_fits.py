"""Write a finished survey with known noise, which needs 84ac75b, and a stopped joint fit."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa import ocfpa_run

FOLDER = Path(__file__).parent
KNOWN_NOISE, JOINT = FOLDER / "v4-known-noise.npz", FOLDER / "v5-joint.npz"
# Eighths are the same on every processor, and so is the digest of the data.
T, Y = np.arange(12) / 4, (np.arange(40 * 12).reshape(40, 12) * 7 % 5 + np.arange(12)[::-1] * 2) / 8


def residuals(p, y):
    return (p[0] * jnp.exp(-p[1] * T) + p[2] - y) * 4


def fits(file, datasets=Y, **options):
    box = [0, 0, 0], [9, 9, 9]  # the offset ends on its bound
    return ocfpa_run(residuals, *box, 0, fit=True, datasets=datasets, checkpoint=file, **options)


def known_noise(file):
    return fits(file, Y[:5], absolute_sigma=True, starts=1, x0=[1.0, 1.0, 1.0])


def joint(file, **options):
    return fits(file, shared=[False, True, False], **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "joint":
        joint(JOINT, callback=lambda so_far: np.isfinite(so_far.x).any())
    else:
        known_noise(KNOWN_NOISE)
