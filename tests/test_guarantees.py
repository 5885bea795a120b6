"""What holds for every method, for fits and for fronts."""

import dataclasses
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jocfpa import OCFPA, AdaptiveOCFPA, Status, ocfpa_fit, ocfpa_pareto, ocfpa_solve
from tests.helpers import (
    CENTRE,
    LOWER,
    UPPER,
    Spy,
    assert_is_a_front,
    assert_same,
    assert_were_evaluated,
    bowl,
    rugged,
    slow,
)

VARIANTS = ["ocfpa", "fpa", "ofpa", "cfpa", OCFPA(ol_timing="random", max_factors=2), "adaptive"]
main_methods = pytest.mark.parametrize("method", ["ocfpa", slow("adaptive")])


def holed(x, centre, width, hole):
    """A bowl that gives `hole` in a part of the box."""
    z = (x - centre) / width
    return jnp.where(z[0] > 0.3, hole, jnp.sum(z**2))


def holed_residuals(x, centre, width, hole):
    z = (x - centre) / width
    return jnp.where(z[0] > 0.3, hole, jnp.append(z, z.sum() - 0.1))


def holed_objectives(x, centre, width, hole):
    return jnp.stack([holed(x, centre, width, hole), jnp.sum(((x - centre) / width + 0.2) ** 2)])


spy, residual_spy, objectives_spy = Spy(holed), Spy(holed_residuals), Spy(holed_objectives)


def draw_problem(data, dim, dtype, sign=1):
    """Return the bounds, a key, and the arguments of `holed`."""

    def vector(elements):
        return np.array(data.draw(st.lists(elements, min_size=dim, max_size=dim)), dtype)

    lower = vector(st.floats(-1e12, 1e12).map(lambda v: round(v, 9)))
    upper = lower + vector(st.sampled_from([0, 1e-9, 1e-3, 1, 7.3, 1e9]))
    centre = lower + (upper - lower) * vector(st.floats(-0.5, 1.5))
    hole = dtype(data.draw(st.sampled_from([np.nan, sign * np.inf, 1.0])))
    args = centre, np.where(upper > lower, upper - lower, 1), hole
    return lower, upper, data.draw(st.integers(0, 2**40)), args


@pytest.mark.parametrize(
    ("method", "dim", "dtype"),
    [
        slow("ocfpa", 1, np.float64),
        ("ocfpa", 6, np.float32),
        slow("fpa", 2, np.float32),
        slow(OCFPA(pop_size=3, ol_timing="random"), 14, np.float64),
        slow("adaptive", 1, np.float32),
        ("adaptive", 3, np.float64),
    ],
)
@settings(max_examples=25)
@given(data=st.data())
def test_guarantees_hold_for_any_box_and_budget(method, dim, dtype, data):
    sign, budget = data.draw(st.sampled_from([1, -1])), data.draw(st.integers(20, 4000))
    lower, upper, key, args = draw_problem(data, dim, dtype, sign)
    options = {"method": method, "max_evals": budget, "maximize": sign < 0, "history": 5}
    result = ocfpa_solve(spy, lower, upper, key, args=args, **options)
    points, values = spy.watch(result)

    assert points.dtype == result.x.dtype == result.fun.dtype == dtype
    assert ((lower <= points) & (points <= upper)).all()
    assert budget - 20 < len(points) == result.nfev <= budget
    finite = values[np.isfinite(values)]
    assert result.success == bool(len(finite))
    if result.success:
        assert result.fun == sign * (sign * finite).min() == result.history[-1]
        assert (points[values == result.fun] == np.asarray(result.x)).all(axis=1).any()
        history = sign * np.asarray(result.history)
        assert (history[1:] <= history[:-1]).all()
    else:
        assert result.status == Status.NO_FINITE_VALUE


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@settings(max_examples=25)
@given(data=st.data())
def test_a_fits_guarantees_hold_for_any_box_and_budget(dtype, data):
    lower, upper, key, args = draw_problem(data, 3, dtype)
    budget = data.draw(st.integers(1, 1000))
    fit = ocfpa_fit(residual_spy, lower, upper, key, args=args, max_evals=budget, history=5)
    points, residuals = residual_spy.watch(fit)

    assert points.dtype == fit.x.dtype == fit.fun.dtype == fit.stderr.dtype == dtype
    assert ((lower <= points) & (points <= upper)).all()
    assert len(points) == fit.nfev <= budget
    sums = (residuals.astype(float) ** 2).sum(axis=1)
    # A fit that its budget cuts short has an answer, but no success.
    assert fit.success or fit.status in (Status.BUDGET_USED, Status.NO_FINITE_VALUE)
    if np.isfinite(sums).any():
        there = sums[(points == np.asarray(fit.x)).all(axis=1)]
        assert fit.fun == fit.history[-1] == pytest.approx(there[0], rel=1e-5)
        assert (fit.history[1:] <= fit.history[:-1]).all()
    else:
        assert fit.status == Status.NO_FINITE_VALUE and not fit.success
        assert np.isnan(fit.stderr).all()


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@settings(max_examples=25)
@given(data=st.data())
def test_a_fronts_guarantees_hold_for_any_box_and_budget(dtype, data):
    lower, upper, key, args = draw_problem(data, 3, dtype)
    budget = data.draw(st.integers(24, 1000))
    front = ocfpa_pareto(objectives_spy, lower, upper, key, args=args, max_evals=budget, points=9)
    points, values = objectives_spy.watch(front)

    assert points.dtype == front.x.dtype == front.fun.dtype == dtype
    assert ((lower <= points) & (points <= upper)).all()
    assert budget - 24 < len(points) == front.nfev <= budget
    assert front.success == np.isfinite(values).all(axis=1).any()
    if front.success:
        assert_is_a_front(front)
        assert_were_evaluated(front, points, values)
    else:
        assert front.status == Status.NO_FINITE_VALUE and not front.valid.any()


@pytest.mark.parametrize("method", [VARIANTS[0], *map(slow, VARIANTS[1:])], ids=str)
def test_a_paused_run_equals_the_unbroken_one(method):
    def solve(key, **options):
        return ocfpa_solve(rugged, LOWER, UPPER, key, method=method, history=7, **options)

    whole = solve(1, max_evals=12_000)
    result = solve(1, max_evals=12_000, pause_at=0)
    for pause_at in (333, 5000, 8000, 11_000):
        result = solve(99, state=result.state, pause_at=pause_at)
        assert result.status == Status.PAUSED
        assert pause_at <= result.nfev < pause_at + 60
    assert_same(solve(99, state=result.state), whole)

    longer = solve(99, state=whole.state, max_evals=24_000)
    assert longer.nfev > 23_900
    assert longer.fun <= whole.fun
    np.testing.assert_array_equal(longer.history[:3], whole.history[1::2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"method": VARIANTS[4]}, {"method": "adaptive"}, {"polish": True}],
    ids=str,
)
def test_a_paused_run_equals_the_unbroken_one_under_vmap(options):
    def solve(key, state=None, pause_at=None):
        return ocfpa_solve(
            rugged, LOWER, UPPER, key, max_evals=12_000, state=state, pause_at=pause_at, **options
        )

    keys = jnp.arange(3)
    paused = jax.vmap(lambda key: solve(key, pause_at=1000))(keys)
    assert_same(jax.vmap(solve)(keys, paused.state), jax.vmap(solve)(keys))


@pytest.mark.parametrize(
    "options", [{}, slow({"method": "adaptive"}), slow({"polish": True})], ids=str
)
def test_vmapped_seeds_do_no_hidden_work(options):
    spy = Spy(lambda x: jnp.sum(x**2))
    dim = 5 if options else 30
    solve = jax.vmap(
        lambda key: ocfpa_solve(spy, -np.ones(dim), 1, key, max_evals=12_000, **options)
    )
    result = solve(jnp.arange(8))
    assert len(spy.watch(result)[0]) == result.nfev.sum()


def terraced(x):
    """Values on a grid, with true gradients: the last bits cannot decide when a descent ends."""
    value = rugged(x)
    fixed = jax.lax.stop_gradient(value)
    return jnp.round(fixed * 2**20) / 2**20 + (value - fixed)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "fun"), [("ocfpa", rugged), ("adaptive", terraced)])
def test_a_lane_gets_the_numbers_of_its_key_alone(method, fun):
    def solve(key):
        return ocfpa_solve(fun, LOWER, UPPER, key, method=method, max_evals=300)

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    lanes = jax.vmap(solve)(keys)
    np.testing.assert_allclose(lanes.x[2], solve(keys[2]).x, rtol=1e-9)
    assert len(np.unique(lanes.fun)) == 3


@pytest.mark.slow
def test_an_int_a_typed_key_and_a_legacy_key_agree():
    keys = [7, np.int32(7), jax.random.key(7), jax.random.PRNGKey(7)]
    first, *others = [ocfpa_solve(bowl, LOWER, UPPER, key, max_evals=300) for key in keys]
    for other in others:
        assert_same(other, first)


def rescaled(x, unit, scale, offset, fun=rugged):
    return scale * fun(x / unit) + offset


@pytest.mark.parametrize(
    ("options", "fun"), [({}, rugged), slow({"method": "adaptive", "polish": True}, terraced)]
)
def test_no_rule_depends_on_scale_offset_or_units(options, fun):
    def solve(unit, scale, offset, budget):
        box, args = (LOWER * unit, UPPER * unit), (unit, scale, offset, fun)
        result = ocfpa_solve(rescaled, *box, 0, args=args, max_evals=budget, **options)
        return np.asarray(result.x) / unit, np.asarray(result.population) / unit

    ones, units = np.ones(4), 4.0 ** np.array([-20, 0, 3, 25])  # powers of two round alike
    assert_same(solve(units, 2.0**-70, 0.0, 12_000), solve(ones, 1.0, 0.0, 12_000))
    np.testing.assert_allclose(
        solve(ones, 1.0, -1e3, 100)[0], solve(ones, 1.0, 0.0, 100)[0], atol=1e-4
    )


@main_methods
def test_new_values_compile_nothing(method, compilations):
    def solve(n):
        settings = OCFPA(switch_prob=1 / n if n > 1 else 1, levy_exponent=1 + n / 9, step_scale=n)
        return ocfpa_solve(
            rescaled,
            n * LOWER,
            [n, 2, 3, 4],
            n,
            args=(np.full(4, 1.0 * n), 1.0 * n, 0.5),
            method=settings if method == "ocfpa" else AdaptiveOCFPA(),
            max_evals=100 * n,
            x0=np.full(4, 1 / n),
            target=-n,
        )

    solve(1)
    assert compilations
    compilations.clear()
    assert int(solve(3).nfev) > 100
    assert not compilations


@main_methods
def test_vmap_over_bounds_args_starts_budgets_and_settings(method):
    def solve(scale, budget):
        settings = OCFPA(
            switch_prob=0.9 / scale, levy_exponent=1 + scale / 4, catfish_fraction=0.1 * scale
        )
        options = {"args": (scale, 1.0, 0.0), "x0": scale * CENTRE, "max_evals": budget}
        options["method"] = settings if method == "ocfpa" else method
        return ocfpa_solve(rescaled, scale * LOWER, scale * UPPER, 0, **options)

    result = jax.jit(jax.vmap(solve))(
        jnp.array([1.0, 2.0, -1.0, 1.0]), jnp.array([100, 900, 100, 5])
    )
    np.testing.assert_array_equal(result.x[:2], [CENTRE, 2 * CENTRE])
    assert result.status.tolist() == [Status.BUDGET_USED] * 2 + [Status.INVALID_INPUT] * 2
    assert result.success.tolist() == [True, True, False, False]
    assert result.nfev[0] <= 100 < 880 < result.nfev[1]
    assert result.nfev[2] == result.nfev[3] == 0


@pytest.mark.parametrize(
    ("solver", "fun"),
    [
        (partial(ocfpa_solve, history=3), rugged),
        slow(partial(ocfpa_solve, history=3, method="adaptive", polish=True), rugged),
        slow(ocfpa_fit, jnp.sin),
        slow(ocfpa_pareto, jnp.sin),
    ],
    ids=["ocfpa", "adaptive", "fit", "pareto"],
)
def test_it_lowers_for_gpu_and_tpu_without_a_host_callback(solver, fun):
    def lowered(fun):
        solve = jax.vmap(lambda key: solver(fun, LOWER, UPPER, key).fun)
        return jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(jnp.arange(4))

    module = lowered(fun).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", module)
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        lowered(Spy(fun))


@main_methods
def test_a_thousand_variables(method):
    result = ocfpa_solve(
        jnp.linalg.norm, np.full(1000, -1, np.float32), 3, 0, method=method, max_evals=5000
    )
    assert float(result.fun) < 0.9 * np.linalg.norm(np.random.default_rng(0).uniform(-1, 3, 1000))
    assert max(leaf.size for leaf in jax.tree.leaves(result)) < 1000**2


def test_settings_are_immutable_pytrees():
    method = OCFPA(pop_size=30, step_scale=0.5)
    assert jax.tree.map(lambda leaf: leaf, method) == method
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.pop_size = 3
