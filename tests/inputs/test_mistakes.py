"""A mistake names the argument, the entry and the cure."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import OCFPA, AdaptiveOCFPA, ocfpa_run, ocfpa_solve

MISTAKES = [
    ({"lower": [0, 2]}, "`lower[1]` = 2.0 and `upper[1]` = 1.0 are crossed. Swap"),
    ({"lower": {"a": [0, np.nan]}, "upper": 1}, "`lower['a'][1]` = nan"),
    ({"upper": [1, np.inf]}, "`upper[1]` = inf must be finite"),
    ({"upper": [1, 1e308]}, "would overflow"),
    ({"upper": [1, 1, 1]}, "`upper` has shape (3,), but `x` has shape (2,)"),
    ({"lower": {"a": 0}, "upper": {"b": 1}}, "`upper` must have the structure of `x`"),
    ({"lower": [], "upper": []}, "`lower` is empty"),
    ({"lower": None}, "`lower` is None"),
    ({"lower": "low"}, "`lower` must be a real number"),
    ({"lower": [0, None]}, "`lower` must be a real number"),
    ({"lower": np.zeros(2, np.float16)}, "float32 or float64"),
    ({"x0": [0.5, 3]}, "`x0[1]` = 3.0 lies outside its bounds [0.0, 1.0]. Move"),
    ({"x0": [[0, 0], [np.nan, 0]]}, "`x0[0]` = nan (point 1)"),
    ({"x0": [0, 0, 0]}, "`x0` has shape (3,)"),
    ({"x0": np.zeros((21, 2))}, "raise the method's `pop_size`"),
    ({"max_evals": 19}, "`max_evals` = 19 is less than one population of 20"),
    ({"max_evals": 100.5}, "`max_evals` must be a whole number"),
    ({"max_evals": 1e30}, "more than int64 can count"),
    ({"method": "cma"}, "`method` must be one of 'ocfpa'"),
    ({"method": OCFPA}, "`method` must be one of"),
    ({"key": 1.5}, "`key` must be one JAX key or an int"),
    ({"key": np.arange(3)}, "use `jax.vmap`"),
    ({"target": np.nan}, "`target` is NaN"),
    ({"history": -1}, "`history` must be at least 0"),
    ({"history": True}, "`history` must be a plain"),
    ({"batch_size": 0}, "`batch_size` must be at least 1"),
    ({"maximize": "yes"}, "`maximize` must be a plain"),
    ({"equality_tol": -1}, "`equality_tol` must be 0 or more"),
    ({"polish": "lbfgs"}, "`polish` must be True, False or an Optax optimizer"),
    ({"constraints": [jnp.sum]}, "`constraints` must be a function"),
    ({"constraints": lambda x: x > 0}, "`constraints` must return real numbers"),
    ({"integer": [0, 1]}, "`integer` must hold True or False"),
    ({"integer": True, "lower": [0, 0.2], "upper": [1, 0.8]}, "`upper[1]` = 0.8 hold no whole"),
    ({"log_scale": [False, True]}, "`upper[1]` = 1.0 must be positive under `log_scale`"),
    ({"state": {}}, "`state` must be the `.state` of a result"),
    ({"fun": lambda x: x}, "`fun` must return one number, but returned 2"),
    ({"fun": lambda x: None}, "`fun` must return real numbers"),
    ({"fun": lambda x: np.sin(x).sum()}, "jocfpa.AskTell"),
    ({"fun": lambda x: 1.0 if x[0] > 0 else 0.0}, "jocfpa.AskTell"),
    ({"lower": np.zeros(50_000), "upper": 1}, "max_factors"),
    ({"method": OCFPA(pop_size=10**9)}, "Lower `pop_size`"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[text for _, text in MISTAKES])
def test_a_mistake_is_explained(mistake, message):
    call = {"fun": jnp.sum, "lower": [0, 0], "upper": [1, 1], "key": 0} | mistake
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        ocfpa_solve(**call)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pop_size", 1),
        ("pop_size", 20.0),
        ("switch_prob", 1.1),
        ("switch_prob", np.nan),
        ("step_scale", 0),
        ("levy_exponent", 2),
        ("patience", 0),
        ("catfish_fraction", -0.1),
        ("orthogonal", "no"),
        ("ol_timing", "odd"),
        ("max_factors", 0),
    ],
)
def test_a_setting_out_of_range_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}` must"):
        OCFPA(**{name: value})


def test_the_adaptive_method_needs_four_flowers():
    with pytest.raises(ValueError, match="`pop_size` must be at least 4"):
        AdaptiveOCFPA(pop_size=3)


def test_concrete_mistakes_raise_inside_jit_too():
    with pytest.raises(ValueError, match="crossed"):
        jax.jit(lambda key: ocfpa_solve(jnp.sum, [1, 1], [0, 2], key))(0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper": [1, 2]}, "other bounds"),
        ({"maximize": True}, "`maximize`"),
        ({"method": "adaptive"}, "another `method`"),
        ({"history": 3}, "`history`"),
        ({"max_evals": 50}, "less than `state` has spent"),
    ],
)
def test_the_state_of_another_run_is_refused(change, message):
    call = {"fun": jnp.sum, "lower": [0, 0], "upper": [1, 1], "key": 0, "max_evals": 100}
    state = ocfpa_solve(**call).state
    with pytest.raises(ValueError, match=message):
        ocfpa_solve(**call | change, state=state)


def test_scipys_form_of_a_constraint_is_refused_with_a_word_on_its_sign():
    with pytest.raises(TypeError, match="opposite of SciPy's 'ineq'"):
        ocfpa_solve(jnp.sum, [0, 0], 1, 0, constraints={"type": "ineq", "fun": jnp.sum})


def test_residuals_given_to_a_run_that_is_no_fit_name_the_missing_option():
    with pytest.raises(ValueError, match="`fit=True`"):
        ocfpa_run(lambda x: x - 1, [0, 0], 1, 0)
