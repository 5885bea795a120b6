"""With ``max_batch``, ``AskTell`` holds values back between compiled calls. No user can tell."""

import jax
import numpy as np
import pytest

from jocfpa import AdaptiveOCFPA, AskTell, Status, ocfpa_solve
from tests.drivers.test_ask_tell import batch_rugged, finish
from tests.helpers import LOWER, UPPER, Spy, assert_same, rugged

ONE_AT_A_TIME = AdaptiveOCFPA(max_batch=1)


def fresh(key=0, max_evals=120):
    return AskTell(LOWER, UPPER, key, method=ONE_AT_A_TIME, max_evals=max_evals)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "constrained", "integer"), [(1, True, False), (3, False, True)])
def test_it_visits_the_points_of_the_compiled_solve(width, constrained, integer):
    options = {"method": AdaptiveOCFPA(max_batch=width), "max_evals": 120, "integer": integer}
    spy, opt = Spy(rugged), AskTell(LOWER, UPPER, 3, **options)
    constraints = (lambda x: x.sum()) if constrained else None
    result = ocfpa_solve(spy, LOWER, UPPER, 3, constraints=constraints, **options)
    np.testing.assert_allclose(finish(opt, constrained), spy.watch(result)[0], atol=1e-5)
    assert (opt.result.nfev, opt.result.status) == (result.nfev, Status.BUDGET_USED)


def test_the_result_counts_every_value_at_once():
    opt, twin, values = fresh(), fresh(), []
    while not opt.done:
        values.extend(batch_rugged(opt.ask()).tolist())
        opt.tell(values[-1:])
        assert (opt.result.nfev, opt.result.fun) == (len(values), min(values))
    finish(twin)
    assert_same(opt.result, twin.result)


@pytest.mark.parametrize("calls", [2, 3, 17, 41])
def test_minus_infinity_ends_the_run_at_once(calls):
    opt = fresh()
    for _ in range(calls):
        opt.tell(batch_rugged(opt.ask()))
    x = opt.ask()
    opt.tell([-np.inf])
    assert opt.done and opt.result.nfev == calls + 1
    np.testing.assert_array_equal(opt.result.x, x[0])


@pytest.mark.slow
@pytest.mark.parametrize("calls", [2, 3, 17, 41])
def test_a_target_ends_the_run_at_once(calls):
    opt = AskTell(LOWER, UPPER, 0, method=ONE_AT_A_TIME, maximize=True, target=0.1)
    for _ in range(calls):
        opt.tell(-batch_rugged(opt.ask()))
    opt.ask()
    opt.tell([0.1])
    assert opt.done
    assert (opt.result.nfev, opt.result.status) == (calls + 1, Status.TARGET_REACHED)


def test_a_file_holds_the_values_that_are_held_back(tmp_path):
    file, opt, twin, visited = tmp_path / "run.npz", fresh(1, 45), fresh(1, 45), []
    while not opt.done:
        visited.append(x := opt.ask())
        if len(visited) % 7 == 3:  # between `ask` and `tell`
            opt.save(file)
            opt = fresh(1, 45).load(file)
        opt.tell(batch_rugged(x))
        if len(visited) % 7 == 6:
            opt.save(file)
            opt = fresh(1, 45).load(file)
    np.testing.assert_array_equal(np.concatenate(visited), finish(twin))
    assert_same(*jax.device_get((opt.result, twin.result)))
