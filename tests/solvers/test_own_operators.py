"""Operators and schedules of the user's own, on ``OCFPA``."""

import dataclasses
import random

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy import stats

import jocfpa
from benchmarks.own_methods import global_move, local_move
from jocfpa import OCFPA, Status, ocfpa_run, ocfpa_solve
from jocfpa.inputs.traced import call_with_key
from jocfpa.numerics.draws import Draws
from tests.helpers import LOWER, UPPER, Spy, bowl, rugged, slow

pytestmark = pytest.mark.usefixtures("lenient")
PLAIN = {"orthogonal": False, "catfish": False}


def solve(method, fun=rugged, key=0, **options):
    return ocfpa_solve(fun, LOWER, UPPER, key, method=method, **{"max_evals": 4000} | options)


def finals(method, fun=bowl, max_evals=2000):
    return jax.vmap(lambda key: solve(method, fun, key, max_evals=max_evals).fun)(jnp.arange(200))


def test_the_papers_formulas_that_draw_nothing_give_the_same_run():
    own = OCFPA(
        catfish_move=lambda key, flowers: flowers.lower + flowers.upper - flowers.x,
        repair=lambda key, flowers, trials: jnp.clip(trials, flowers.lower, flowers.upper),
        switch_prob=optax.constant_schedule(0.8),
        catfish_fraction=lambda generation: 0.1,
    )
    usual, result = solve("ocfpa"), solve(own)
    np.testing.assert_allclose(result.population, usual.population, 1e-9)
    assert (result.nit, result.method) == (usual.nit, "modified OCFPA")
    assert solve(OCFPA(catfish=False)).fun != usual.fun  # so the catfish did come


def test_the_papers_random_moves_give_the_same_distribution():
    usual, own = finals("ocfpa"), finals(OCFPA(global_move=global_move, local_move=local_move))
    assert stats.mannwhitneyu(usual, own).pvalue > 0.01
    assert stats.mannwhitneyu(usual, finals("fpa")).pvalue < 0.01  # the test can tell methods apart


def test_variant_with_a_switch_probability_that_falls():
    falling = optax.linear_schedule(0.8, 0.2, transition_steps=50)
    errors = finals(OCFPA(switch_prob=falling, **PLAIN))
    assert stats.mannwhitneyu(errors, finals("fpa"), alternative="less").pvalue < 1e-6


def test_variant_with_a_step_of_differential_evolution():
    def de_step(key, flowers):
        a, b = (jax.random.permutation(k, flowers.x) for k in jax.random.split(key))
        return flowers.best + 0.5 * (a - b)

    errors = finals(OCFPA(local_move=de_step, **PLAIN))
    assert np.median(errors) < np.median(finals("fpa")) / 10


@pytest.mark.slow
def test_variant_with_opposition_about_the_elite():
    def opposed(key, flowers):
        elite = flowers.x[jnp.argsort(flowers.fun)[:5]]
        return elite.min(axis=0) + elite.max(axis=0) - flowers.x

    errors = finals(OCFPA(catfish_move=opposed), max_evals=4000)
    assert np.median(errors) < np.median(finals("ocfpa", max_evals=4000))


def test_an_operator_sees_the_search_as_it_is_and_moves_only_its_own_flowers():
    seen = []

    def to_the_corner(key, flowers):
        jax.debug.callback(seen.append, flowers)
        return jnp.ones_like(flowers.x) * flowers.upper

    spy, method = Spy(lambda x: -bowl(x)), OCFPA(switch_prob=0.3, local_move=to_the_corner, **PLAIN)
    points, values = spy.watch(solve(method, spy, maximize=True, max_evals=2000))
    assert (points[20:] == UPPER).all(axis=1).mean() == pytest.approx(0.7, abs=0.04)
    first = next(flowers for flowers in seen if flowers.generation == 1)
    np.testing.assert_array_equal(first.x, points[:20])
    np.testing.assert_array_equal(first.fun, -values[:20])
    np.testing.assert_array_equal(first.best, points[values[:20].argmax()])
    np.testing.assert_array_equal([first.lower, first.upper], [LOWER, UPPER])


@pytest.mark.parametrize(
    "name", ["global_move", slow("local_move"), slow("catfish_move"), "repair"]
)
def test_fun_sees_only_the_box_whatever_an_operator_returns(name):
    def wild(key, flowers, *trials):
        return jax.random.choice(key, jnp.array([np.nan, np.inf, -1e300, 7, 0.25]), flowers.x.shape)

    spy = Spy(bowl)
    points, _ = spy.watch(result := solve(OCFPA(patience=1, **{name: wild}), spy, max_evals=600))
    assert (abs(points) <= 5).all() and (points == 0.25).any() and len(points) == result.nfev


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"global_move": lambda key, f: f.best}, ValueError, r"`global_move`.*\(20, 4\).*\(4,\)"),
        ({"local_move": lambda key, f: f.x.T}, ValueError, r"`local_move`.*\(4, 20\)"),
        ({"catfish_move": lambda key, f: None}, TypeError, "`catfish_move` must return"),
        ({"repair": lambda key, f: f.x}, TypeError, "In `repair`"),
        ({"local_move": lambda key, f: np.sin(f.x)}, TypeError, "cannot trace `local_move`"),
        ({"local_move": lambda key, f: f.x * 1j}, TypeError, "`local_move` must return"),
        ({"global_move": "levy"}, TypeError, "`global_move` must be a function"),
        ({"switch_prob": lambda generation: 80}, ValueError, "`switch_prob` must lie"),
        ({"step_scale": lambda g: 1.0 if g < 9 else 0.1}, TypeError, "cannot trace `step_scale`"),
        ({"step_scale": lambda g, last: g / last}, TypeError, "In `step_scale`"),
        ({"local_move": lambda key, f: f.x * np.random.rand()}, ValueError, "`local_move` changes"),
        ({"step_scale": lambda g: random.random()}, ValueError, "`step_scale` changes"),
        ({"patience": 2.5}, ValueError, "`patience` must be a whole number"),
    ],
)
def test_a_mistake_names_the_operator(settings, error, words):
    with pytest.raises(error, match=words):
        solve(OCFPA(**settings))


def test_an_edited_operator_runs_as_edited_and_an_equal_one_compiles_nothing(compilations):
    edit = {"pull": np.full(4, 0.5), "shape": jnp.positive}

    def pulled(key, flowers):
        return flowers.x + edit["pull"] * edit["shape"](flowers.best - flowers.x)

    method = OCFPA(global_move=pulled, **PLAIN)
    first = float(solve(method).fun)
    compilations.clear()
    assert float(solve(OCFPA(global_move=lambda *a: pulled(*a), **PLAIN)).fun) == first
    edit["pull"] = np.full(4, 0.01)
    second = float(solve(method).fun)
    assert second != first and not compilations
    edit["shape"] = jnp.tanh
    assert float(solve(method).fun) not in (first, second)


@pytest.mark.slow
def test_a_checkpoint_goes_on_only_with_the_same_operators(tmp_path):
    def run(method, max_evals, checkpoint=tmp_path / "run.npz"):
        options = {"method": method, "max_evals": max_evals, "checkpoint": checkpoint}
        return ocfpa_run(rugged, LOWER, UPPER, 0, **options)

    def own(scale=0.5, shape=jnp.sin, steps=100):
        def move(key, flowers):
            return flowers.best + scale * shape(jax.random.normal(key, flowers.x.shape))

        return OCFPA(local_move=move, step_scale=optax.linear_schedule(1, 0.1, steps), **PLAIN)

    run(own(), 400)
    for other in (own(0.6), own(shape=jnp.tanh), dataclasses.replace(own(), local_move=None)):
        with pytest.raises(ValueError, match="another `local_move`"):
            run(other, 800)
    with pytest.raises(ValueError, match="another `step_scale`"):
        run(own(steps=50), 800)
    with pytest.raises(ValueError, match="Pass it as `method`"):
        run(None, 800)
    np.testing.assert_array_equal(run(own(), 800).population, run(own(), 800, None).population)


@pytest.mark.slow
def test_a_checkpoint_tells_an_edit_that_no_trace_shows(tmp_path, monkeypatch):
    def run(move, name):
        method = OCFPA(local_move=lambda key, flowers: move(flowers.x), **PLAIN)
        return ocfpa_run(
            bowl, LOWER, UPPER, 0, method=method, max_evals=99, checkpoint=tmp_path / name
        )

    def on_the_host(function):
        return lambda x: jax.pure_callback(function, x, x, vmap_method="sequential")

    run(on_the_host(np.sin), "host.npz")
    with pytest.raises(ValueError, match="another `local_move`"):
        run(on_the_host(np.negative), "host.npz")
    first = run(lambda x: x / 2, "old.npz")
    monkeypatch.setattr("jocfpa.checkpoint.settings.__version__", "99")
    with pytest.raises(ValueError, match="another `local_move`"):
        run(lambda x: x / 2.1, "old.npz")
    assert run(lambda x: 0.5 * x, "old.npz").fun == first.fun  # as if it were traced otherwise


def test_a_state_does_not_go_on_without_its_operators():
    paused = solve(OCFPA(patience=np.int8(7), global_move=global_move, local_move=local_move))
    with pytest.raises(ValueError, match="another `method`"):
        solve(None, state=paused.state)


def test_a_schedule_is_read_in_each_generation_and_clipped():
    def corner(key, flowers):
        return jnp.ones_like(flowers.x) * flowers.upper

    spy = Spy(bowl)
    method = OCFPA(
        switch_prob=lambda g: jnp.where(g < 4, 1, jnp.log(6 - g) - 7), local_move=corner, **PLAIN
    )
    points, _ = spy.watch(solve(method, spy, max_evals=160))
    assert (points == UPPER).all(axis=1).reshape(8, 20).sum(axis=1).tolist() == [0] * 4 + [20] * 4


@pytest.mark.slow
def test_orthogonal_learning_follows_a_schedule_of_the_switch_probability():
    spy = Spy(bowl)
    result = solve(OCFPA(switch_prob=lambda g: jnp.where(g < 96, 0.75, 0.5)), spy, max_evals=6000)
    sizes = [len(batch) for batch in (jax.block_until_ready(result), spy.batches)[1]]
    generations = np.cumsum(np.equal(sizes, 20))[np.equal(sizes, 9)]
    assert np.histogram(generations, [0, 96.5, 192.5])[0] == pytest.approx([24, 48], abs=1)


@pytest.mark.slow
def test_vmap_sweeps_the_patience_and_an_operators_number():
    def run(patience, scale):
        return solve(OCFPA(patience=patience, catfish_move=lambda key, f: scale * f.x))

    swept = jax.vmap(run)(jnp.array([1, 9, 1, 0]), jnp.array([-1, -1, 0.5, -1]))
    alone = [solve(OCFPA(patience=patience)).fun for patience in (1, 9)]
    np.testing.assert_allclose(swept.fun[:2], alone, 1e-6)
    assert len(set(swept.fun[:3].tolist())) == 3 and swept.status[3] == Status.INVALID_INPUT


@pytest.mark.slow
def test_operators_work_under_shard_map(cpus):
    method = OCFPA(global_move=global_move, step_scale=lambda g: 1 / (1 + g), **PLAIN)
    run, keys = jax.vmap(lambda key: solve(method, bowl, key, max_evals=200).fun), jnp.arange(3)
    specs = {"in_specs": PartitionSpec("runs"), "out_specs": PartitionSpec("runs")}
    sharded = jax.jit(jax.shard_map(run, mesh=Mesh(cpus, "runs"), **specs))
    np.testing.assert_allclose(sharded(keys), run(keys), 1e-6)


@pytest.mark.slow
def test_operators_work_in_ask_tell():
    method = OCFPA(switch_prob=1, global_move=lambda key, f: f.x / 2, **PLAIN)
    search = jocfpa.AskTell(LOWER, UPPER, 0, method=method)
    first = search.ask()
    search.tell([float(bowl(x)) for x in first])
    np.testing.assert_array_equal(search.ask(), first / 2)


def test_an_operators_key_draws_as_an_ordinary_key_does():
    def draw(key):
        one, other = jax.random.split(key)
        keys = key, one, other, jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)
        return jnp.stack([jax.random.uniform(k, (4,)) for k in keys]).ravel()

    words = jax.vmap(lambda step: Draws(jnp.zeros(2, jnp.uint32), step).bits(0, (2,)))
    numbers = jax.jit(jax.vmap(lambda w: call_with_key(draw, w)))(words(jnp.arange(20_000)))
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.001
    columns = np.hstack([numbers[1:], numbers[:-1]]).T
    assert abs(np.corrcoef(columns) - np.eye(40)).max() < 4.5 / np.sqrt(20_000)
    counts = call_with_key(jax.random.poisson, jnp.ones(2, jnp.uint32), 3, (9000,))
    assert counts.mean() == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("exponent", [1.5, 0.8])
def test_levy_draws_mantegnas_steps(exponent):
    from scipy.special import gamma

    u, v = np.random.default_rng(0).normal(size=(2, 50_000))
    sigma = gamma(1 + exponent) * np.sin(np.pi * exponent / 2) / gamma((1 + exponent) / 2)
    sigma = (sigma / exponent / 2 ** ((exponent - 1) / 2)) ** (1 / exponent)
    steps = jocfpa.levy(jax.random.key(0), (500, 100), exponent)
    assert steps.shape == (500, 100)
    assert stats.ks_2samp(steps.ravel(), sigma * u / abs(v) ** (1 / exponent)).pvalue > 0.01
    with pytest.raises(ValueError, match="exponent"):
        jocfpa.levy(jax.random.key(0), (3,), 2)
