"""A ceiling on each main program, as compile time follows its size. Raise one only on purpose."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest

from jocfpa import ocfpa_fit, ocfpa_solve
from jocfpa.unstable import all_steps
from tests.helpers import LOWER, UPPER, rugged

solve = partial(ocfpa_solve, rugged, LOWER, UPPER)
fit = partial(ocfpa_fit, jnp.sin, LOWER, UPPER)

# The equations in the jaxpr, nested ones included: about a tenth above their count.
CEILINGS = {
    "ocfpa": (solve, 3500),
    "adaptive": (partial(solve, method="adaptive"), 2650),
    "constrained": (partial(solve, method="adaptive", constraints=jnp.sum), 4450),
    "fit": (fit, 2100),
    "vmapped fit": (lambda key: jax.vmap(fit)(jnp.stack([key, key])), 2200),
}


def steps(run):
    return list(all_steps(jax.make_jaxpr(run)(0).jaxpr))


@pytest.mark.parametrize("name", CEILINGS)
def test_a_program_stays_small(name):
    run, ceiling = CEILINGS[name]
    assert len(steps(run)) <= ceiling


def test_a_fits_loop_calls_no_lapack():
    def factorizes(step):
        return step.primitive.name in ("svd", "qr", "geqrf", "lu", "cholesky", "eigh")

    whole = steps(fit)
    loops = [step.params["body_jaxpr"].jaxpr for step in whole if step.primitive.name == "while"]
    assert loops and any(map(factorizes, whole))  # the errors take one, afterwards
    assert not any(factorizes(step) for loop in loops for step in all_steps(loop))
