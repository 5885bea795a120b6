"""What is static and what is traced: no stale answer, no needless compilation, no leak."""

import dataclasses
import functools
import gc
import os
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jocfpa import band, black_box, ocfpa_fit, ocfpa_run, ocfpa_solve
from jocfpa.inputs import program
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions
from jocfpa.loop.stopping import Stopping
from jocfpa.prepare import prepare
from jocfpa.solvers.method_solver import method_solver
from tests.helpers import python, slow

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


def test_fresh_functions_over_new_data_compile_nothing(compilations):
    for goal in (1.0, -3.0):
        compilations.clear()
        model, shift = Model(), np.array([goal])
        assert argmin(lambda x, by, m=model, s=shift: m(x - by * jnp.sum(s)), 2.0) == 1 + 2 * goal
    assert not compilations


def test_a_jitted_model_is_not_traced_again():
    traces = []

    @jax.jit
    def fun(x, goal):
        traces.append(x)
        return (x - goal) ** 2

    assert [argmin(fun, goal) for goal in (2.0, -4.0)] == [2, -4]
    assert len(traces) == 1


def test_data_inside_a_jit_belong_to_the_problem():
    for goal in (1.0, 3.0):
        data = jnp.full(4, goal)
        assert argmin(jax.jit(lambda x, data=data: ((x - data) ** 2).sum())) == goal


def test_each_callback_writes_to_its_own_list():
    def fun(x, log):
        jax.debug.callback(log.append, x)
        return x**2

    logs = [], []
    for log in logs:
        ocfpa_solve(functools.partial(fun, log=log), -5, 5, 0, method="fpa", max_evals=40)
        jax.effects_barrier()
    assert list(map(len, logs)) == [40, 40]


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


@pytest.mark.parametrize(
    ("options", "copies"), [({}, 3), ({"method": "ocfpa"}, 2), ({"method": "adaptive"}, 1)]
)
def test_the_program_holds_the_objective_once_for_each_batch_shape(options, copies):
    solve = jax.make_jaxpr(
        lambda: ocfpa_solve(lambda x: jax.lax.erfc(x[0]), [0, 0], 1, 0, **options)
    )
    assert str(solve()).count("= erfc ") == copies


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Polynomial:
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


def test_a_function_and_its_data_are_let_go():
    def solved():
        data = jnp.ones(3)
        fun = lambda x: ((x - data) ** 2).sum()  # noqa: E731
        assert argmin(fun) == 1
        return [weakref.ref(held) for held in (fun, data)]

    references = solved()
    gc.collect()
    assert [reference() for reference in references] == [None] * 2


def test_the_solvers_that_are_kept_are_limited():
    first = weakref.ref(program.jitted(argmin, (), -1))
    for problem in range(program.KEPT_SOLVERS):
        program.jitted(argmin, (), problem)
    gc.collect()
    assert first() is None


def test_a_mesh_leaves_no_trace_on_later_calls(cpus):
    def fun(x):
        return ((x - jnp.ones(3)) ** 2).sum()

    with jax.set_mesh(jax.make_mesh((3,), ("d",), devices=cpus)):
        assert [argmin(fun), argmin(fun, solver=ocfpa_run)] == [1, 1]
    assert argmin(fun) == 1


def test_runs_that_are_sharded_explicitly_are_told_the_way_round(cpus):
    solve = jax.vmap(lambda a: ocfpa_solve(lambda x: (x - a) ** 2, -5, 5, 0, **QUICK).x)
    with (
        jax.set_mesh(jax.make_mesh((3,), ("d",), devices=cpus)),
        pytest.raises(TypeError, match="shard_map"),
    ):
        solve(jax.device_put(jnp.arange(3.0), PartitionSpec("d")))


EVERY_ENTRY = """
import jax, numpy as np, jocfpa
misses = []
jax.monitoring.register_event_listener(lambda e, **_: "cache_miss" in e and misses.append(e))
y = np.arange(3.0)
jocfpa.ocfpa_solve(lambda x: ((x - y) ** 2).sum(), -5, 5, 0, max_evals=100)
jocfpa.ocfpa_fit(lambda x: x - y, -5, 5, 0)
jocfpa.ocfpa_run(lambda x: ((x - y) ** 2).sum(), -5, 5, 0, max_evals=100, seeds=2)
jocfpa.ocfpa_run(lambda x, a: (x - a) ** 2, -5, 5, 0, max_evals=100, datasets=y)
opt = jocfpa.AskTell(0, 1, 0)
opt.tell(opt.ask())
print(len(misses))
"""


@pytest.mark.slow
def test_with_the_persistent_cache_a_second_process_compiles_nothing(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": tmp_path,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (int(python("-c", EVERY_ENTRY, env=os.environ | cache).stdout) for _ in "12")
    assert first >= 5 and second == 0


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
def test_inside_shard_map(solver, cpus):
    def solve(goal):
        return solver(lambda x: ((x - goal) ** 2).sum(), [-9, -9], 9, 0, max_evals=4000).x

    spec, goals = PartitionSpec("runs"), jnp.arange(6.0)
    mesh = Mesh(np.array(cpus), ("runs",))
    found = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec))(goals)
    np.testing.assert_allclose(found, jnp.stack([goals, goals], axis=1), atol=1e-3)


@pytest.mark.slow
def test_a_closure_may_hold_traced_integers_and_leaks_no_tracer():
    def solution(scale, column):
        def fun(x):
            return (x - scale * jnp.array([1.0, 2.0, 3.0])[column]) ** 2

        return ocfpa_solve(fun, -9, 9, 0, **QUICK).x

    with jax.checking_leaks():
        assert jax.jit(jax.grad(solution))(1.0, 2) == pytest.approx(3)


def with_rules(x, factor):
    forward, backward = jax.custom_jvp(lambda x: factor * x), jax.custom_vjp(lambda x: x)
    forward.defjvp(lambda primals, tangents: (factor * primals[0], factor * tangents[0]))
    backward.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    x = jax.checkpoint(lambda x: backward(forward(x)))(x)
    return jax.lax.scan(lambda total, _: (total + x, None), x, length=3)[0]


@pytest.mark.parametrize(
    "flag", [None, "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3", "jax_scan3"]
)
def test_two_traces_of_a_function_are_equal_under_jaxs_planned_defaults(flag):
    if flag is not None and not hasattr(jax.config, flag):
        pytest.skip(f"this JAX has no {flag}")

    def traced(fun):
        task, _ = prepare(Variables(0, 1), Functions(fun), method_solver("fpa"), Stopping(None), 0)
        return task.problem.objective.program

    before = flag and getattr(jax.config, flag)
    try:
        if flag:
            jax.config.update(flag, True)
        first, second, other = (traced(functools.partial(with_rules, factor=f)) for f in (2, 2, 3))
        assert first == second != other
        assert traced(black_box(np.cos)).calls_back() and not first.calls_back()
        assert traced(black_box(np.cos)) == traced(black_box(np.cos)) != traced(black_box(np.sin))
    finally:
        if flag:
            jax.config.update(flag, before)


def test_a_band_and_a_derivative_take_products_at_full_precision(float32):
    design, y = np.ones((7, 2), np.float32), np.ones(7, np.float32)
    fit = jax.eval_shape(lambda y: ocfpa_fit(lambda p: design @ p - y, [-9, -9], 9, 0, starts=1), y)
    derivative = jax.grad(
        lambda y: ocfpa_solve(lambda p: ((design @ p - y) ** 2).sum(), [-9, -9], 9, 0).x.sum()
    )
    for traced in (
        jax.jit(lambda fit: band(lambda p: design @ p, fit)).trace(fit),
        jax.jit(derivative).trace(y),
    ):
        assert_full_precision(traced)


def assert_full_precision(traced):
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    assert {"HIGHEST" in line for line in lines if "dot_general" in line} == {True}


MIXING = np.float32([[2, 1], [1, 3]])


@pytest.mark.parametrize(
    "call",
    [
        lambda f, y: ocfpa_fit(f, [-9, -9], 9, 0, args=y, loss="likelihood", starts=1).stderr,
        lambda f, y: ocfpa_solve(f, [-9, -9], 9, 0, args=y, method="fpa", polish=True).x,
        lambda f, y: (
            ocfpa_solve(
                lambda x, y: x @ y, [-9, -9], 9, 0, args=y, constraints=f, method="fpa", polish=True
            ).x
        ),
        jax.grad(lambda f, y: ocfpa_solve(f, [-9, -9], 9, 0, args=y, method="fpa").x[0], 1),
    ],
    ids=["likelihood", "polish", "constraint", "derivative"],
)
def test_a_backward_rule_takes_products_at_full_precision(call, float32):
    mixed = jax.custom_vjp(lambda x: MIXING @ x)
    mixed.defvjp(lambda x: (MIXING @ x, None), lambda _, cotangent: (cotangent @ MIXING,))

    def fun(x, y):
        return ((mixed(x) - y) ** 2).sum()

    assert_full_precision(jax.jit(lambda y: call(fun, y)).trace(np.ones(2, np.float32)))
