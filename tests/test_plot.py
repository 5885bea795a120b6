import dataclasses

import numpy as np
import pytest

import jocfpa
from jocfpa import problems

pytestmark = pytest.mark.usefixtures("pyplot")

PROBLEM = problems.get("step", 2)
BOX = PROBLEM.lower, PROBLEM.upper


@pytest.fixture(scope="module")
def result():
    return jocfpa.ocfpa_run(PROBLEM.fun, *BOX, 0, seeds=5, history=20, max_evals=4000)


@pytest.fixture
def ax(pyplot):
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()


def test_convergence_shows_the_median_down_to_exact_zeros(result, ax):
    assert jocfpa.plot.convergence(result, ax, label="ocfpa") is ax
    x, y = ax.lines[0].get_data()
    np.testing.assert_array_equal(x, np.arange(200, 4001, 200))
    np.testing.assert_array_equal(y, np.median(result.history, axis=0))
    assert ax.get_ylim()[0] < y[-1] == 0 < y[0] < ax.get_ylim()[1]
    assert ax.get_yscale() == "symlog"


def test_convergence_takes_a_dict_of_results(result, ax):
    doubled = dataclasses.replace(result, history=2 * result.history)
    assert jocfpa.plot.convergence({"once": result, "twice": doubled}, ax) is ax
    once, twice = (line.get_ydata() for line in ax.get_legend_handles_labels()[0])
    np.testing.assert_array_equal(2 * once, twice)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["once", "twice"]
    with pytest.raises(ValueError, match="empty"):
        jocfpa.plot.convergence({})


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([1, 1e-9, np.inf], "log"),
        ([0, 1e-320, 1e9], "symlog"),
        ([-3, 2], "linear"),
        ([0, 0], "linear"),
    ],
)
def test_boxplots_show_every_finite_value(values, scale, result, ax):
    other = dataclasses.replace(result[: len(values)], fun=np.array(values))
    assert jocfpa.plot.boxplot({"a": other, "b": values}, ax) is ax
    assert [label.get_text().splitlines()[0] for label in ax.get_xticklabels()] == ["a", "b"]
    assert ax.get_yscale() == scale
    assert ax.get_ylim()[0] < min(values)


def test_the_landscape_shows_the_population(result, ax):
    assert jocfpa.plot.landscape(PROBLEM.fun, *BOX, result, ax) is ax
    np.testing.assert_array_equal(
        ax.collections[-2].get_offsets(), result.population.reshape(-1, 2)
    )


def test_mistakes_are_explained(result):
    with pytest.raises(ValueError, match="history=100"):
        jocfpa.plot.convergence(dataclasses.replace(result, history=np.zeros(0)))
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        jocfpa.plot.landscape(PROBLEM.fun, [0, 0, 0], 1)


@pytest.mark.parametrize(
    ("curves", "options", "places", "heights", "scale"),
    [
        ([[9, 5, 4]], {}, [1, 2, 3], [9, 5, 4], "linear"),
        ([9, 5, 4], {"evaluations": 60}, [20, 40, 60], [9, 5, 4], "linear"),
        ([9, 1, 1e-4], {"evaluations": [1, 5, 7]}, [1, 5, 7], [9, 1, 1e-4], "log"),
        ([9, 0.9, 0.5], {"optimum": 1}, [1, 2, 3], [8, 0, 0], "linear"),  # it passes the optimum
        ([-9, 0.5, 1.1], {"optimum": 1}, [1, 2, 3], [10, 0.5, 0], "linear"),  # and so, upward
    ],
)
def test_convergence_takes_plain_arrays(curves, options, places, heights, scale, ax):
    jocfpa.plot.convergence(curves, ax, **options)
    np.testing.assert_allclose(ax.lines[0].get_data(), [places, heights])
    assert ax.get_yscale() == scale


def test_arrays_beside_results_need_their_evaluations(result, ax):
    both = {"ours": result, "theirs": np.ones((3, 8))}
    with pytest.raises(ValueError, match="need `evaluations`"):
        jocfpa.plot.convergence(both, ax)
    with pytest.raises(ValueError, match="one number or 8"):
        jocfpa.plot.convergence(both, ax, evaluations=[1, 2])
    lines = jocfpa.plot.convergence(both, ax, evaluations=4000).get_legend_handles_labels()[0]
    assert [line.get_xdata()[-1] for line in lines] == [4000, 4000]


def test_arrays_are_drawn_only_as_what_they_are(result, ax):
    jocfpa.plot.convergence(np.array([[5.0, 2, 1]]), ax, optimum=4)
    assert ax.lines[0].get_ydata().tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="final values"):
        jocfpa.plot.convergence({"ours": result, "theirs": np.arange(9.0)}, evaluations=4000)
    with pytest.raises(ValueError, match="differ in length"):
        jocfpa.plot.convergence([[3, 2], [3, 2, 1]])
    with pytest.raises(TypeError, match="one problem"):
        jocfpa.plot.boxplot({"problem": {"ours": result}})
