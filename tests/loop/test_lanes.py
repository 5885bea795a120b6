"""However many lanes a ``vmap`` gets, each run has the answer that it has alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import Status, ocfpa_fit, ocfpa_solve
from jocfpa.inputs import program
from jocfpa.loop import lanes
from jocfpa.unstable import all_steps, output_size
from tests.helpers import LOWER, UPPER, Spy, bowl, slow

T = np.linspace(0, 3, 12)
MATRIX = np.random.default_rng(0).normal(size=(5000, 4)) / 70


def stopping(key, **options):
    return ocfpa_solve(bowl, LOWER, UPPER, key, target=1e-3, max_evals=9000, history=3, **options)


def fit(key):
    y = 2 * jnp.exp(-T) + 0.02 * jax.random.normal(jax.random.key(key), T.shape)
    return ocfpa_fit(lambda p: p[0] * jnp.exp(-p[1] * T) - y, [0, 0], 9, key)


def waves(count):
    return lambda x: jnp.cos(x[0] * np.linspace(0, 1, count)).sum()


def swings(x):
    return jax.lax.fori_loop(0, 100, lambda _, angle: angle + jnp.sin(angle), x[0])


@pytest.fixture
def widths(monkeypatch):
    """The widths that are chosen, and a way to force one."""
    seen, rule = [], lanes.lane_count

    def force(width):
        def count(*inputs):
            seen.append(width or rule(*inputs))
            return seen[-1]

        monkeypatch.setattr(lanes, "lane_count", count)
        return seen

    return force


@functools.cache
def one_by_one(solve):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, jnp.arange(7)))


@pytest.mark.parametrize(
    ("solve", "width"),
    [slow(stopping, 1), (stopping, 3), slow(stopping, 7), slow(fit, 1), slow(fit, 3), slow(fit, 7)],
)
def test_one_lane_a_pool_and_all_lanes_agree(solve, width, widths):
    program.jitted.cache_clear()
    seen, together = widths(width), jax.vmap(solve)(jnp.arange(7))
    assert seen and set(seen) == {width}
    alone = one_by_one(solve)
    np.testing.assert_allclose(together.x, alone.x, rtol=1e-6)
    np.testing.assert_allclose(together.history, alone.history, rtol=1e-6)
    np.testing.assert_array_equal(together.status, alone.status)
    if solve is stopping:
        np.testing.assert_array_equal(together.nfev, alone.nfev)
        assert len(np.unique(alone.nfev)) > 3


@pytest.mark.parametrize(
    ("fun", "options", "expected"),
    [
        (lambda x: bowl(x) + 1, {"target": 0}, 1),
        (lambda x: ((MATRIX @ x) ** 2).sum(), {"target": 0}, 25),
        (lambda x: ((MATRIX @ x) ** 2).sum(), {}, 100),
        (Spy(bowl), {"target": 0}, 100),
        (waves(20), {}, 100),
        (waves(20), {"target": 0}, 1),
        (waves(20), {"method": "adaptive"}, 1),
        (waves(500), {"method": "adaptive"}, 100),
        (waves(20_000), {}, 1),
        (swings, {}, 100),
    ],
    ids=[
        "cheap",
        "products, stopping",
        "products",
        "callback",
        "costly",
        "costly, stopping",
        "cheaper than the searches",
        "costlier than the searches",
        "large arrays",
        "a long loop",
    ],
)
def test_the_width_suits_the_objective(fun, options, expected, widths, cpus):
    seen, options = widths(None), {"method": "fpa"} | options
    solve = jax.vmap(lambda key: ocfpa_solve(fun, LOWER, UPPER, key, **options))
    jax.eval_shape(solve, jnp.arange(100))
    assert set(seen) == {expected}


def test_runs_in_turn_evaluate_nothing_in_vain(cpus):
    calls = []

    def counted(x):
        jax.debug.callback(calls.append, x)
        return bowl(x)

    options = {"method": "fpa", "target": 1.0}
    runs = jax.vmap(lambda key: ocfpa_solve(counted, LOWER, UPPER, key, **options))(jnp.arange(4))
    jax.effects_barrier()
    assert len(calls) == runs.nfev.sum() < 4 * runs.nfev.max()


@pytest.mark.slow
def test_nested_vmap_with_a_pause_and_a_derivative():
    def solve(goal, key):
        call = lambda x: (x - goal**2) ** 2, -9, 9, key
        paused = ocfpa_solve(*call, target=1e-12, pause_at=100)
        result = ocfpa_solve(*call, target=1e-12, state=paused.state)
        return result.x, result.status

    nested = jax.vmap(jax.vmap(jax.grad(solve, has_aux=True), (None, 0)), (0, None))
    gradients, status = nested(jnp.array([1.0, 2.0]), jnp.arange(3))
    np.testing.assert_allclose(gradients, [[2] * 3, [4] * 3])
    assert (status == Status.TARGET_REACHED).all()


def long_fit(key, **options):
    t = np.linspace(0, 4, 100_000)
    return ocfpa_fit(
        lambda p: p[0] * jnp.exp(-p[1] * t) - key.astype(float), [0, 0], 9, key, **options
    ).x


def largest_array(function, runs):
    return max(
        map(output_size, all_steps(jax.make_jaxpr(jax.vmap(function))(np.arange(runs)).jaxpr))
    )


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Lay batches out for a GPU. They still run on the default device."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program.jitted.cache_clear()
    yield
    program.jitted.cache_clear()


@pytest.mark.slow
def test_a_batch_fits_an_accelerators_memory_unless_the_cpu_is_chosen(as_on_a_gpu, widths):
    seen = widths(None)
    assert largest_array(long_fit, 4096) <= 2**27 and 1 < seen[-1] < 4096
    with jax.default_device(jax.devices("cpu")[0]):
        largest_array(long_fit, 4096)
    assert seen[-1] == 1


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"loss": "likelihood"}, 2**14),
        slow({"loss": "likelihood", "batch_size": 8}, 8),
        slow({"constraints": jnp.sum}, 2**14),
    ],
)
def test_the_errors_factorize_a_limited_number_of_matrices_at_once(options, most, as_on_a_gpu):
    def fit(key):
        return ocfpa_fit(jnp.cosh, [-1, -1], 1, key, starts=1, **options).stderr

    steps = all_steps(jax.make_jaxpr(jax.vmap(fit))(np.arange(2**18)).jaxpr)
    matrices = [s.invars[0].aval.shape for s in steps if s.primitive.name in ("eigh", "svd")]
    assert max(np.prod(shape[:-2]) for shape in matrices) == most


@pytest.mark.slow
def test_an_accelerators_layout_gives_the_same_fits(as_on_a_gpu, monkeypatch):
    """It unrolls the factorizations, screens a whole batch at once, and refills a pool."""
    monkeypatch.setattr(lanes, "ACCELERATOR_POOL", (3, 3))
    found = jax.vmap(fit)(jnp.arange(7))
    with jax.default_device("cpu"):
        expected = one_by_one(fit)
    np.testing.assert_allclose([found.x, found.stderr], [expected.x, expected.stderr], rtol=1e-6)
    np.testing.assert_array_equal(found.status, expected.status)


@pytest.mark.parametrize(
    "options",
    [{"method": "ocfpa"}, slow({"method": "fpa"}), slow({"method": "adaptive", "pause_at": 150})],
)
def test_an_accelerators_pool_changes_no_step(options, as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(lanes, "ACCELERATOR_POOL", (3, 3))
    solve = functools.partial(stopping, **options)
    found, expected = jax.vmap(solve)(jnp.arange(7)), one_by_one(solve)
    np.testing.assert_allclose(found.history, expected.history, rtol=1e-6)
    np.testing.assert_array_equal([found.nfev, found.status], [expected.nfev, expected.status])


def test_a_pool_goes_on_past_an_infinitely_good_point_that_is_infeasible(widths):
    def outside(x):
        return ((x - 1) ** 2).sum() - 0.01

    def fun(x):
        return jnp.where(outside(x) > 0, -jnp.inf, x[0])

    widths(3)
    options = {"method": "fpa", "constraints": outside, "target": 0, "max_evals": 4000}
    runs = jax.vmap(lambda key: ocfpa_solve(fun, [-5, -5], 5, key, **options))(jnp.arange(7))
    assert (runs.nfev == 4000).all() and runs.success.all()
    np.testing.assert_allclose(runs.fun, 0.9, atol=0.02)


@pytest.mark.parametrize(("batch_size", "expected"), [(60, 60), slow(8, 8)])
def test_batch_size_caps_the_points_of_all_lanes(batch_size, expected):
    spy = Spy(bowl)
    options = {"method": "fpa", "max_evals": 40, "batch_size": batch_size}
    jax.block_until_ready(
        jax.vmap(lambda key: ocfpa_solve(spy, LOWER, UPPER, key, **options))(jnp.arange(6))
    )
    assert max(map(len, spy.batches)) == expected and sum(map(len, spy.batches)) == 240
