"""Every algorithm of evosax runs within the box and the budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jocfpa
from tests.helpers import LOWER, UPPER, Spy, bowl

ALGORITHMS = pytest.importorskip("evosax.algorithms").algorithms
# What some of them need to be built at all.
OPTIONS = {
    "ESMC": {"population_size": 21},
    "RandomSearch": {"sampling_fn": lambda key: jax.random.uniform(key, (4,), minval=-5, maxval=5)},
    "SV_CMA_ES": {"num_populations": 2},
    "SV_Open_ES": {"num_populations": 2},
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithm_runs(name, lenient):
    options = {"population_size": 20, "solution": jnp.zeros(4)} | OPTIONS.get(name, {})
    spy = Spy(lambda x: jnp.where(x[0] < -3, jnp.nan, bowl(x)))
    method = ALGORITHMS[name](**options)
    result = jocfpa.ocfpa_solve(spy, LOWER, UPPER, 0, method=method, max_evals=1010)
    points, values = spy.watch(result)
    assert len(points) == result.nfev <= 1010 and (abs(points) <= 5).all()
    assert result.fun == np.nanmin(values) and len(np.unique(points, axis=0)) > 100
