"""What is static and what is traced: no stale answer, no needless compilation, no leak."""

import dataclasses
import functools
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jocfpa import ocfpa_fit, ocfpa_run, ocfpa_solve
from jocfpa.inputs import tracing
from tests.helpers import slow

QUICK = {"method": "fpa", "max_evals": 2000}


def argmin(fun, args=(), solver=ocfpa_solve, **options):
    return pytest.approx(float(solver(fun, -9, 9, 0, args=args, **QUICK, **options).x), abs=1e-3)


class Model:
    def __init__(self):
        self.inner = types.SimpleNamespace(goals=np.array([1.0]))

    def __call__(self, x):
        return (x - self.inner.goals[0]) ** 2

    def method(self, x):
        return self(x)


def with_model(x, model):
    return model(x)


WAYS = {
    "callable object": lambda model: (model,),
    "bound method": lambda model: (model.method,),
    "argument": lambda model: (with_model, model),
    "nested argument": lambda model: (lambda x, d: d["a"][0](x), {"a": [model]}),
    "partial": lambda model: (functools.partial(with_model, model=model),),
    "closure": lambda model: (lambda x: model(x),),
    "default": lambda model: (lambda x, own=model: own(x),),
}


@pytest.mark.parametrize(
    ("way", "solver"), [*((way, ocfpa_solve) for way in WAYS), ("bound method", ocfpa_run)]
)
def test_a_change_inside_an_object_is_seen(way, solver):
    model = Model()
    fun, *args = WAYS[way](model)
    assert argmin(fun, tuple(args), solver) == 1
    model.inner.goals[0] = -4  # in place
    assert argmin(fun, tuple(args), solver) == -4


def test_a_change_in_a_constraint_is_seen():
    limit = types.SimpleNamespace()

    def above(x):
        return limit.floor - x

    for limit.floor in (2.0, 5.0):
        assert argmin(jnp.square, constraints=above) == limit.floor


def test_an_unchanged_object_and_new_numbers_are_not_traced_again():
    traces = []

    def fun(x, model, shift, scales, count):
        traces.append(x)
        return model(x - shift * scales.sum() / count)

    model = Model()
    assert argmin(fun, (model, 1.0, np.ones(2), 2)) == 2
    first = len(traces)
    assert argmin(fun, (model, -3.0, np.full(2, 5.0), 6)) == -4
    assert len(traces) == first


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "adaptive", "polish": True, "constraints": jnp.sum}],
    ids=["ocfpa", "adaptive"],
)
def test_the_objective_is_traced_once(options):
    traces = []
    jax.eval_shape(
        lambda: ocfpa_solve(lambda x: traces.append(x) or x @ x, [0, 0], 1, 0, **options)
    )
    assert len(traces) == 1


@pytest.mark.parametrize(("options", "copies"), [({}, 2), ({"method": "adaptive"}, 1)])
def test_the_program_holds_the_objective_once_for_each_batch_shape(options, copies):
    solve = jax.make_jaxpr(
        lambda: ocfpa_solve(lambda x: jax.lax.erfc(x[0]), [0, 0], 1, 0, **options)
    )
    assert str(solve()).count("= erfc ") == copies


class Polynomial(eqx.Module):
    degree: int
    base: float


@pytest.mark.parametrize(
    ("goal", "values", "expected"),
    [
        (lambda n: jnp.arange(9.0)[:n].sum(), (3, 4), (3, 6)),
        (lambda n: sum(0.5 for _ in range(n)), (2, 6), (1, 3)),
        (lambda n: 2.0 if n > 1 else -2.0, (1, 2), (-2, 2)),
        (lambda on: 2.0 if on is True else -2.0, (True, False), (2, -2)),
        (lambda p: sum([p.base] * p.degree), (Polynomial(2, 1.5), Polynomial(3, 2.0)), (3, 6)),
        (lambda n: n / 2**40, (2**41, 3 * 2**40), (2, 3)),
        (lambda n: n * n / 1e10, (100, 200_000), (0, 4)),
    ],
    ids=["slice", "range", "if", "bool", "field", "huge", "overflowing"],
)
def test_ints_and_bools_act_as_in_python(goal, values, expected, lenient):
    def fun(x, value):
        return (x - goal(value)) ** 2

    with jax.enable_x64(False):
        assert tuple(argmin(fun, (value,)) for value in values) == expected


def test_a_function_is_let_go_with_its_compiled_code():
    def solved():
        data = np.ones(3)
        fun = lambda x: ((x - data) ** 2).sum()  # noqa: E731
        assert argmin(fun) == 1
        program = next(reversed(tracing._entries)).program
        return [weakref.ref(held) for held in (fun, program, *program.solvers.values())]

    references = solved()
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_the_programs_of_living_functions_are_limited():
    @dataclasses.dataclass
    class Goal:
        at: float

    def fun(x, goal):
        return x - goal.at

    for at in range(tracing.KEPT_PROGRAMS + 5):
        with pytest.raises(ValueError, match="pause_at"):  # refused after tracing, before compiling
            ocfpa_solve(fun, 0, 1, 0, args=Goal(at), pause_at=0.5)
    assert len(tracing._entries) == tracing.KEPT_PROGRAMS


@pytest.mark.parametrize(
    "solver",
    [
        functools.partial(ocfpa_solve, history=3),
        slow(functools.partial(ocfpa_solve, method="adaptive", constraints=lambda x: x[0] - 8)),
        slow(functools.partial(ocfpa_solve, polish=True)),
        slow(ocfpa_fit),
    ],
    ids=["ocfpa", "adaptive", "polish", "fit"],
)
def test_inside_shard_map(solver):
    def solve(goal):
        return solver(lambda x: ((x - goal) ** 2).sum(), [-9, -9], 9, 0, max_evals=4000).x

    spec, goals = PartitionSpec("runs"), jnp.arange(6.0)
    mesh = Mesh(np.array(jax.devices()), ("runs",))
    found = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec))(goals)
    np.testing.assert_allclose(found, jnp.stack([goals, goals], axis=1), atol=1e-3)


def test_a_closure_may_hold_traced_integers_and_leaks_no_tracer():
    def solution(scale, column):
        def fun(x):
            return (x - scale * jnp.array([1.0, 2.0, 3.0])[column]) ** 2

        return ocfpa_solve(fun, -9, 9, 0, **QUICK).x

    with jax.checking_leaks():
        assert jax.jit(jax.grad(solution))(1.0, 2) == pytest.approx(3)
