"""One model and one way to fit it, so that most tests of data share their compiled code."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jocfpa import ocfpa_run

T = np.linspace(0, 3, 12)


def decay(p, rows):
    return p["a"] * jnp.exp(-p["k"] * rows["t"]) - rows["y"]


def of_curve(p, y):
    return decay(p, {"t": T, "y": y})


def fit(residuals, datasets, **options):
    options = {"fit": True, "starts": 1, "x0": {"a": 1.0, "k": 2.0}} | options
    return ocfpa_run(residuals, 0, {"a": 19, "k": 9}, 0, datasets=datasets, **options)


def wells(lengths, noise=0.01):
    """Well number n has the size n and the rate 1."""
    well = np.repeat(np.arange(1, len(lengths) + 1), lengths)
    t = np.concatenate([np.linspace(0, 3, length) for length in lengths])
    y = (1 + (well - 1) % 10) * np.exp(-t) + noise * np.cos(7.3 * np.arange(len(t)))
    return pd.DataFrame({"well": well, "t": t, "y": y})


def saved_and_read(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), **options)
