"""A group's fit is that of its own rows, in a table as people save it."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jocfpa import Status, black_box, ocfpa_fit, ocfpa_run
from jocfpa.data.padding import can_pad, widths_for
from jocfpa.inputs.objective import Functions
from tests.data.helpers import decay, fit, saved_and_read, wells
from tests.helpers import assert_same, slow

PLATE = wells([12, 9, 12])


def by_scipy(residuals, table):
    """Fit each well alone."""

    def alone(rows):
        rows = {name: column.to_numpy() for name, column in rows.items()}
        misfit = lambda x: np.asarray(residuals({"a": x[0], "k": x[1]}, rows))  # noqa: E731
        return optimize.least_squares(misfit, [1, 2], xtol=1e-14, ftol=1e-14).x

    return np.array([alone(rows) for _, rows in table.groupby("well")])


def parameters(fits):
    return fits.to_frame()[["a", "k"]].to_numpy()


def with_cells(column, rows, text):
    table = PLATE.astype(object)
    table.loc[rows, column] = text
    return saved_and_read(table)


CLEAN = {
    "nullable": lambda: PLATE.convert_dtypes(),
    "numbers as text": lambda: PLATE.astype({"y": str, "t": object}),
    "categories": lambda: PLATE.astype({"t": "category", "well": "category"}),
    "decimals": lambda: PLATE.assign(y=PLATE.y.map(decimal.Decimal)),
    "empty lines": lambda: PLATE.reindex(range(36)),
    "a note below": lambda: pd.concat([PLATE, pd.DataFrame({"t": [np.nan], "note": ["end"]})]),
    "unread columns": lambda: PLATE.assign(day=pd.Timestamp(0), note="<LOD", gap=np.nan),
    "a number as a heading": lambda: pd.concat([PLATE, PLATE.y.rename(340)], axis=1),
    "a copied column": lambda: saved_and_read(pd.concat([PLATE, PLATE.y], axis=1)),
    "an unread double": lambda: pd.concat([PLATE.assign(z=1), PLATE.y.rename("z")], axis=1),
}


@pytest.mark.parametrize("kind", [*list(CLEAN)[:5], *map(slow, list(CLEAN)[5:])])
def test_a_table_as_it_is_saved_gives_the_clean_result(kind):
    found = fit(decay, CLEAN[kind]().groupby("well"))
    np.testing.assert_allclose(parameters(found), by_scipy(decay, PLATE), rtol=1e-5)


def test_arrow_numbers_are_numbers():
    pyarrow = pytest.importorskip("pyarrow")
    table = PLATE.convert_dtypes(dtype_backend="pyarrow")
    table["t"] = table.t.astype(pd.ArrowDtype(pyarrow.decimal128(20, 12)))
    table.loc[3, "y"] = None
    expected = by_scipy(decay, PLATE.drop(3))
    np.testing.assert_allclose(parameters(fit(decay, table.groupby("well"))), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_cells("y", [11], "n.d."), r"'y'.*'n.d\.' in row 11"),
        (with_cells("t", [0], "0,0"), "decimal="),
        (PLATE.assign(t=pd.to_timedelta(PLATE.t, "h")), "'t'.*durations"),
        (PLATE.assign(t=pd.period_range("2020", periods=33, freq="D")), "'t'.*dates"),
        (pd.concat([PLATE, 2 * PLATE.y], axis=1), "'y' twice"),
        (saved_and_read(pd.concat([PLATE, 2 * PLATE.y], axis=1)), r"'y' twice.*'y\.1'"),
        (with_cells("well", range(12), "NA"), "12 rows.*keep_default_na"),
        (with_cells("well", [4, 5], " "), "2 rows.*from row 4"),
    ],
)
def test_a_table_that_cannot_be_read_names_the_cause(table, message):
    with pytest.raises(ValueError, match=message):
        fit(decay, table.groupby("well"))


def test_a_misspelt_column_lists_the_real_ones():
    with pytest.raises(KeyError, match=r"'y '"):
        fit(decay, PLATE.rename(columns={"y": "y "}).groupby("well"))


LEAKS = {
    "mean": lambda p, r: decay(p, r | {"y": r["y"] / r["y"].mean()}),
    "differences": lambda p, r: jnp.diff(decay(p, r)),
}


@pytest.mark.parametrize("kind", ["mean", slow("differences")])
def test_a_model_sees_no_padding(kind):
    found = fit(LEAKS[kind], PLATE.groupby("well"))
    np.testing.assert_allclose(parameters(found), by_scipy(LEAKS[kind], PLATE), rtol=1e-4)


KNOTS = np.arange(20.0)
ROWWISE = {
    "entry by entry": lambda k, t: jnp.where(t > 0, jax.scipy.special.erf(k * t) ** 2, jnp.sinc(t)),
    "ends and extremes": lambda k, t: k * (t - t[0]) / (t[-1] + t[:2].sum() + jnp.nanmax(t)),
    "sums of terms": lambda k, t: (
        jnp.exp(-k * t[:, None] * KNOTS).sum(1) + jnp.outer(t, KNOTS) @ KNOTS
    ),
    "tables": lambda k, t: jnp.interp(t, KNOTS, k * KNOTS) + (k * KNOTS)[t.astype(int)],
    "pieces": lambda k, t: jnp.piecewise(t, [t > k], [jnp.sin, 0]) + jnp.polyval(k * KNOTS, t),
    "two columns and a prior": lambda k, t: (jnp.column_stack([t, k * t]), k - 1),
    "a loop over steps": lambda k, t: jax.lax.fori_loop(0, 9, lambda _, y: y * k + t, t),
}
NOT_ROWWISE = {
    "mean": lambda k, t: jnp.exp(-((t - k) ** 2)) / jnp.exp(-((t - k) ** 2)).mean(),
    "median": lambda k, t: t - jnp.median(t),
    "tail": lambda k, t: t - t[-2:].max(),
    "head": lambda k, t: t - t[:5].sum(),
    "count": lambda k, t: t / len(t),
    "count in jit": lambda k, t: t / jax.jit(lambda t: 1.0 * len(t))(t),
    "ramp": lambda k, t: t * np.linspace(0, 1, len(t)),
    "ramp in jit": lambda k, t: jax.jit(lambda t: t * np.linspace(0, 1, len(t)))(t),
    "part of a table": lambda k, t: t * (k * KNOTS)[-len(t) :],
    "entry of a table": lambda k, t: t * (k * KNOTS)[len(t)],
    "branch": lambda k, t: t * (2 if len(t) > 5 else 1),
    "reversed": lambda k, t: t[::-1],
    "running sum": lambda k, t: t / jnp.cumsum(t)[-1],
    "scan": lambda k, t: t * jax.lax.scan(lambda total, one: (total + one, one), k, t)[0],
    "all pairs": lambda k, t: (t[:, None] - t).sum(1),
    "product": lambda k, t: t * (t @ t),
    "shuffled": lambda k, t: jnp.stack([t, t * k]).reshape(-1, 2),
    "rows last": lambda k, t: jnp.stack([t, t * k]),
    "a prior as long as the rows": lambda k, t: (t, k * KNOTS[:9]),
    "black box inside": lambda k, t: jax.pure_callback(np.sort, t, t),
}


@pytest.mark.parametrize("kind", ROWWISE | NOT_ROWWISE)
def test_only_a_function_of_each_row_alone_is_padded(kind, lenient):
    functions = Functions(lambda k, rows: (ROWWISE | NOT_ROWWISE)[kind](k, rows["t"]))
    assert can_pad(functions, 1.0, {"t": KNOTS}, (3, 9)) == (kind in ROWWISE)
    jax.eval_shape(functions.fun, 1.0, {"t": KNOTS[:3]})  # so no error has decided it


@pytest.mark.slow
def test_a_black_box_sees_neither_padding_nor_gaps():
    def residuals(p, rows):
        rows = pd.DataFrame(rows)
        assert (rows.t.diff()[1:] > 0).all() and rows.y.notna().all()
        y = rows.y / rows.y.mean() if rows.well[0] == 2 else rows.y
        return (p["a"] * np.exp(-p["k"] * rows.t) - y).to_numpy()

    table = PLATE.assign(unread=np.nan, y=PLATE.y.mask(PLATE.index.isin([3, 14])))
    found = fit(black_box(residuals), table.groupby("well"))
    expected = by_scipy(residuals, PLATE.drop([3, 14]))
    np.testing.assert_allclose(parameters(found), expected, rtol=1e-4)


def test_an_optional_column_with_text_does_not_vanish():
    table = with_cells("y", [3], "n.d.").rename(columns={"y": "blank"}).assign(y=PLATE.y)
    with pytest.raises(ValueError, match=r"'blank'.*'n\.d\.'"):
        fit(lambda p, rows: decay(p, rows) + rows.get("blank", 0), table.groupby("well"))


def test_a_column_that_is_fetched_but_not_used_drops_no_row():
    table = PLATE.assign(heat=PLATE.t.mask(PLATE.t > 1))
    found = fit(lambda p, rows: (rows["heat"], decay(p, rows))[1], table.groupby("well"))
    assert found.dof.tolist() == [10, 7, 10]


def test_several_keys_may_have_gaps_and_a_mask_may_have_them_in_another_order():
    table = wells([12] * 4).assign(row=lambda t: (t.well - 1) // 2, col=lambda t: (t.well - 1) % 2)
    marks = table.groupby(["col", "row"]).well.first() == 2
    found = fit(decay, table.groupby(["row", "col"]), where=marks)
    assert found.success.tolist() == [False, True, False, False]
    table["row"] = table.row.mask(table.row == 1)
    found = fit(decay, table.groupby(["row", "col"], dropna=False))
    np.testing.assert_allclose(found.x["a"], [1, 2, 3, 4], atol=0.02)


@pytest.mark.slow
def test_groups_of_several_shapes_work_in_every_call():
    groups, box = PLATE.groupby("well"), (0, {"a": 19, "k": 9}, 0)
    options = {"datasets": groups, "starts": 1, "x0": {"a": 1.0, "k": 2.0}}
    found = jax.jit(lambda: ocfpa_fit(LEAKS["mean"], *box, **options))()
    np.testing.assert_allclose(parameters(found), by_scipy(LEAKS["mean"], PLATE), rtol=1e-4)
    own = [rows.to_dict("series") for _, rows in groups]
    own = jax.tree.map(np.asarray, own)
    together = optimize.least_squares(
        lambda x: np.hstack(
            [LEAKS["mean"]({"a": a, "k": x[3]}, r) for a, r in zip(x, own, strict=False)]
        ),
        np.ones(4),
    )
    joint = jax.jit(
        lambda unit: ocfpa_fit(
            lambda p, r, unit: unit * LEAKS["mean"](p, r),
            *box,
            shared={"k": True},
            args=unit,
            **options,
        )
    )(1.0)
    np.testing.assert_allclose([*joint.x["a"], joint.x["k"][0]], together.x, rtol=1e-4)
    assert joint.dof[0] == len(PLATE) - 4
    means = ocfpa_run(lambda x, r: ((x - r["y"]) ** 2).sum(), 0, 9, 0, datasets=groups)
    np.testing.assert_allclose(means.x, groups.y.mean(), rtol=1e-6)


def test_a_long_group_does_not_widen_the_short_ones():
    assert set(widths_for(np.array([5, 600, 20]))) == {600}
    lengths = np.random.default_rng(0).lognormal(3, 1.5, 5000).astype(int) + 1
    widths = widths_for(lengths)
    assert (widths >= lengths).all() and len(set(widths)) < 10
    assert widths.sum() < 2.2 * lengths.sum()


def test_gaps_are_left_out_wherever_the_model_reads_them():
    def residuals(p, rows):  # NaN in the middle of the box, and only the short well has the flag
        shift = jnp.where(rows.get("treated", 0) == 1, 1.0, 0) + 0 * jnp.sqrt(5 - p["a"])
        return decay(p, rows) + shift

    table = PLATE.assign(treated=1.0 * (PLATE.well == 2))
    table["y"] += table.treated
    table.loc[[13, 15], "treated"] = table.loc[3, "y"] = np.nan
    found = fit(residuals, table.groupby("well"))
    assert found.dof.tolist() == [9, 5, 10]
    assert not fit(residuals, table.assign(treated=np.nan).groupby("well")).success.any()
    np.testing.assert_allclose(parameters(found), by_scipy(residuals, table.dropna()), rtol=1e-5)


def test_a_group_without_enough_rows_is_no_success():
    table = wells([12, 1, 2, 12])
    table.loc[table.well == 4, "y"] = np.nan
    found = fit(decay, table.groupby("well"))
    frame = found.to_frame()
    assert frame.status.tolist()[1::2] == ["UNDERDETERMINED", "NO_FINITE_VALUE"]
    assert found.success.tolist() == frame.a.notna().tolist() == [True, False, True, False]
    assert found.to_xarray().k.isnull().values.tolist() == [False, True, False, True]


def test_a_mask_marks_groups_by_their_keys():
    groups = PLATE.groupby("well")
    marks = pd.Series([True, False, True, False], pd.Index([9, 3, 2, 1], name="well"))
    assert fit(decay, groups, where=marks).success.tolist() == [False, True, False]
    for rows in (PLATE.y > 0, (PLATE.y > 0).to_numpy(), PLATE.set_index("well").y > 0):
        with pytest.raises(ValueError, match="`where` has"):
            fit(decay, groups, where=rows)


def test_the_keys_of_groups_come_back_with_their_types():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo")
    kinds = pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True)
    table = PLATE.assign(day=days[PLATE.well - 1], kind=kinds[PLATE.well - 1])
    groups = table.drop(columns="well").groupby(["day", "kind"], observed=False)
    found = fit(decay, groups, seeds=2)
    frame, maps = found.to_frame(), found.to_xarray()
    assert frame.index.names == ["day", "kind", "seed"]
    assert frame.a[days[1], "high", 1] == pytest.approx(2, abs=0.02)
    assert (maps.day.dtype, maps.kind.dtype) == (days.dtype, kinds.dtype)
    assert maps.a.dims == ("run", "seed")


@pytest.mark.parametrize(
    "grouping",
    [
        lambda table: table.groupby("well", sort=False),
        lambda table: table.groupby("well", as_index=False)[["t", "y"]],
        lambda table: table.groupby(table.well.mask(table.well == 2), dropna=False, sort=False),
        lambda table: table.groupby(pd.Grouper(key="day", freq="D")),
    ],
)
def test_any_grouping_keeps_each_key_with_its_rows(grouping):
    table = PLATE.assign(day=pd.to_datetime(2 * PLATE.well, unit="D")).sample(
        frac=1, random_state=1
    )
    groups = grouping(table)
    found = fit(decay, groups)
    tops = groups.max().y.dropna()
    np.testing.assert_allclose(found.to_frame().a, tops, atol=0.03)
    assert_same(jax.tree.map(np.subtract, found.x, fit(decay, grouping(table)).x)["a"], np.zeros(3))
    assert jax.tree.structure(found) == jax.tree.structure(fit(decay, grouping(table.copy())))


def test_a_start_may_come_from_groups_that_all_have_gaps():
    table = PLATE.assign(y=PLATE.y.mask(PLATE.index.isin([1, 13, 22])))
    guess = lambda rows: {"x0": {"a": rows["y"].max(), "k": 1.0}}  # noqa: E731
    found = fit(decay, table.groupby("well"), per_dataset=guess)
    assert (found.status == Status.LOCAL_MINIMUM).all()


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 5))])
def test_a_group_s_result_depends_on_nothing_else_in_the_table(seed):
    """The fit has many minima and one random start, so its end shows which key it had."""

    def residuals(p, rows):
        return p["a"] * jnp.cos(p["k"] * rows["t"]) - rows["y"]

    def results(table):
        frame = fit(residuals, table.groupby("name", sort=False), x0=None, max_evals=60).to_frame()
        return frame[["a", "k", "fun", "dof"]].sort_index()

    rng = np.random.default_rng(seed)
    table = wells([16, *rng.integers(5, 16, 15)], noise=0.3)
    table["name"] = "well " + table.pop("well").astype(str)
    table["y"] = table.y.mask((rng.random(len(table)) < 0.05) & (table.name != "well 1"))
    expected = results(table)
    others = wells([rng.integers(30, 60), 7]).drop(columns="well").assign(name="other")
    changed = pd.concat([table[~table.name.isin(["well 3", "well 8"])], others], ignore_index=True)
    changed = changed.assign(
        gaps=np.where(rng.random(len(changed)) < 0.5, np.nan, 1), number=2**62, text="n/a"
    )
    changed = changed.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    found = results(changed).drop("other")
    pd.testing.assert_frame_equal(found, expected.drop(["well 3", "well 8"]), rtol=1e-5)
