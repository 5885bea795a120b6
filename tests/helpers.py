import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
LOWER, UPPER = np.full(4, -5.0), np.full(4, 5.0)
CENTRE = np.array([1.0, -2.0, 3.0, 0.5])


def slow(*values):
    """A case of a parametrized test that is left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def one_descent(x0):
    """A fit's options for a test that is not about its search, which is half of the compiling."""
    return {"starts": 1, "x0": x0}


def bowl(x):
    return jnp.sum((x - CENTRE.astype(x.dtype)) ** 2)


def rugged(x):
    z = x - CENTRE.astype(x.dtype)
    return jnp.sum(z**2 + 5 * jnp.sin(3 * z) ** 2)


class Spy:
    """Wraps an objective, and keeps every point that it really receives."""

    def __init__(self, fun):
        self.fun, self.batches, self.answers = fun, [], []

    def __call__(self, x, *args):
        value = self.fun(x, *args)
        like = jax.ShapeDtypeStruct(value.shape, value.dtype)
        seen = jax.lax.stop_gradient((x, value))
        return value + jax.pure_callback(self.note, like, *seen, vmap_method="broadcast_all")

    def note(self, x, value):
        self.batches.append(np.array(x).reshape(-1, x.shape[-1]))
        self.answers.append(np.array(value).reshape(-1, *value.shape[x.ndim - 1 :]))
        return np.zeros(value.shape, value.dtype)

    def watch(self, result):
        """Wait for a run, and return the points and values seen since the last call."""
        jax.block_until_ready(result)
        points, values = np.concatenate(self.batches), np.concatenate(self.answers)
        self.forget(result)
        return points, values

    def forget(self, result):
        jax.block_until_ready(result)
        self.batches, self.answers = [], []


def assert_same(a, b):
    """Assert that two pytrees are equal bit for bit."""
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for (path, left), right in zip(jax.tree.leaves_with_path(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right, jax.tree_util.keystr(path), strict=True)


def assert_is_a_front(front, signs=1):
    valid = np.asarray(front.valid)
    values = np.asarray(front.fun)[valid] * signs
    assert front.success and (np.diff(valid.astype(int)) <= 0).all()
    assert (
        np.isnan(front.fun[~valid]).all() and (np.diff(np.asarray(front.fun)[valid, 0]) >= 0).all()
    )
    assert ((values[:, None] <= values[None]).all(axis=2).sum(axis=0) == 1).all()


def assert_were_evaluated(front, points, values):
    """Assert that each point of a front was evaluated, and gave the objectives that it lists."""
    rows = np.hstack([front.x, front.fun])[np.asarray(front.valid)]
    rounding = 16 * np.finfo(rows.dtype).eps  # XLA may compute a value twice, in two kernels
    same = np.isclose(rows[:, None], np.hstack([points, values])[None], rounding, 0)
    assert same.all(axis=2).any(axis=1).all()


def opaque(x):
    """Pass a value on, but refuse forward mode, so that a fit takes differences."""
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, gradient: (gradient,))
    return same(x)


def python(*arguments, **options):
    options = {"cwd": ROOT, "capture_output": True, "text": True, "timeout": 500} | options
    return subprocess.run([sys.executable, *map(str, arguments)], **options)
