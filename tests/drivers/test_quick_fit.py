"""A single fit from Python: it agrees with the compiled loop, and a new model compiles little."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import Status, ocfpa_fit, ocfpa_run
from jocfpa.drivers import quick_fit
from tests.helpers import slow

T = np.linspace(0, 10, 60)
BOX = [0, 0, 0.1, 0], [1000, 10, 5, 100]


def line(p, shape=lambda z: jnp.exp(-(z**2) / 2)):
    return p[0] * shape((T - p[1]) / p[2]) + p[3]


COUNTS = np.random.default_rng(0).poisson(line([300, 4, 0.8, 20])).astype(float)


def assert_agree(a, b):
    assert (a.status, a.nit) == (b.status, b.nit) and a.status == Status.CONVERGED
    for field in ("x", "fun", "stderr", "aic"):
        np.testing.assert_allclose(getattr(a, field), getattr(b, field), rtol=1e-6)


@pytest.mark.parametrize("loss", ["linear", slow("poisson"), slow("huber"), slow("cauchy")])
def test_both_drivers_agree(loss):
    options = {"loss": loss} | ({"f_scale": 15.0} if loss in ("huber", "cauchy") else {})

    def fit(y):
        residuals = (lambda p, y: (line(p), y)) if loss == "poisson" else lambda p, y: line(p) - y
        return ocfpa_fit(residuals, *BOX, 0, args=y, **options)

    assert_agree(fit(COUNTS), jax.jit(fit)(COUNTS))


def test_an_edited_model_compiles_only_its_own_functions(compilations):
    def fit(shape):
        compilations.clear()
        assert ocfpa_fit(lambda p: line(p, shape) - COUNTS, *BOX, 0).x[1] == pytest.approx(4, 0.01)
        return len(compilations)

    fit(lambda z: 1 / jnp.cosh(z))
    # They are its traits, its sample and its Jacobian.
    assert 1 <= fit(lambda z: 1 - jnp.tanh(z) ** 2) <= 3


def test_a_long_fit_goes_on_in_the_compiled_loop(monkeypatch):
    def fit(y):
        return ocfpa_fit(lambda p, y: line(p) - y, *BOX, 0, args=y)

    monkeypatch.setattr(quick_fit, "MOST_STEPS", 5)
    monkeypatch.setattr(quick_fit, "_STEPS_TAKEN", steps := {})
    assert_agree(fit(COUNTS), jax.jit(fit)(COUNTS))
    assert fit(COUNTS + 1).status == Status.CONVERGED and list(steps.values()) == [5]


def test_a_paused_fit_goes_on_to_the_same_end():
    def fit(**options):
        return ocfpa_fit(lambda p, y: line(p) - y, *BOX, 0, args=COUNTS, **options)

    paused = fit(pause_at=36)
    assert paused.status == Status.PAUSED and 36 <= paused.nfev < fit().nfev
    assert_agree(fit(state=paused.state), fit())


@pytest.mark.parametrize("setting", [jax.debug_nans, slow(jax.debug_infs)])
@pytest.mark.parametrize("fitter", [ocfpa_fit, slow(partial(ocfpa_run, fit=True))])
def test_a_clean_fit_works_while_jax_looks_for_bad_numbers(setting, fitter):
    with setting(True):
        fit = fitter(lambda p, y: line(p) - y, *BOX, 0, args=COUNTS)
    assert fit.status == Status.CONVERGED and fit.x[1] == pytest.approx(4, 0.01)
