import jax
import numpy as np
import pytest

from jocfpa import problems
from jocfpa.problems.dispatch import GENERATORS

CLASSICS = problems.names()[:14]

# Worked out by hand at x = (1, -2), and at (13, -1) and (7, 1), beyond the penalties' bounds.
VALUES = {
    "sphere": 5,
    "schwefel_2_22": 5,
    "schwefel_1_2": 2,
    "schwefel_2_21": 2,
    "rosenbrock": 900,
    "step": 5,
    "schwefel_2_26": 837.9657745 - np.sin(1) + 2 * np.sin(2**0.5),
    "rastrigin": 5,
    "noncontinuous_rastrigin": 5,
    "ackley": 20 - 20 * np.exp(-0.2 * 2.5**0.5),
    "griewank": 1 + 5 / 4000 - np.cos(1) * np.cos(2**0.5),
    "penalized_1": np.pi / 2 * (10 + 3.5**2) + 8100,
    "penalized_2": 3.6 + 1600,
}


@pytest.mark.parametrize("name", VALUES)
def test_values_away_from_the_optimum(name):
    x = {"penalized_1": [13.0, -1], "penalized_2": [7.0, 1]}.get(name, [1.0, -2])
    assert problems.get(name, 2).fun(np.array(x)) == pytest.approx(VALUES[name])


@pytest.mark.parametrize("name", CLASSICS)
def test_the_optimum_lies_at_the_solution_centred_and_shifted(name):
    for shift in [None] if name == "schwefel_2_26" else [None, 3]:
        problem = problems.get(name, 2, shift)
        key = [jax.random.key(0)] * problem.stochastic
        noise = jax.random.uniform(*key) if key else 0
        assert problem.fun(problem.solution, *key) - noise == pytest.approx(
            problem.optimum, abs=1e-9
        )
        assert (np.abs(problem.solution) < problem.upper).all()
        if shift:
            assert (problem.solution != problems.get(name, 2).solution).all()


@pytest.mark.parametrize(
    ("name", "best", "active"),
    [
        ("welded_beam", [0.20572964, 3.47048867, 9.03662391, 0.20572964], [0, 1, 2, 6]),
        ("pressure_vessel", [0.77816864, 0.38464916, 40.31961872, 200], [0, 1, 2]),
        ("pressure_vessel_stepped", [13, 7, 42.0984456, 176.6365958], [0, 2]),
        ("spring", [0.051689061, 0.356717736, 11.288966], [0, 1]),
        ("speed_reducer", [3.5, 0.7, 17, 7.3, 7.71531991, 3.35021467, 5.28665446], [4, 5, 7, 10]),
        ("gear_train", [16, 19, 43, 49], None),
    ],
)
def test_a_published_design_has_its_value_and_its_active_constraints(name, best, active):
    problem, best = problems.get(name), np.array(best, float)
    assert problem.fun(best) == pytest.approx(problem.optimum, rel=1e-6, abs=0)
    if active is not None:
        values, gradients = jax.jit(
            lambda x: (problem.constraints(x), jax.jacfwd(problem.constraints)(x))
        )(best)
        shares = np.asarray(values) / (np.abs(gradients) @ best)
        assert np.flatnonzero(shares > -1e-6).tolist() == active and shares.max() < 1e-6


# The outputs in MW of the best published dispatch.
BEST_DISPATCH = np.r_[
    [110.7998, 110.7998, 97.3999, 179.7331, 87.7999, 140, 259.5997, 284.5997, 284.5997, 130],
    [94, 94, 214.7598, 394.2794, 394.2794, 394.2794, 489.2794, 489.2794, 511.2794, 511.2794],
    [523.2794] * 6,
    [10, 10, 10, 87.7999, 190, 190, 190, 164.7998, 194.3978, 200, 110, 110, 110, 511.2794],
]


def test_the_dispatch_has_its_published_cost():
    problem = problems.get("dispatch")
    assert problem.fun(BEST_DISPATCH) == pytest.approx(problem.optimum, abs=0.02)
    np.testing.assert_allclose(problem.repair(BEST_DISPATCH), BEST_DISPATCH, atol=1e-3)


def test_any_dispatch_is_repaired_to_meet_the_demand_within_the_limits():
    problem, rng = problems.get("dispatch"), np.random.default_rng(0)
    lower, upper = problem.lower, problem.upper
    for x in (lower, upper, *(lower + (upper - lower) * rng.uniform(size=(5, 40)) ** 0.4)):
        outputs = np.asarray(problem.repair(x))
        assert outputs.sum() == pytest.approx(10_500)
        assert ((lower <= outputs) & (outputs <= upper)).all()
        assert problem.fun(x) == pytest.approx(problem.fun(outputs))
    np.testing.assert_allclose(problem.repair(np.stack([lower, upper])).sum(axis=1), 10_500)


@pytest.mark.parametrize("arguments", [["dispatch"], ["sphere", 3, 1], ["rastrigin", 4, 2]])
def test_integers_have_the_value_of_the_same_floats(arguments):
    problem = problems.get(*arguments)
    x = (problem.lower + problem.upper) // 2
    assert problem.fun(x.astype(int)) == problem.fun(x)


def test_a_shifted_function_keeps_an_imaginary_part():
    problem = problems.get("sphere", 3, 1)
    assert problem.fun(problem.solution + 1j) == pytest.approx(-3)


def test_each_of_several_dispatches_has_its_own_cost():
    problem = problems.get("dispatch")
    designs = [problem.lower, list(BEST_DISPATCH)]
    np.testing.assert_allclose(problem.fun(np.stack(designs)), [problem.fun(x) for x in designs])


def test_the_dispatch_has_the_published_coefficients(data):
    published = np.loadtxt(data / "dispatch" / "units_40.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(GENERATORS, published)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sphear"], "Choose from sphere"),
        (["schwefel_2_26", 5, 1], "not valid for schwefel_2_26"),
        (["sphere", 0], "`dim` must be at least 1"),
        (["rosenbrock", 1], "at least 2"),
        (["spring", 5], "has 3 variables"),
        (["spring", None, 1], "`shift` is for"),
        (["dispatch", 13], "has 40 variables"),
        (["lennard_jones", 13], "such as 39"),
    ],
)
def test_a_mistake_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        problems.get(*arguments)
