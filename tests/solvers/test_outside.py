"""Methods with the interface of evosax: its own, and those that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jocfpa import AskTell, Status, ocfpa_run, ocfpa_solve
from jocfpa.numerics.ranking import Score
from jocfpa.solvers.outside.method import FitnessScale
from tests.helpers import CENTRE, LOWER, UPPER, Spy, bowl, slow

pytestmark = pytest.mark.usefixtures("lenient")


class Shrinking:
    """It samples around its best point, ever more closely."""

    default_params = 0.9

    def init(self, key, mean, params):
        return mean, 3.0

    def ask(self, key, state, params):
        mean, sigma = state
        return mean + sigma * jax.random.normal(key, (12, len(mean))), state

    def tell(self, key, population, fitness, state, params):
        return (population[fitness.argmin()], params * state[1]), {}


class Counting(Shrinking):
    """It keeps a number outside its state, by mistake."""

    step = 1.0

    def ask(self, key, state, params):
        return self.step * jnp.ones((5, 4)), state

    def tell(self, key, population, fitness, state, params):
        self.step *= 0.9
        return state, {}


def edited(**functions):
    return type("Edited", (Shrinking,), functions)()


def solve(method, fun=bowl, **options):
    return ocfpa_solve(fun, LOWER, UPPER, 0, method=method, **{"max_evals": 2000} | options)


def evosax(name, size=20):
    return getattr(pytest.importorskip("evosax.algorithms"), name)(size, jnp.zeros(4))


def test_a_method_of_ones_own_gets_the_box_the_budget_and_the_history():
    spy = Spy(bowl)
    points, values = spy.watch(result := solve(Shrinking(), spy, history=5, tol=1e-3))
    assert (abs(points) <= 5).all() and 2000 - 12 < len(points) == result.nfev <= 2000
    assert result.fun == values.min() == result.history[-1] < 1e-10
    assert (result.method, result.status) == ("Shrinking", Status.BUDGET_USED)


def test_the_search_does_not_depend_on_the_units_of_the_variables():
    def run(unit, offset):
        box = offset + unit * LOWER, offset + unit * UPPER
        fun = lambda x, unit, offset: bowl((x - offset) / unit)  # noqa: E731
        return ocfpa_solve(fun, *box, 0, args=(unit, offset), method=Shrinking(), max_evals=240).fun

    units = np.array([1e-6, 1, 1e3, 7])
    assert run(units, 40 * units) == pytest.approx(float(run(np.ones(4), np.zeros(4))), 1e-8)


def test_a_pair_gives_other_parameters_and_an_edit_runs_as_edited():
    method = edited()
    first = solve(method).fun
    assert first < 1e-10 < 1e-3 < solve((method, 1.0)).fun
    type(method).tell = lambda self, key, population, fitness, state, params: (state, {})
    assert solve(method).fun > 1e-3


@pytest.mark.slow
def test_the_mean_starts_at_x0():
    spy = Spy(bowl)
    still = edited(ask=lambda self, key, state, params: (jnp.tile(state[0], (12, 1)), state))
    points, _ = spy.watch(solve(still, spy, x0=UPPER - 1, max_evals=24))
    np.testing.assert_allclose(points[12:], 4)


def test_nan_passes_in_neither_direction():
    told = []

    def ask(self, key, state, params):
        points = Shrinking.ask(self, key, state, params)[0]
        return points.at[0].set(jnp.nan).at[1, 0].set(jnp.inf), state

    def tell(self, key, population, fitness, state, params):
        jax.debug.callback(told.append, jnp.column_stack([population, fitness]))
        return Shrinking.tell(self, key, population, fitness, state, params)

    spy = Spy(lambda x: jnp.where(x[0] > 0.9, jnp.where(x[1] < 0, bowl(x), jnp.inf), jnp.nan))
    points, values = spy.watch(result := solve(edited(ask=ask, tell=tell), spy))
    assert (abs(points) <= 5).all() and np.isnan(values).any() and np.isfinite(told).all()
    assert result.fun < 1e-8


NUMBERS = st.floats(-1e6, 1e6) | st.just(np.inf)


@given(
    st.lists(NUMBERS, min_size=3, max_size=3),
    st.lists(st.tuples(NUMBERS, st.just(0.0) | st.floats(1e-9, 1e9)), min_size=6, max_size=6),
)
def test_the_fitness_is_finite_and_never_reverses_the_ranking(first, later):
    values, violations = np.array(later).T
    violations = np.where(values == np.inf, np.inf, violations)
    fitness = FitnessScale.of(jnp.array(first)).fitness(Score(*jnp.array([values, violations])))
    order = np.lexsort((np.where(violations > 0, 0, values), violations))
    assert np.isfinite(fitness).all() and (np.diff(fitness[order]) >= 0).all()


@pytest.mark.parametrize(
    ("method", "error", "words"),
    [
        (Shrinking, TypeError, r"Pass an instance of it: Shrinking\(...\)"),
        (edited(ask=lambda _, k, s, p: (jnp.ones((5, 3)), s)), ValueError, r"Edited.ask.*\(5, 4\)"),
        (edited(ask=lambda _, k, s, p: jnp.ones((5, 4))), TypeError, "Edited.ask` must return a p"),
        (edited(tell=lambda _, k, x, f, s, p: ((x[0], f), {})), ValueError, "keep its structure"),
        (edited(tell=lambda _, k, x, f, s, p: np.sort(f)), TypeError, "cannot trace `Edited.tell"),
        (Counting(), ValueError, "`ask` changes from one call to the next"),
        (edited(init=lambda _: 0), TypeError, "Edited.init` must take"),
        (edited(solution=np.zeros(3)), ValueError, "made for 3 variables, but the problem has 4"),
    ],
)
def test_a_mistake_is_named(method, error, words):
    with pytest.raises(error, match=words):
        solve(method)


@pytest.mark.parametrize("name", ["PSO", slow("DifferentialEvolution"), slow("CMA_ES")])
def test_evosax_maximizes_under_a_constraint(name):
    options = {"maximize": True, "constraints": lambda x: x[0] - 0.5, "max_evals": 8000}
    result = solve(evosax(name), lambda x: -bowl(x), **options)
    assert result.success and result.method == name
    np.testing.assert_allclose(result.x, [0.5, *CENTRE[1:]], atol=0.02)


@pytest.mark.slow
def test_evosax_has_seeds_and_checkpoints(tmp_path):
    def run(method, max_evals, checkpoint=tmp_path / "run.npz"):
        options = {"method": method, "max_evals": max_evals, "checkpoint": checkpoint}
        return ocfpa_run(bowl, LOWER, UPPER, 0, seeds=2, devices=1, **options)

    method = evosax("PSO")
    run(method, 200)
    with pytest.raises(ValueError, match="code or its parameters differ"):
        run((method, method.default_params.replace(inertia_coeff=0.1)), 400)
    resumed = run(evosax("PSO"), 400)
    np.testing.assert_array_equal(resumed.population, run(method, 400, None).population)
    assert resumed.fun[0] != resumed.fun[1]


@pytest.mark.slow
def test_a_method_of_ones_own_works_in_ask_tell_with_integers(float32):
    search = AskTell(LOWER, UPPER, 0, method=Shrinking(), integer=[True, True, True, False])
    for _ in range(60):
        search.tell(((search.ask() - CENTRE) ** 2).sum(axis=1))
    np.testing.assert_allclose(search.result.x, CENTRE, atol=0.01)
