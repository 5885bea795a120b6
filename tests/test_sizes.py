"""A ceiling on each main program, as compile time follows its size. Raise one only on purpose."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import black_box, ocfpa_fit, ocfpa_solve
from jocfpa.unstable import all_steps
from tests.helpers import LOWER, UPPER, rugged

pytestmark = pytest.mark.usefixtures("cpus")  # an accelerator unrolls some loops

solve = partial(ocfpa_solve, rugged, LOWER, UPPER)
fit = partial(ocfpa_fit, jnp.sin, LOWER, UPPER)

# The equations in the jaxpr, nested ones included: about a tenth above their count.
CEILINGS = {
    "default": (solve, 5250),
    "ocfpa": (partial(solve, method="ocfpa"), 3500),
    "adaptive": (partial(solve, method="adaptive"), 3700),
    "constrained": (partial(solve, method="adaptive", constraints=jnp.sum), 4900),
    "fit": (fit, 4200),
    "one descent": (partial(fit, starts=1, x0=UPPER / 2), 1900),
    "vmapped fit": (lambda key: jax.vmap(fit)(jnp.stack([key, key])), 4350),
}


def steps(run):
    return list(all_steps(jax.make_jaxpr(run)(0).jaxpr))


@pytest.mark.parametrize("name", CEILINGS)
def test_a_program_stays_small(name):
    run, ceiling = CEILINGS[name]
    assert len(steps(run)) <= ceiling


LAPACK = {"svd", "qr", "geqrf", "lu", "cholesky", "eigh", "triangular_solve", "householder_product"}


@pytest.mark.parametrize(
    ("residuals", "dim", "expected"),
    [
        (jnp.sin, 4, set()),
        (jnp.sin, 23, set()),
        (jnp.sin, 24, {"qr", "triangular_solve"}),
        (black_box(np.sin), 4, {"triangular_solve"}),
    ],
    ids=["small", "largest", "large", "differences"],
)
def test_a_fit_calls_lapack_only_where_the_manual_says(residuals, dim, expected):
    whole = steps(partial(ocfpa_fit, residuals, np.full(dim, -5.0), 5))
    assert {step.primitive.name for step in whole} & LAPACK == expected
