"""Bounds and values that float32 would spoil, and bounds with labels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

from jocfpa import AskTell, ocfpa_fit, ocfpa_run, ocfpa_solve, scipy_method


def test_a_float32_box_is_rounded_inward(float32):
    lower, upper = np.random.default_rng(0).uniform([[-9], [1]], [[0], [9]], (2, 12))
    signs = np.resize(np.float32([1, -1]), 12)
    corner = np.where(signs > 0, lower, upper)
    # Measured from the corner, the sum does not round away the last steps toward it.
    inner = corner.astype(np.float32)
    result = ocfpa_solve(
        lambda x: signs @ (x - inner), lower, upper, 0, method="fpa", max_evals=9000
    )
    x = np.asarray(result.x, float)
    assert ((lower <= x) & (x <= upper)).all()
    np.testing.assert_allclose(x, corner, rtol=2e-7)


@pytest.mark.parametrize(
    ("box", "options"),
    [
        ((2**24 + 1, 2**24 + 9), {"integer": True}),
        ((-(2**30), 0), {"integer": True}),
        ((1e-42, 1), {"log_scale": True}),
        ((1e-60, 1), {"log_scale": True}),
        ((1 + 1e-9, 1 + 2e-9), {}),
    ],
)
def test_a_box_that_float32_cannot_hold_names_float64(box, options, float32):
    for solver in (ocfpa_solve, ocfpa_run):
        with pytest.raises(ValueError, match="float64"):
            solver(jnp.square, *box, 0, **options)


LOWER = pd.Series({"gain": 0.0, "delay": 10.0, "count": 100.0})
UPPER = pd.Series({"count": 200.0, "gain": 1.0, "delay": 20.0})


def test_labels_decide_which_entries_belong_together():
    x0 = pd.DataFrame({"delay": [11, 12], "count": [150, 160], "gain": [0.5, 0.25]})
    integer = pd.Series({"count": True, "delay": False, "gain": False})
    points = AskTell(LOWER, UPPER, 0, x0=x0, integer=integer).ask()
    np.testing.assert_array_equal(points[:2], [[0.5, 11, 150], [0.25, 12, 160]])
    assert ((points >= [0, 10, 100]) & (points <= [1, 20, 200])).all()
    assert (points % 1 == 0).all(axis=0).tolist() == [False, False, True]
    result = ocfpa_solve(lambda x: -x.sum(), LOWER, UPPER, 0, method="fpa")
    np.testing.assert_allclose(result.x, [1, 20, 200])


def test_xarrays_labels_are_matched_too():
    lower, upper = LOWER.rename_axis("name").to_xarray(), UPPER.rename_axis("name").to_xarray()
    points = AskTell(lower, upper[::-1], 0).ask()
    assert ((points >= [0, 10, 100]) & (points <= [1, 20, 200])).all()
    for wrong in (upper.rename(name="other"), upper[[0, 1, 1]], UPPER):
        with pytest.raises(ValueError, match="`upper` has the labels"):
            AskTell(lower, wrong, 0)


@pytest.mark.parametrize("convert", [pd.Series.copy, xr.DataArray])
@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["a", None, "c"], object),
        pd.IntervalIndex.from_breaks([0, 1, 2]).append(pd.interval_range(0, 2, 1)),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    ],
    ids=["none", "overlapping", "levels"],
)
def test_any_kind_of_label_is_matched(labels, convert):
    lower = pd.Series([0.0, 10, 100], labels)
    points = AskTell(convert(lower), convert(lower[::-1] + 1), 0).ask()
    assert (np.floor(points) == [0, 10, 100]).all()


@pytest.mark.parametrize("own", [{"upper": UPPER}, {"x0": LOWER[::-1]}], ids=["upper", "x0"])
def test_labels_are_matched_with_per_dataset(own):
    options = {"datasets": np.zeros((2, 1)), "per_dataset": lambda _: own, "method": "fpa"}
    runs = ocfpa_run(lambda x, _: -x.sum(), LOWER, UPPER, 0, **options)
    np.testing.assert_allclose(runs.x, [[1, 20, 200]] * 2)


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match="`upper` has the labels"):
        ocfpa_solve(jnp.sum, LOWER, UPPER.rename({"gain": "loss"}), 0)
    with pytest.raises(ValueError, match="`x0` has the labels"):
        AskTell(LOWER, UPPER, 0, x0=pd.Series([0.5, 11, 150]))
    with pytest.raises(TypeError, match="labels"):
        bounds = pd.DataFrame({"low": LOWER, "high": UPPER})
        optimize.minimize(np.sum, LOWER, method=scipy_method, bounds=bounds)


def test_a_mask_is_honoured_or_refused():
    opt = AskTell(0, 1, 0, method="fpa")
    opt.tell(np.ma.masked_less(np.r_[-999.0, opt.ask()[1:]], -1))
    assert opt.result.fun >= 0
    with pytest.raises(TypeError, match="masked array"):
        ocfpa_fit(lambda p, y: p - y, 0, 1, 0, args=np.ma.masked_less([-9.0, 1, 2], 0))
