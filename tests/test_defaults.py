"""What a call gives when it says nothing of the method, the polish or the tolerances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from benchmarks.support import engineering
from jocfpa import (
    AskTell,
    Status,
    black_box,
    ocfpa_fit,
    ocfpa_run,
    ocfpa_solve,
    scipy_method,
)
from tests.helpers import LOWER, UPPER, assert_same, rugged, slow


def valley(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def test_only_a_call_that_names_no_method_is_polished():
    default, paper = (ocfpa_solve(valley, LOWER, UPPER, 0, method=m) for m in (None, "ocfpa"))
    assert default.fun < 1e-20 and paper.fun > 1e-6
    assert repr(default).endswith("method: OCFPA with the polish")
    assert repr(paper).endswith("method: OCFPA")
    assert_same(ocfpa_solve(valley, LOWER, UPPER, 0, polish=False), paper)


def test_the_default_converges_only_on_a_polished_answer():
    for key in range(4):
        result = ocfpa_solve(valley, LOWER, UPPER, key, tol=1e-3, max_evals=10**6)
        assert result.status == Status.CONVERGED and result.fun < 1e-12 and result.nfev < 40_000


def test_a_very_wide_box():
    found = ocfpa_solve(valley, LOWER, np.full(4, 1e9), 0)
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


@pytest.mark.parametrize("upper", [1e6, 1e9, 1e12])
def test_in_a_very_wide_box_no_run_ends_on_a_slope(upper):
    ends = [ocfpa_solve(valley, LOWER, np.full(4, upper), key).fun for key in range(60)]
    assert max(ends) < 3.71  # the valley's other minimum is 3.7014


def test_the_default_polish_follows_the_wall_of_a_steep_penalty():
    def walled(x):
        return ((x - 1) ** 2).sum() + 1e10 * jnp.maximum(x[0] + 2 * x[1] - 1, 0)

    ends = [ocfpa_solve(walled, [-5] * 6, 5, key, max_evals=5000).fun for key in range(60)]
    assert np.quantile(ends, 0.9) < 0.8 + 5e-6


@pytest.mark.slow
@pytest.mark.parametrize("problem", [engineering.truss, engineering.recursive_filter])
def test_a_real_problem(problem, lenient):
    problem = problem()
    for key in range(3):
        found = ocfpa_solve(problem.fun, problem.lower, problem.upper, key, **problem.options)
        assert found.fun == pytest.approx(problem.optimum, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("options", [{}, slow({"constraints": lambda x: x[0] - 2})])
def test_without_derivatives_the_polish_takes_differences_and_counts_them(options):
    seen = []
    box = black_box(lambda x: seen.append(x) or valley(x), vectorized=True)
    for budget in (20, 27, 333, 8000):
        seen.clear()
        result = ocfpa_solve(box, LOWER, UPPER, 0, max_evals=budget, **options)
        points = np.concatenate(seen)
        assert budget - 20 < len(points) == result.nfev <= budget and (abs(points) <= 5).all()
    assert result.fun < 1e-10


def can(unit, scale, upper):
    """A can that holds 330 ml, in any unit of length and with any scale of its equality."""
    return {
        "fun": lambda x, *_: x[0] * (x[0] + x[1]),
        "lower": np.full(2, unit),
        "upper": np.full(2, upper * unit),
        "equalities": lambda x, scale, volume: scale * (np.pi * x[0] ** 2 * x[1] - volume),
        "args": (scale, 330 * unit**3),
    }


@pytest.mark.parametrize("method", [None, slow("adaptive")])
def test_an_equality_holds_in_any_units(method):
    for unit, scale, upper in [
        (1.0, 1.0, 20),
        (0.01, 1.0, 20),
        (1e-3, 1e-9, 2000),
        (9.0, 1e12, 99),
    ]:
        result = ocfpa_solve(key=0, method=method, **can(unit, scale, upper))
        radius, height = np.asarray(result.x) / unit
        assert result.success and np.pi * radius**2 * height == pytest.approx(330, rel=2e-6)
        assert height == pytest.approx(2 * radius, rel=1e-3)


@pytest.mark.parametrize("x64", [False, slow(True)])
def test_an_equality_holds_in_a_very_wide_box(x64):
    def curve(x, weights):  # with these weights it is a circle, a cross, a cubic or an axis
        return weights @ jnp.stack([x[0] ** 2, x[1] ** 2, x[0] ** 3, x[1], jnp.ones_like(x[0])])

    def distance(x, _):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2

    answers = {
        (1, 1, 0, 0, -1): [5**-0.5, 2 * 5**-0.5],
        (1, -1, 0, 0, 0): [1.5, 1.5],
        (0, 0, 1, -1, 0): [1.2487, 1.9469],
        (0, 0, 0, 1, 0): [1, 0],
    }
    with jax.enable_x64(x64):
        for weights, answer in answers.items():
            options = {"equalities": curve, "args": np.array(weights, float)}
            result = ocfpa_solve(distance, [-1e4, -1e4], 1e4, 0, **options)
            assert result.success
            np.testing.assert_allclose(result.x, answer, atol=5e-3)


def test_the_polish_leaves_integers_their_budget():
    options = {"integer": True, "max_evals": 2000}
    default, paper = (
        ocfpa_solve(rugged, LOWER, UPPER, 0, method=m, **options) for m in (None, "ocfpa")
    )
    assert_same(default.population, paper.population)


def test_a_given_equality_tol_is_in_the_users_units():
    radius, height = ocfpa_solve(key=0, equality_tol=30, **can(1.0, 1.0, 20)).x
    assert np.pi * radius**2 * height == pytest.approx(300)


@pytest.mark.slow
def test_each_data_set_sizes_its_own_equality():
    sizes = np.array([1e6, 1e-6])
    options = {"datasets": sizes, "equalities": lambda x, size: size * (x.sum() - 1)}
    runs = ocfpa_run(lambda x, _: x @ x, [0, 0], 1, 0, **options)
    np.testing.assert_allclose(runs.x, 0.5, rtol=1e-5)


@pytest.mark.slow
def test_ask_tell_and_scipy_size_their_equalities_too(tmp_path):
    problem = can(0.01, 1.0, 20)

    def fresh():
        return AskTell(problem["lower"], problem["upper"], 0, max_evals=1500)

    def excess(x):
        return problem["equalities"](x.T, *problem["args"])

    opt = fresh()
    while not opt.done:
        points = opt.ask()
        opt.tell(problem["fun"](points.T), equalities=excess(points))
        if opt.result.nit == 3:
            opt.save(tmp_path / "can.npz")
            opt = fresh().load(tmp_path / "can.npz")
    options = {"constraints": {"type": "eq", "fun": excess}, "options": {"maxfev": 1500}}
    bounds = zip([0, 0], [None, None], strict=True)
    found = optimize.minimize(
        problem["fun"], [0.1, 0.1], method=scipy_method, bounds=bounds, **options
    )
    for result in (opt.result, found):
        assert result.success and abs(excess(result.x)) < 1e-5 * 330e-6


def test_a_robust_loss_asks_for_its_scale_unless_the_noise_is_known():
    with pytest.raises(ValueError, match="give `f_scale`"):
        ocfpa_fit(jnp.sin, LOWER, UPPER, 0, loss="cauchy")
    known = jax.eval_shape(lambda: ocfpa_fit(jnp.sin, 0, 1, 0, loss="huber", absolute_sigma=True))
    assert known.loss == "huber"


def test_leaves_that_are_no_numbers_pass_through():
    first = {"w": np.zeros(2), "act": jnp.tanh, "name": "net", "twice": True}

    def loss(net):
        assert net["act"] is jnp.tanh and net["name"] == "net" and net["twice"] is True
        return ((net["act"](net["w"]) - 0.5) ** 2).sum()

    def solve(key, x0=first):
        return ocfpa_solve(loss, -3, 3, key, x0=x0, method="fpa", max_evals=2000)

    result = solve(0)
    assert loss(result.x) < 1e-6 and solve(1, result.x).fun <= result.fun
    assert "w[1]" in result.to_frame() and "BUDGET_USED" in repr(result)
    one = jax.tree.map(lambda leaf: leaf[0], jax.vmap(solve)(np.arange(2))).x
    np.testing.assert_allclose(one["act"](one["w"]), 0.5, atol=1e-3)
    assert not solve_under_jit({"w": 0.0, "twice": False}).x["twice"]


def solve_under_jit(x0):
    return jax.jit(lambda: ocfpa_solve(lambda p: p["w"], 0, 1, 0, x0=x0, method="fpa"))()


@pytest.mark.slow
def test_a_stock_equinox_module(lenient):
    net = pytest.importorskip("equinox").nn.MLP(1, 1, 4, 1, key=jax.random.key(0))
    found = ocfpa_solve(lambda net: (net(jnp.ones(1))[0] - 1) ** 2, -3, 3, 0, x0=net, max_evals=999)
    assert found.x(jnp.ones(1))[0] == pytest.approx(1) and found.x.activation is net.activation


def test_booleans_are_refused_as_constraints_everywhere():
    opt = AskTell(LOWER, UPPER, 0, method="fpa")
    x = opt.ask()
    rule = {"type": "ineq", "fun": lambda x: x[0] > 1}
    for call in (
        lambda: opt.tell(x[:, 0], x[:, 0] > 1),
        lambda: opt.tell(x[:, 0], equalities=[[point[0], point[1] > 1] for point in x]),
        lambda: ocfpa_solve(rugged, LOWER, UPPER, 0, constraints=lambda x: x > 1),
        lambda: ocfpa_solve(rugged, LOWER, UPPER, 0, constraints=black_box(lambda x: x[0] > 1)),
        lambda: optimize.minimize(np.sum, [0.0], method=scipy_method, constraints=rule),
    ):
        with pytest.raises(TypeError, match="not booleans"):
            call()


@pytest.mark.parametrize(
    "first",
    [{}, {"method": "cfpa"}, slow({"polish": True}), slow({"method": "adaptive", "polish": True})],
)
def test_a_resumed_run_takes_what_is_left_unsaid_from_its_file(first, tmp_path):
    def run(**options):
        return ocfpa_run(valley, LOWER, UPPER, 0, **options)

    run(checkpoint=tmp_path / "run.npz", max_evals=4000, pause_at=999, equality_tol=2, **first)
    resumed, whole = run(checkpoint=tmp_path / "run.npz"), run(max_evals=4000, **first)
    assert_same((resumed.x, resumed.population), (whole.x, whole.population))
    assert resumed.method == whole.method


def test_a_named_method_does_not_go_on_with_the_defaults_polish(tmp_path):
    call = {"checkpoint": tmp_path / "run.npz", "max_evals": 4000}
    ocfpa_run(valley, LOWER, UPPER, 0, pause_at=0, **call)
    with pytest.raises(ValueError, match="another `polish`"):
        ocfpa_run(valley, LOWER, UPPER, 0, method="ocfpa", **call)


def test_a_state_that_was_not_polished_stays_so():
    paused = ocfpa_solve(valley, LOWER, UPPER, 0, method="ocfpa", pause_at=500)
    assert ocfpa_solve(valley, LOWER, UPPER, 0, state=paused.state).method == "OCFPA"
