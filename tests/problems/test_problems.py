import jax
import numpy as np
import pytest

from jocfpa import problems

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
    ("arguments", "message"),
    [
        (["sphear"], "Choose from sphere"),
        (["schwefel_2_26", 5, 1], "not valid for schwefel_2_26"),
        (["sphere", 0], "`dim` must be at least 1"),
        (["rosenbrock", 1], "at least 2"),
        (["spring", 5], "has 3 variables"),
        (["spring", None, 1], "`shift` is for"),
        (["lennard_jones", 13], "such as 39"),
    ],
)
def test_a_mistake_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        problems.get(*arguments)
