"""Cubes, masks, starts for each data set, groups, and results as tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

from jocfpa import Status, black_box, ocfpa_fit, ocfpa_run, ocfpa_solve
from tests.helpers import assert_same, one_descent, slow

T = np.linspace(0, 3, 8)
RATES = np.linspace(0.5, 2, 12).reshape(3, 4)
CUBE = xr.DataArray(
    np.exp(-RATES[..., None] * T), {"y": [10, 20, 30], "x": list("abcd"), "t": T}, ("y", "x", "t")
)
QUICK = {"fit": True, "starts": 1, "x0": 1.0}


def misfit(rate, y):
    return jnp.exp(-rate * T) - y


def run(datasets, **options):
    return ocfpa_run(misfit, 0, 9, 0, datasets=datasets, **QUICK | options)


@pytest.mark.parametrize(
    ("datasets", "core_dims"),
    [
        (CUBE.values, 1),
        (CUBE.values.astype(">f8"), 1),
        (CUBE, 1),
        (CUBE.transpose("y", "t", "x"), "t"),
    ],
    ids=["numpy", "big-endian", "by count", "by name"],
)
def test_a_cube_is_fitted_pixel_by_pixel(datasets, core_dims):
    np.testing.assert_allclose(run(datasets, core_dims=core_dims).x, RATES)


def test_a_dask_cube_is_fitted_pixel_by_pixel():
    pytest.importorskip("dask")
    np.testing.assert_allclose(run(CUBE.chunk(y=1), core_dims=["t"]).x, RATES)


def test_a_mask_is_matched_by_name_and_label(tmp_path, cpus):
    where = CUBE.isel(t=1) > 0.6
    options = {
        "core_dims": "t",
        "where": where.transpose("x", "y").isel(y=[2, 0, 1]),
        "checkpoint": tmp_path / "maps.npz",
    }
    assert (run(CUBE, callback=lambda so_far: True, **options).status == Status.STOPPED).any()
    maps = run(CUBE, **options).to_xarray()
    np.testing.assert_allclose(maps["x_fit"], np.where(where, RATES, np.nan))
    assert (maps.status == xr.where(where, "LOCAL_MINIMUM", "SKIPPED")).all()
    assert not maps.nfev.values[~where].any() and maps.y.values.tolist() == [10, 20, 30]
    with pytest.raises(ValueError, match="another `where`"):
        run(CUBE, **options | {"where": ~where})
    assert (run(CUBE, core_dims="t", where=where & False).status == Status.SKIPPED).all()


def test_a_dataset_gives_a_dict_whose_variables_may_lack_dimensions():
    gain = xr.DataArray([1.0, 2, 3], {"y": CUBE.y})
    data = xr.Dataset({"signal": (CUBE * gain).transpose("t", "y", "x"), "gain": gain})
    fits = ocfpa_run(
        lambda p, d: d["gain"] * jnp.exp(-p["k"] * d["t"]) - d["signal"],
        {"k": 0},
        9,
        0,
        fit=True,
        starts=1,
        datasets=data,
        core_dims="t",
    )
    frame = fits.to_frame()
    assert list(frame) == ["k", "k_stderr", "fun", "dof", "nfev", "ambiguous", "status"]
    assert frame.index.names == ["y", "x"] and frame.loc[(20, "c"), "k"] == pytest.approx(
        RATES[1, 2]
    )
    assert "Fit of 3 × 4 runs" in repr(fits) and len(repr(fits).splitlines()) < 9


@pytest.mark.parametrize("xp", [jnp, np])
def test_each_data_set_gets_its_own_start_and_bounds(xp):
    places, centres = np.linspace(0, 100, 201), np.linspace(5, 95, 30)
    spectra = np.exp(-((places - centres[:, None]) ** 2))

    def guess(y):
        top = xp.asarray(places)[y.argmax()]
        return {
            "x0": top + 0.3,
            "upper": xp.minimum(top + 1, 95.0 - 0.1 * (top > 94).astype(float)),
        }

    fits = ocfpa_run(
        lambda c, y: jnp.exp(-((places - c) ** 2)) - y,
        0,
        100,
        0,
        fit=True,
        starts=1,
        datasets=spectra,
        per_dataset=lambda y: guess(y) | {"x0": guess(y)["x0"] - 0.5},
    )
    np.testing.assert_allclose(fits.x, np.minimum(centres, 94.9), rtol=1e-6)
    assert np.flatnonzero(fits.at_bound).tolist() == [29]


def table():
    rng, lengths = np.random.default_rng(0), {"b": 9, "a": 5, "c": 14}
    parts = [
        pd.DataFrame({"name": name, "t": np.linspace(0, 3, n), "note": "text"})
        for name, n in lengths.items()
    ]
    frame = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    frame["y"], frame["unused"] = 2 * np.exp(-frame.t) + rng.normal(0, 0.05, 28), np.nan
    frame.loc[[3, 20], "y"] = np.nan
    return frame


@pytest.mark.parametrize("xp", [jnp, slow(np)])
def test_groups_match_curve_fit(xp):
    def residuals(p, rows):
        return p[0] * xp.exp(-p[1] * rows["t"]) - rows["y"]

    function = residuals if xp is jnp else black_box(residuals)
    options = {"fit": True, "datasets": table().groupby("name")} | (
        {} if xp is jnp else one_descent([1, 2])
    )
    found = ocfpa_run(function, [0, 0], 9, 0, **options).to_frame()
    assert found.index.tolist() == ["a", "b", "c"] and found.index.name == "name"
    for name, rows in table().dropna(subset="y").groupby("name"):
        x, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), rows.t, rows.y)
        expected = [*x, *np.diag(covariance) ** 0.5, len(rows) - 2]
        np.testing.assert_allclose(
            found.loc[name, ["x[0]", "x[1]", "x[0]_stderr", "x[1]_stderr", "dof"]].astype(float),
            expected,
            rtol=1e-3,
        )


@pytest.mark.slow
def test_a_table_holds_the_intervals_and_loses_no_column_to_a_name():
    def residuals(p, y):
        return p["a"] * T + p["a_lower"] - y

    box = {"a": 9, "a_lower": 9}
    fits = ocfpa_run(
        residuals,
        -9,
        box,
        0,
        fit=True,
        datasets=CUBE,
        core_dims="t",
        intervals=0.9,
        **one_descent({"a": 1, "a_lower": 1}),
    )
    frame = fits.to_frame()
    np.testing.assert_array_equal(frame["a_lower"], fits.intervals.lower["a"].ravel())
    np.testing.assert_array_equal(fits.to_xarray()["a_upper"], fits.intervals.upper["a"])
    np.testing.assert_array_equal(frame["x['a_lower']"], fits.x["a_lower"].ravel())
    assert ((frame.a_lower < frame.a) & (frame.a < frame.a_upper)).all()


@pytest.mark.slow
def test_chick_weights(data):
    def growth(p, rows):
        return p["A"] / (1 + jnp.exp((p["mid"] - rows["Time"]) / p["s"])) - rows["weight"]

    chicks = pd.read_csv(data / "groups" / "ChickWeight.csv").groupby("Chick")
    box = {"A": 10, "mid": -20, "s": 0.5}, {"A": 2000, "mid": 60, "s": 50}
    fits = ocfpa_run(growth, *box, 0, fit=True, datasets=chicks)
    frame, on_bound = fits.to_frame(), np.any(list(fits.at_bound.values()), axis=0)
    on_bound &= frame.index != 18
    assert on_bound.sum() == 5
    # Chick 18 was weighed twice, which cannot determine three parameters.
    assert frame.loc[18, "status"] == "UNDERDETERMINED" and frame.loc[18].iloc[:6].isna().all()
    for chick in frame.index[~on_bound].drop(18):
        rows, own = chicks.get_group(chick), frame.loc[chick].drop("status").astype(float)
        start = own[["A", "mid", "s"]] * 1.01
        x, covariance = optimize.curve_fit(
            lambda t, a, m, s: a / (1 + np.exp((m - t) / s)),
            rows.Time,
            rows.weight,
            start,
            ftol=1e-14,
        )
        np.testing.assert_allclose(
            own.iloc[:6], np.ravel([x, np.diag(covariance) ** 0.5], "F"), rtol=2e-3
        )


def test_ocfpa_fit_takes_datasets_inside_jit():
    rows = CUBE.values.reshape(12, -1)
    fits = jax.jit(lambda rows: ocfpa_fit(misfit, 0, 9, 0, datasets=rows, starts=1, x0=1.0))(rows)
    np.testing.assert_allclose(fits.to_frame()["x"], RATES.ravel())


def test_solves_make_tables_too():
    runs = jax.vmap(
        lambda key: ocfpa_solve(lambda p: p["fun"] ** 2, {"fun": -1}, 1, key, max_evals=40)
    )(np.arange(3))
    assert list(runs.to_frame()) == ["x['fun']", "fun", "nfev", "status"]
    assert_same(runs.to_xarray()["fun"].values, np.asarray(runs.fun))
    assert len(jax.tree.map(lambda leaf: leaf[0], runs).to_frame()) == 1


@pytest.mark.parametrize(
    ("lower", "x0"),
    [(0, [0.3, 0.4]), (0, np.ones((2, 3))), (0, {"a": np.ones(2)}), ([0], [[0.3], [0.4]])],
)
def test_starts_that_could_be_read_two_ways_are_refused(lower, x0):
    for solver in (ocfpa_run, ocfpa_fit):
        with pytest.raises(ValueError, match="`per_dataset`"):
            solver(lambda x, y: y, lower, 1, 0, datasets=[0.1, 0.2], x0=x0)


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        (CUBE, {"core_dims": "time"}, r"names 'time'.*\['y', 'x', 't'\]"),
        (CUBE, {}, "`core_dims`"),
        (CUBE, {"core_dims": 3}, "leaves no batch dimension"),
        (CUBE.values, {"core_dims": "t"}, "give the number of trailing axes"),
        (CUBE, {"core_dims": 1, "where": np.ones((4, 3), bool)}, r"`where` has shape \(4, 3\)"),
        (CUBE, {"core_dims": 1, "where": CUBE > 0}, "`where` has the dimension 't'"),
        (CUBE, {"core_dims": 1, "where": RATES}, "True or False"),
        (CUBE, {"core_dims": 1, "per_dataset": lambda y: {"start": 1}}, "must return a dict"),
        (np.ones((30, 8)), {"x0": np.ones(30)}, "`per_dataset`"),
        (table(), {}, r"pass `table.groupby\(column\)`"),
        (None, {"core_dims": 1}, "need `datasets`"),
    ],
)
def test_a_mistake_is_explained(datasets, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(datasets, **options)
