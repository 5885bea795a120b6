"""A state or a checkpoint goes on with its own problem, and with no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jocfpa import Status, black_box, ocfpa_run, ocfpa_solve
from tests.helpers import slow

QUICK = {"method": "fpa", "max_evals": 400}
ROW = np.arange(5.0)


def jitted(goal):
    data = jnp.full(4, goal)
    return {"fun": jax.jit(lambda x: ((x - data) ** 2).sum())}


def closed_over(goal):
    data = np.full(4, goal)
    return {"fun": lambda x: ((x - data) ** 2).sum()}


PROBLEMS = {
    "closure": closed_over,
    "jit": jitted,
    "literal": lambda goal: {"fun": lambda x: (x - goal) ** 2},
    "int": lambda goal: {"fun": lambda x, n: ((x - ROW[:n]) ** 2).sum(), "args": int(goal)},
    "time": lambda goal: {"fun": lambda x, t: (x - (t - 1.7e9)) ** 2, "args": 1.7e9 + goal},
    "host": lambda goal: {"fun": black_box(lambda x: (x - goal) ** 2)},
    "constraint": lambda goal: {"fun": jnp.square, "constraints": lambda x: goal - x},
}


def call(solver, problem, **options):
    return solver(lower=-5, upper=5, key=0, **problem, **QUICK, **options)


@pytest.mark.parametrize("kind", [n if n in ("jit", "host") else slow(n) for n in PROBLEMS])
def test_other_data_are_refused_and_the_same_in_new_objects_are_not(kind, tmp_path):
    make, file = PROBLEMS[kind], tmp_path / "run.npz"
    paused = call(ocfpa_run, make(1.0), pause_at=100, checkpoint=file)
    with pytest.raises(ValueError, match="comes from a run with another"):
        call(ocfpa_run, make(3.0), checkpoint=file)
    with pytest.raises(ValueError, match="comes from a run with another `fun`"):
        call(ocfpa_solve, make(3.0), state=paused.state)
    whole = call(ocfpa_run, make(1.0))
    assert call(ocfpa_run, make(1.0), checkpoint=file).x == whole.x
    assert call(ocfpa_run, make(1.0), state=paused.state).x == whole.x


def test_other_code_with_the_same_values_goes_on_as_after_an_upgrade(tmp_path):
    file = tmp_path / "run.npz"
    call(ocfpa_run, {"fun": lambda x: (x - 1) ** 2}, pause_at=100, checkpoint=file)
    assert call(ocfpa_run, {"fun": lambda x: (1 - x) * (1 - x)}, checkpoint=file).nfev == 400


@pytest.mark.slow
def test_under_vmap_another_problems_state_gets_a_status():
    def solve(goal, **options):
        return call(ocfpa_solve, {"fun": lambda x: (x - goal) ** 2}, **options)

    paused = jax.vmap(lambda goal: solve(goal, pause_at=100))(jnp.array([1.0, 2.0]))
    went_on = jax.vmap(lambda goal, state: solve(goal, state=state))
    status = went_on(jnp.array([1.0, 3.0]), paused.state).status
    assert status.tolist() == [Status.BUDGET_USED, Status.INVALID_INPUT]
