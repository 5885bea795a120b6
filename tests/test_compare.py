"""Studies: ``compare``, its statistics, and picking runs from many."""

import dataclasses
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jocfpa
from jocfpa import Status, compare
from jocfpa.study import Goal, Study, holm
from tests.helpers import LOWER, UPPER, assert_same, bowl

pytest.importorskip("pandas")

BOWL = {"fun": bowl, "lower": LOWER, "upper": UPPER}
# Many of its runs end infeasible, with a higher value than any feasible run can have.
CORNER = {
    "fun": jnp.sum,
    "lower": np.zeros(5),
    "upper": 1,
    "maximize": True,
    "constraints": lambda x: x.sum() - 0.9,
    "max_evals": 100,
}
PROBLEMS = {"bowl": BOWL, "corner": CORNER}
METHODS = {"usual": "fpa", "timid": jocfpa.OCFPA(20, 1, 1e-6, orthogonal=False, catfish=False)}
OPTIONS = {"key": 0, "seeds": 12, "max_evals": 1000}


@pytest.fixture(scope="module")
def study():
    return compare(PROBLEMS, METHODS, **OPTIONS)


@pytest.fixture
def corner(study):
    runs = study.results["corner"]["usual"]
    assert 1 < runs.success.sum() < 11
    return runs


def of_values(problem=BOWL, **columns):
    return compare({"p": problem}, {name: {"p": values} for name, values in columns.items()}, 0)


def test_each_cell_is_the_run_from_the_same_seeds(study):
    alone = jocfpa.ocfpa_run(**BOWL, method="fpa", **OPTIONS)
    np.testing.assert_array_equal(study.results["bowl"]["usual"].x, alone.x)
    frame = study.to_frame().set_index(["problem", "method", "seed"]).sort_index()
    np.testing.assert_array_equal(frame.loc["bowl", "usual"].fun, alone.fun)
    assert frame.groupby("problem").nfev.max().tolist() == [1000, 100] and len(frame) == 48


def test_the_summary_has_scipys_signed_rank_test(study):
    usual, timid = (np.asarray(runs.fun) for runs in study.results["bowl"].values())
    row = study.summary().loc["bowl", "timid"]
    expected = [timid.mean(), timid.std(ddof=1), np.median(timid), 2]
    assert row[["mean", "std", "median", "rank"]].tolist() == pytest.approx(expected)
    assert row.p_value == pytest.approx(stats.wilcoxon(usual, timid).pvalue)
    assert row.verdict == "worse"


def test_infeasible_runs_are_counted_and_in_no_mean(study, corner):
    row, lost = study.summary().loc["corner", "usual"], int((~corner.success).sum())
    assert (row.runs, row.infeasible, row.failed) == (12, lost, 0)
    assert row["mean"] == pytest.approx(corner.fun[corner.success].mean())
    assert f"({lost} infeasible)" in str(study)
    assert study.to_frame().query("problem == 'corner'").fun.max() <= 0.9


def test_other_libraries_get_the_rank_sum_test_with_holms_correction():
    first = np.arange(20.0)
    others = {"higher": first + 15.5, "same": first[::-1] + 0.5, "lower": first[:9] - 4.5}
    study = of_values(first=first, **others)
    higher, same, lower = (stats.mannwhitneyu(first, v).pvalue for v in others.values())
    summary = study.summary().loc["p"]
    assert summary.p_value.tolist()[1:] == pytest.approx([3 * higher, same, 2 * lower])
    assert summary.verdict.tolist() == ["", "worse", "tie", "better"]
    lines = [line.split() for line in str(study).splitlines()]
    assert lines[2] == ["mean", "rank", "2.00", "4.00", "3.00", "1.00"]
    assert lines[3] == ["wins/ties/losses", "1/0/0", "0/1/0", "0/0/1"]
    turned = of_values(BOWL | {"maximize": True}, first=first, **others).summary()
    assert turned.verdict.tolist() == ["", "better", "tie", "worse"]


def test_failing_does_not_win():
    lucky = [0.0, *[np.nan] * 10, -np.inf]
    study = of_values(steady=np.arange(1, 13), lucky=lucky, never=[None] * 12)
    summary = study.summary().loc["p"]
    assert summary.failed.tolist() == [0, 11, 12] and summary["rank"].tolist() == [1, 2, 3]
    assert summary.verdict.tolist() == ["", "worse", "worse"] and "(11 failed)" in str(study)


def test_equal_values_and_values_past_the_target_tie():
    equal = of_values(a=[0.1] * 30, b=[0.1] * 7).summary()
    past = of_values(BOWL | {"target": 1}, a=np.linspace(0.5, 1), b=np.zeros(50)).summary()
    for summary in (equal, past):
        assert summary["rank"].tolist() == [1.5, 1.5] and summary.verdict.iloc[1] == "tie"
    assert of_values(a=[1e-200, 3e-200]).summary()["std"].iloc[0] / 1e-200 == pytest.approx(2**0.5)


def test_rounding_wins_nothing(study):
    runs = study.results["bowl"]["usual"]
    rounded = dataclasses.replace(runs, fun=np.full(12, 0.36, np.float32))

    def verdict(first, value, target=None):
        row = {"ours": first, "theirs": np.full(12, value)}
        return Study({"p": row}, {"p": Goal(False, target)}).summary().verdict.iloc[1]

    assert verdict(rounded, 0.36) == verdict(rounded, 0.1, target=0.36) == "tie"
    assert verdict(np.full(12, 0.17), np.nextafter(0.17, 0)) == "tie"
    assert verdict(rounded, 0.3599) == verdict(np.full(12, 0.17), 0.17 - 1e-12) == "better"


def test_unbounded_runs_are_counted_and_win(study):
    runs = study.results["bowl"]["usual"]
    ends = {"fun": np.full(12, -np.inf), "success": np.zeros(12, bool)}
    unbounded = dataclasses.replace(runs, **ends, status=np.full(12, Status.UNBOUNDED))
    both = Study({"p": {"usual": runs, "deep": unbounded}}, {"p": Goal(False, None)})
    assert "(12 unbounded) #1 -" in str(both)


@given(st.lists(st.floats(0, 0.2), max_size=6), st.floats(0.001, 0.9))
def test_holm_rejects_what_the_stepwise_procedure_rejects(p_values, level):
    rejected = []
    for done, p in enumerate(sorted(p_values)):
        if p * (len(p_values) - done) > level:
            break
        rejected.append(p)
    corrected = holm(p_values)
    assert sorted(p for p, q in zip(p_values, corrected, strict=True) if q <= level) == rejected


@pytest.mark.parametrize(
    ("problems", "methods", "words"),
    [
        ([BOWL], METHODS, "`problems` must be a dict"),
        ({"p": BOWL}, {}, "`methods` must be a dict"),
        ({"p": bowl}, METHODS, "The problem 'p' must come from"),
        ({"p": BOWL | {"method": "fpa"}}, METHODS, "The problem 'p' has 'method'"),
        ({"p": BOWL, "q": BOWL | {"lower": UPPER + 1}}, METHODS, "With 'usual' on 'q'"),
        ({"p": BOWL}, METHODS | {"typo": "ocpfa"}, "With 'typo' on 'p'"),
        ({"p": BOWL}, METHODS | {"theirs": {"q": [1]}}, r"no entry .* only for \['q'\]"),
        ({"p": BOWL}, METHODS | {"theirs": {"p": np.eye(2)}}, "one final value for each run"),
        ({"p": BOWL}, METHODS | {"theirs": {"p": [([0, 1], 2)]}}, "one final value for each run"),
        ({"p": BOWL}, METHODS | {"theirs": [1, 2, 3]}, "as in {'p': values}"),
    ],
)
def test_a_mistake_is_refused_before_any_run(problems, methods, words, tmp_path):
    with pytest.raises((TypeError, ValueError), match=words):
        compare(problems, methods, **OPTIONS, checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())


def test_ctrl_c_returns_the_finished_problems_and_the_checkpoint_goes_on(
    study, tmp_path, monkeypatch, capsys
):
    def until_the_corner(**call):
        if call.get("maximize"):
            raise KeyboardInterrupt
        return jocfpa.ocfpa_run(**call)

    with monkeypatch.context() as patch:
        patch.setitem(compare.__globals__, "ocfpa_run", until_the_corner)
        part = compare(PROBLEMS, METHODS, **OPTIONS, checkpoint=tmp_path)
    assert list(part.results) == ["bowl"] and "1 of 2 problems are left out" in str(part)
    saved = {path: path.read_bytes() for path in tmp_path.glob("*.npz")}
    whole = compare(PROBLEMS, METHODS, **OPTIONS, checkpoint=tmp_path, progress=True)
    assert whole.to_frame().equals(study.to_frame()) and "4/4" in capsys.readouterr().err
    assert len(saved) == 2 and all(path.read_bytes() == was for path, was in saved.items())
    with pytest.raises(ValueError, match="With 'usual' on 'bowl'"):
        compare(PROBLEMS, {"usual": METHODS["timid"]}, **OPTIONS, checkpoint=tmp_path)


def test_a_checkpoint_never_mixes_runs_with_other_limits(tmp_path):
    def counts(problem, methods, **options):
        methods = dict.fromkeys(methods, "fpa")
        study = compare({"p": problem}, methods, 0, seeds=12, checkpoint=tmp_path, **options)
        return [runs.nfev.tolist() for runs in study.results["p"].values()]

    counts(BOWL, "a", max_evals=400)
    assert counts(BOWL, "ab") == [[40_000] * 12] * 2
    old, new = counts(BOWL | {"target": 0.1}, "ac")
    assert old == new and max(old) < 40_000


def test_runs_are_picked_as_numpy_picks(corner):
    assert_same(corner[3], jax.tree.map(lambda leaf: leaf[3], corner))
    assert corner[-1].fun == corner.fun[11] and corner[2:5].x.shape == (3, 5)
    assert corner[corner.success].success.all()
    assert [run.fun for run in corner] == corner.fun.tolist()
    with pytest.raises(IndexError):
        corner[12]
    with pytest.raises(TypeError, match="several runs"):
        corner[0][0]
    with pytest.raises(TypeError, match="by label"):
        corner[corner.to_frame().sort_values("fun").fun > 0]


def test_the_best_run_is_feasible_and_respects_maximize(study, corner):
    runs = study.results["bowl"]["usual"]
    assert runs.best().fun == runs.fun.min() == runs.best().best().fun
    best = corner.fun[corner.success].max()
    assert corner.best().fun == best == jax.jit(lambda r: r.best().fun)(corner) < corner.fun.max()
    infeasible = corner[~corner.success]
    assert infeasible.best().violation == infeasible.violation.min()
    failed = {"fun": np.r_[np.nan, runs.fun[1:]], "success": np.arange(12) > 0}
    failed["status"] = np.r_[Status.NO_FINITE_VALUE, runs.status[1:]]
    assert dataclasses.replace(runs, **failed).best().fun == runs.fun[1:].min()


def test_no_table_or_plot_shows_an_infeasible_value(corner, pyplot):
    feasible, lost = corner.fun[corner.success], int((~corner.success).sum())
    assert corner.to_frame().fun.max() == feasible.max()
    row = next(line for line in str(corner).splitlines() if line.split()[0] == "fun")
    assert max(map(float, row.split()[1:])) <= 0.9 and f"{lost} of 12 runs" in str(corner)
    ax = jocfpa.plot.boxplot({"runs": corner})
    assert np.concatenate([line.get_ydata() for line in ax.lines]).max() == feasible.max()
    assert ax.get_xticklabels()[0].get_text() == f"runs\n{lost} of 12 left out"


def test_the_version_is_the_installed_one():
    assert jocfpa.__version__ == metadata.version("jocfpa")
