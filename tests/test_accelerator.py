"""Right answers on JAX's default device, compiled as users compile. They need no peer.

These take under five minutes in one process, so that they fit a short loan of a GPU. Each test
compiles one or two programs, and each goes through other kernels or another path between the host
and the device.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jocfpa import (
    AskTell,
    Status,
    black_box,
    ocfpa_fit,
    ocfpa_pareto,
    ocfpa_run,
    ocfpa_solve,
    problems,
)
from jocfpa.drivers import runner
from tests.helpers import CENTRE, LOWER, UPPER, assert_same, bowl, rugged

pytestmark = [pytest.mark.accelerator, pytest.mark.usefixtures("as_users_compile", "lenient")]

T = np.linspace(0, 4, 30)
MANY = 5000  # an accelerator refills a pool of 4,096 lanes


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def curves(count):
    return decay([2, 1, 0.5], 0, np) + np.random.default_rng(0).normal(0, 0.02, (count, len(T)))


def assert_matches_curve_fit(x, stderr, y):
    best, covariance = optimize.curve_fit(lambda _, *p: decay(p, 0, np), T, y, [2, 1, 0.5])
    errors = np.diag(covariance) ** 0.5
    np.testing.assert_allclose((np.asarray(x) - best) / errors, 0, atol=0.05)
    np.testing.assert_allclose(stderr, errors, rtol=0.01)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_the_papers_method_over_seeds(dtype, error):
    def solve(key):
        return ocfpa_solve(bowl, LOWER.astype(dtype), dtype(5), key, method="ocfpa", history=4)

    with jax.enable_x64(dtype == np.float64):
        runs = jax.jit(jax.vmap(solve))(np.arange(64))
    assert runs.x.devices() == {jax.devices()[0]} and runs.x.dtype == dtype
    runs = jax.device_get(runs)
    np.testing.assert_allclose(runs.x, np.tile(CENTRE, (64, 1)), atol=error)
    assert (runs.nfev > 39_980).all() and (runs.nfev <= 40_000).all()
    assert (np.diff(runs.history) <= 0).all() and (runs.history[:, -1] == runs.fun).all()


def test_a_pool_of_seeds_stops_at_the_target():
    options = {"method": "ocfpa", "target": 1e-3, "history": 3}
    runs = jax.vmap(lambda key: ocfpa_solve(bowl, LOWER, UPPER, key, **options))(np.arange(MANY))
    assert (runs.status == Status.TARGET_REACHED).all() and (runs.fun <= 1e-3).all()
    assert (runs.history[:, -1] == runs.fun).all()


def test_the_adaptive_method_under_constraints():
    beam = problems.get("welded_beam")
    options = {"method": "adaptive", "constraints": beam.constraints, "max_evals": 10_000}
    runs = jax.vmap(lambda key: ocfpa_solve(beam.fun, beam.lower, beam.upper, key, **options))(
        np.arange(8)
    )
    assert runs.success.all()
    np.testing.assert_allclose(runs.fun, beam.optimum, rtol=1e-5)


def test_the_polish_and_a_derivative_keep_float32s_precision_in_products(float32):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(64, 16)), rng.normal(size=64)

    def solution(y):
        def squares(x):
            return jnp.sum((design @ x - y) ** 2)

        x = ocfpa_solve(squares, [-9] * 16, 9, 0, method="fpa", polish=True, max_evals=4000).x
        return x, x

    jacobian, x = jax.jit(jax.jacrev(solution, has_aux=True))(y)
    np.testing.assert_allclose(x, np.linalg.pinv(design) @ y, atol=1e-3)
    np.testing.assert_allclose(jacobian, np.linalg.pinv(design), atol=2e-6)


def test_many_fits_of_data_on_the_device(float32):
    data = curves(MANY)
    data[7] = np.nan
    fits = ocfpa_fit(decay, np.float32([0, 0, -5]), 9, 0, datasets=jnp.asarray(data))
    assert fits.x.devices() == {jax.devices()[0]}
    fits = jax.device_get(fits)
    assert np.flatnonzero(fits.status != Status.CONVERGED).tolist() == [7]
    assert fits.status[7] == Status.NO_FINITE_VALUE
    for i in range(0, MANY, 199):
        assert_matches_curve_fit(fits.x[i], fits.stderr[i], data[i])


def test_a_survey_stops_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "CHUNK_ENTRIES", 2**18)  # or all would end before the callback
    data = curves(MANY)

    def survey(**options):
        options |= {"fit": True, "starts": 1, "x0": [1, 2, 0], "checkpoint": tmp_path / "fits.npz"}
        return ocfpa_run(decay, [0, 0, -5], 9, 0, datasets=jnp.asarray(data), **options)

    assert (survey(callback=lambda so_far: True).status == Status.STOPPED).any()
    fits = survey()
    assert (fits.status == Status.LOCAL_MINIMUM).all()
    for i in range(0, MANY, 199):
        assert_matches_curve_fit(fits.x[i], fits.stderr[i], data[i])


def test_likelihoods_with_errors_and_intervals():
    samples = np.random.default_rng(0).normal(3, 0.5, (50, 40))

    def terms(p, y):
        return jnp.log(p[1]) + 0.5 * ((y - p[0]) / p[1]) ** 2

    options = {"loss": "likelihood", "intervals": 0.95, "starts": 1, "x0": [2, 1]}
    fits = ocfpa_fit(terms, [-9, 0.01], 9, 0, datasets=samples, **options)
    mean, deviation = samples.mean(axis=1), samples.std(axis=1)
    np.testing.assert_allclose(fits.x, np.c_[mean, deviation], rtol=1e-5)
    np.testing.assert_allclose(fits.stderr, deviation[:, None] / np.sqrt([40, 80]), rtol=1e-3)
    reach = deviation * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 40))
    np.testing.assert_allclose(fits.intervals.upper[:, 0] - mean, reach, rtol=0.01)


def test_a_model_that_underflows_is_no_success(float32):
    def residuals(p):
        return (p[0] * 1e-24) ** 2 * 1e24 * 1e24 * T + p[1] - T - np.sin(T)

    assert not ocfpa_fit(residuals, np.float32([-9, -9]), 9, 0, starts=1, x0=[2, 2]).success


def test_a_front(float32):
    front = ocfpa_pareto(lambda x: (x @ x, (x - 1) @ (x - 1)), [-5] * 3, 5, 0, points=30)
    assert front.valid.all()
    np.testing.assert_allclose(np.sqrt(front.fun).sum(axis=1), 3**0.5, rtol=0.02)
    assert (np.min(front.fun, axis=0) < 1e-3).all()


def test_seeds_resume_from_a_checkpoint_bit_for_bit(tmp_path):
    def run(**options):
        return ocfpa_run(rugged, LOWER, UPPER, 5, seeds=6, max_evals=3000, **options)

    assert (run(checkpoint=tmp_path / "run.npz", pause_at=500).status == Status.PAUSED).all()
    assert_same(run(checkpoint=tmp_path / "run.npz"), run())


def test_a_black_box_and_ask_tell_visit_the_same_points():
    seen = []

    def distance(x):
        return ((x - CENTRE) ** 2).sum(axis=-1)

    options = {"method": "fpa", "max_evals": 200}
    fun = black_box(lambda x: seen.append(x) or distance(x), vectorized=True)
    result, opt = ocfpa_solve(fun, LOWER, UPPER, 0, **options), AskTell(LOWER, UPPER, 0, **options)
    for points in seen:
        np.testing.assert_allclose(opt.ask(), points, atol=1e-3)  # Lévy steps are float32
        opt.tell(distance(points))
    assert opt.done and opt.result.fun == result.fun
    assert opt.result.x.devices() == {jax.devices("cpu")[0]}
