import jax
import numpy as np
import pytest

from jocfpa import AskTell, Status, ocfpa_run, ocfpa_solve
from tests.helpers import LOWER, UPPER, Spy, assert_same, rugged, slow

batch_rugged = jax.jit(jax.vmap(rugged))


def finish(opt, constrained=False):
    visited = []
    while not opt.done:
        visited.append(x := opt.ask())
        opt.tell(batch_rugged(x), x.sum(axis=1) if constrained else None)
    return np.concatenate(visited)


@pytest.mark.parametrize(
    ("method", "constrained"), [("ocfpa", False), slow("ocfpa", True), slow("adaptive", False)]
)
def test_it_visits_the_points_of_the_compiled_solve(method, constrained, cpus):
    integer = None if method == "adaptive" else np.arange(4) == 1  # that one would skip repeats
    options = {"method": method, "max_evals": 900, "integer": integer, "history": 3}
    spy, opt = Spy(rugged), AskTell(LOWER, UPPER, 3, **options)
    constraints = (lambda x: x.sum()) if constrained else None
    result = ocfpa_solve(spy, LOWER, UPPER, 3, constraints=constraints, **options)
    np.testing.assert_allclose(finish(opt, constrained), spy.watch(result)[0], atol=1e-8)
    np.testing.assert_allclose(opt.result.history, result.history)
    assert (opt.result.nfev, opt.result.status) == (result.nfev, Status.BUDGET_USED)


def test_pytrees_failures_and_a_target():
    opt = AskTell({"a": -1, "b": [0, 0]}, 1, 0, method="ocfpa", maximize=True, target=2.9)
    while not opt.done:
        x = opt.ask()
        assert type(x["b"]) is np.ndarray
        opt.tell([None, np.nan, *(x["a"] + x["b"].sum(axis=1))[2:]])
        x["b"][:] = 99  # the user's copy
    assert opt.result.status == Status.TARGET_REACHED
    assert 2.9 <= opt.result.fun == pytest.approx(opt.result.x["a"] + opt.result.x["b"].sum())


def test_a_wrong_call_changes_nothing():
    opt, twin = (AskTell(LOWER, UPPER, 0, method="ocfpa", max_evals=300) for _ in range(2))
    with pytest.raises(RuntimeError, match="Call `ask` before `tell`"):
        opt.tell(np.zeros(20))
    opt.tell(batch_rugged(opt.ask()))
    values = batch_rugged(opt.ask())
    with pytest.raises(RuntimeError, match="Call `tell` before `ask`"):
        opt.ask()
    for wrong, message in [
        ([values[1:]], "the batch has 20 points"),
        ([np.zeros((20, 2))], "one number for each point"),
        ([["low"] * 20], "must be numbers"),
        ([values, values], "Give the same each time"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            opt.tell(*wrong)
    opt.tell(values)
    finish(opt), finish(twin)
    assert_same(opt.result, twin.result)
    with pytest.raises(RuntimeError, match="The run is over"):
        opt.ask()


def test_it_is_saved_and_loaded_at_any_moment(tmp_path):
    def fresh(max_evals=400):
        return AskTell(LOWER, UPPER, 0, method="ocfpa", max_evals=max_evals)

    file, opt, twin = tmp_path / "run.npz", fresh(), fresh()
    finish(twin, constrained=True)
    while not opt.done:
        opt.save(file)
        x = (opt := fresh().load(file)).ask()
        opt.save(file)
        np.testing.assert_array_equal(fresh().load(file).ask(), x)
        (opt := fresh().load(file)).tell(batch_rugged(x), x.sum(axis=1))
    assert_same(opt.result, twin.result)

    opt.save(file)
    assert fresh().load(file).done
    assert len(finish(fresh(800).load(file), constrained=True)) > 380
    with pytest.raises(ValueError, match="`key`"):
        AskTell(LOWER, UPPER, 1).load(file)
    with pytest.raises(ValueError, match="`driver`"):
        ocfpa_run(rugged, LOWER, UPPER, 0, checkpoint=file)


def test_a_larger_budget_keeps_a_waiting_batch(tmp_path):
    """The first budget has no room for the orthogonal batch that the second makes due."""
    opt, file = AskTell(LOWER, UPPER, 0, method="ocfpa", max_evals=140), tmp_path / "run.npz"
    for _ in range(6):
        opt.tell(batch_rugged(opt.ask()))
    opt.save(file)
    assert len(AskTell(LOWER, UPPER, 0, max_evals=400).load(file).ask()) == 9
    x = opt.ask()
    opt.save(file)
    opt = AskTell(LOWER, UPPER, 0, max_evals=400).load(file)
    opt.tell(-np.arange(20))
    assert_same(opt.result.x, x[-1])
    assert opt.result.nfev == 140
    assert len(finish(opt)) > 240
