"""Integers in `args` and `datasets` never wrap unnoticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jocfpa import Status, ocfpa_run, ocfpa_solve

QUICK = {"method": "fpa", "max_evals": 40}
SECONDS = np.array([0, 3600, 86400], np.int32)


@pytest.mark.parametrize(
    ("arithmetic", "integers"),
    [
        (lambda n: n**2, SECONDS),
        (jax.jit(lambda n: n[1:] * n[2]), np.array([0, 86400, 86400], np.int32)),
        (lambda n: n @ n, SECONDS),
        (lambda n: n - 100, np.array([99, 4000], np.uint16)),
        (jnp.diff, np.array([5, 3], np.uint8)),
        (jnp.square, np.array([1_700_000_000_000])),
    ],
)
def test_arithmetic_that_wraps_is_refused(arithmetic, integers, lenient):
    def fun(x, n):
        return (x * arithmetic(n).astype(x.dtype)).sum()

    with pytest.raises(ValueError, match=r"astype\(float\)"):
        ocfpa_solve(fun, 0, 1, 0, args=integers, **QUICK)


def test_a_wrap_in_one_data_set_or_under_vmap_gives_a_status():
    def fun(x, n):
        return (x * (n**2).astype(x.dtype)).sum()

    rows = np.stack([SECONDS // 10, SECONDS, SECONDS // 100])
    mapped = jax.vmap(lambda n: ocfpa_solve(fun, 0, 1, 0, args=n, **QUICK))(rows)
    for found in (mapped, ocfpa_run(fun, 0, 1, 0, datasets=rows, **QUICK)):
        assert (found.status == Status.INVALID_INPUT).tolist() == [False, True, False]


def test_indices_powers_and_keys_are_no_wraps():
    def fun(x, places, words):
        shift = jax.random.randint(words, (), 0, 9).astype(x.dtype)
        powers = (2 ** abs(places.astype(int))).astype(x.dtype)
        return ((jnp.tile(x, 50)[places] - shift * powers) ** 2).sum()

    args = np.array([50, -1], np.int8), jax.random.PRNGKey(2**31 - 1)
    assert ocfpa_solve(fun, [0, 0], 1, 0, args=args, **QUICK).success


def test_long_integers_are_refused_without_x64_only_if_they_are_read(float32):
    stamps = np.array([5_000_000_000, 6_000_000_000])
    reads = jax.jit(lambda x, d: (x * d["stamp"].astype(x.dtype)).sum())
    ignores = jax.jit(lambda x, d: ((x - d["y"]) ** 2).sum())
    data = {"stamp": stamps, "y": np.ones(2)}
    groups = pd.DataFrame(data).groupby("stamp")
    for solver, options in [
        (ocfpa_solve, {"args": (data,)}),
        (ocfpa_run, {"datasets": data}),
        (ocfpa_run, {"datasets": groups}),
    ]:
        with pytest.raises(ValueError, match="32 bits"):
            solver(reads, 0, 1, 0, **options, **QUICK)
        assert solver(ignores, 0, 1, 0, **options, **QUICK).success.all()


def test_a_wrap_in_per_dataset_and_dates_in_args_are_refused():
    counts, start = (
        np.array([[200], [99]], np.uint16),
        lambda n: {"x0": (n[0] - 100).astype(float) / 1e5},
    )
    with pytest.raises(ValueError, match=r"astype\(float\)"):
        ocfpa_run(lambda x, n: x, 0, 1, 0, datasets=counts, per_dataset=start, **QUICK)
    for times in (SECONDS.astype("datetime64[s]"), SECONDS.astype("timedelta64[s]")):
        with pytest.raises(ValueError, match="`args` holds dates or durations"):
            ocfpa_solve(lambda x, t: (x * t).sum(), 0, 1, 0, args=times, **QUICK)
