"""Arrays, tables and cubes are matched by label, and come back with their labels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jocfpa import Status, ocfpa_fit
from jocfpa.data import lazy
from tests.data.helpers import T, decay, fit, of_curve
from tests.helpers import slow

NAMES, SIZES = list("abcdef"), np.arange(1.0, 7)
CURVES = SIZES[:, None] * np.exp(-T)
TABLE, BACK = pd.DataFrame(CURVES, NAMES), pd.Series(SIZES**2, NAMES)
LINES = xr.DataArray(CURVES, {"s": NAMES, "t": T})
CUBE = xr.DataArray(CURVES.reshape(2, 3, 12), {"v": [5, 9], "u": [0.1, 0.2, 0.3], "t": T})


def with_background(p, data):
    return of_curve(p, data["y"] - data["back"])


@pytest.mark.parametrize(
    ("y", "back", "core_dims"),
    [
        (TABLE.add(BACK, axis=0), BACK.iloc[[3, 0, 5, 1, 2, 4]], None),
        (TABLE.add(BACK, axis=0).convert_dtypes(), BACK.iloc[::-1].astype("Float64"), None),
        (LINES + BACK.rename_axis("s").to_xarray(), BACK.iloc[::-1], "t"),
        (LINES + BACK.rename_axis("s").to_xarray(), BACK[::-1].rename_axis("s").to_xarray(), None),
    ],
)
def test_arrays_are_matched_by_label(y, back, core_dims):
    frame = fit(with_background, {"y": y, "back": back}, core_dims=core_dims).to_frame()
    np.testing.assert_allclose(frame.a[NAMES], SIZES)


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ({"y": TABLE, "back": BACK[:5]}, {}, "lacks the label 'f'"),
        ({"y": TABLE[:5], "back": BACK}, {}, "has the label 'f', which the data lack"),
        ({"y": TABLE, "back": BACK.set_axis(list("aabcde"))}, {}, "'a' more than once"),
        ({"y": TABLE, "back": BACK[::-1], "plain": SIZES}, {}, "'plain'.*has no labels"),
        ({"y": TABLE, "back": TABLE.iloc[:, ::-1]}, {}, "labels of their columns"),
        ({"y": LINES, "back": LINES[:, ::-1]}, {}, "dimension 't'"),
        ({"y": LINES, "back": LINES.T}, {}, "`core_dims`"),
        (CUBE.to_dataset(name="y"), {}, "`core_dims`"),
        (TABLE.astype(object).mask(TABLE > 5.5, "sat."), {}, r"\[0\]` holds 'sat.' in row 'f'"),
        (TABLE, {"where": BACK[1:] > 4}, "`where` lacks the label 'a'"),
        (CURVES, {"where": pd.Series(SIZES > 2)[::-1]}, "out of order"),
        (np.arange(6).astype("datetime64[D]"), {}, "dates or durations"),
    ],
)
def test_what_cannot_be_matched_is_refused(datasets, options, message):
    with pytest.raises(ValueError, match=message):
        fit(with_background, datasets, **options)


def test_a_mask_is_matched_by_label_in_any_form():
    marks = xr.DataArray([[True, False, False], [False, True, True]], [CUBE.v, CUBE.u])
    turned = marks.T[::-1].to_pandas()
    for where in (
        turned,
        turned.T.rename_axis(index=None, columns=None),
        marks.T[::-1],
        marks.T.to_series(),
    ):
        found = fit(of_curve, CUBE, core_dims="t", where=where)
        np.testing.assert_array_equal(found.success, marks)
    found = fit(of_curve, LINES, where=(BACK[::-1] > 30).astype("boolean"))
    assert found.to_frame().a.dropna().index.tolist() == ["f"]


def test_a_doubtful_axis_is_asked_for():
    with pytest.raises(ValueError, match=r"reads 't'.*`core_dims`"):
        fit(decay, LINES.T.to_dataset(name="y"))
    with pytest.raises(ValueError, match=r"shape \(3, 12\), and also one of \(12,\)"):
        fit(lambda p, y: jnp.subtract(*jnp.broadcast_arrays(of_curve(p, 0), y)), CUBE.values)


@pytest.mark.slow
def test_images_need_no_core_dims_and_ocfpa_fit_takes_them(lenient):
    images = fit(lambda p, image: of_curve(p, 0) * jnp.ones((3, 1)) - image, CUBE.values)
    np.testing.assert_allclose(images.x["a"], [2, 5], rtol=1e-5)
    maps = ocfpa_fit(of_curve, 0, {"a": 19, "k": 9}, 0, datasets=CUBE, core_dims="t", starts=1)
    np.testing.assert_allclose(maps.to_xarray().a, SIZES.reshape(2, 3))


def test_what_a_dataset_holds_besides_does_no_harm():
    data = LINES.to_dataset(name="y").assign(
        note=("s", list("uvwxyz")), t_bounds=(("t", "edge"), np.zeros((12, 2)))
    )
    data = data.assign_coords(day=("t", pd.date_range("2020", periods=12)))
    np.testing.assert_allclose(fit(decay, data, core_dims="t").x["a"], SIZES)
    ranges = data.assign(y_range=data.y * data.t_bounds)
    np.testing.assert_allclose(fit(decay, ranges, core_dims=1).x["a"], SIZES)
    with pytest.raises(ValueError, match=r"'day'.*dates"):
        fit(lambda p, d: decay(p, d) * d["day"], data, core_dims="t")


def test_maps_keep_coordinates_and_tables_keep_indexes():
    cube = CUBE.assign_coords(area=(("u", "v"), np.ones((3, 2)), {"units": "m2"}), run=7)
    cube.u.attrs["units"] = "m"
    maps = fit(of_curve, cube, core_dims="t").to_xarray()
    xr.testing.assert_identical(maps.coords.to_dataset(), cube.coords.to_dataset().drop_dims("t"))
    same, again, other = (
        jax.tree.structure(fit(of_curve, cube.assign_coords(run=run), core_dims="t"))
        for run in (np.nan, np.nan, 8)
    )
    assert same == again != other
    stacked = fit(of_curve, CUBE.stack(pixel=("v", "u")), core_dims="t")
    np.testing.assert_allclose(stacked.to_xarray().unstack().a, SIZES.reshape(2, 3))
    assert stacked.to_frame().a[9, 0.1] == pytest.approx(4)
    for index in (
        pd.date_range("2024-03-28", periods=6, tz="Europe/Oslo", name="when"),
        pd.period_range("2024-01", periods=6, freq="M", name="when"),
        pd.CategoricalIndex(NAMES, NAMES[::-1], ordered=True, name="when"),
        pd.Index([1, 2, np.nan, 4, 5, 6], name="when"),
    ):
        first, second = (fit(of_curve, TABLE.set_axis(index.copy(deep=True))) for _ in range(2))
        pd.testing.assert_index_equal(first.to_frame().index, index)
        pd.testing.assert_index_equal(first.to_xarray().indexes["when"], index)
        assert jax.tree.structure(first) == jax.tree.structure(second)


def test_a_failed_or_empty_fit_enters_no_table_or_summary():
    curves = np.where(np.arange(6)[:, None] > 3, np.nan, CURVES)
    curves[5, 0] = 18
    masked = fit(lambda p, y: jnp.where(jnp.isnan(y), 0, of_curve(p, jnp.nan_to_num(y))), curves)
    assert masked.status[4:].tolist() == [Status.UNDERDETERMINED] * 2
    for found in (masked, fit(of_curve, curves)):
        np.testing.assert_allclose(found.to_frame().a, [1, 2, 3, 4, np.nan, np.nan])
        assert repr(found).splitlines()[2].split()[:4] == ["a", "1", "2", "4"]


def test_bad_first_data_sets_get_a_status_like_any_other():
    curves = np.where(np.arange(6)[:, None] < 2, np.nan, CURVES)
    found = fit(of_curve, curves, per_dataset=lambda y: {"x0": {"a": y[0], "k": 2.0}})
    assert found.status.tolist() == [Status.INVALID_INPUT] * 2 + [Status.LOCAL_MINIMUM] * 4
    with pytest.raises(ValueError, match="x0"):
        fit(of_curve, CURVES, per_dataset=lambda y: {"x0": {"a": -y[0], "k": 2.0}})


@pytest.mark.parametrize(("chunks", "most"), [((40, 1), 1), ((7, 12), 1), ((40, 12), 4)])
def test_a_lazy_block_is_computed_once_if_it_fits_in_memory(chunks, most, monkeypatch):
    dask_array, loads = pytest.importorskip("dask.array"), []
    monkeypatch.setattr(lazy, "LEAST_BYTES", 1)
    monkeypatch.setattr(lazy, "MOST_BYTES", 40 * 12 * 8 // most)
    values = np.arange(40 * 12.0).reshape(40, 12)
    blocks = dask_array.from_array(values, chunks)
    pieces = lazy.Pieces(blocks.map_blocks(lambda b: loads.append(1) or b, meta=values[:0]))
    found = [pieces[rows,] for rows in np.array_split(np.arange(40), 13)]
    np.testing.assert_array_equal(np.concatenate(found), values)
    assert len(loads) == most * blocks.npartitions


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 4))])
def test_a_pixel_s_result_does_not_depend_on_how_the_cube_is_laid_out(seed):
    """Few evaluations from a random start, so that the end shows which key a pixel had."""

    def maps(data):
        residuals = lambda p, d: decay(p, d) * d["gain"]  # noqa: E731
        found = fit(residuals, data, core_dims="t", x0=None, max_evals=12).to_xarray()
        return found[["a", "k", "fun"]].sortby(["v", "u"]).transpose("v", "u")

    rng = np.random.default_rng(seed)
    data = xr.Dataset({"y": CUBE + rng.normal(0, 0.1, CUBE.shape), "gain": CUBE.u + 1})
    changed = data.isel(v=[1, 0], u=rng.permutation(3)[:2]).transpose(*rng.permutation(list("uvt")))
    changed = changed.assign(unread=changed.y * np.nan, bounds=(("u", "edge"), np.ones((2, 2))))
    found = maps(changed)
    xr.testing.assert_allclose(found, maps(data).sel(u=found.u))
