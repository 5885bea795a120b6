"""The rivals behave as they are known to, and the study runs."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.study.rivals import RIVALS, run_rival
from benchmarks.study.runs import PARTS, Runs
from jocfpa import problems
from jocfpa.drivers.runner import Runner
from jocfpa.numerics.box import Box
from tests.helpers import Spy, python

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.parametrize(
    ("name", "function", "error"),
    [
        ("CS", "sphere", 1e-10),  # converges steadily
        ("GSA", "sphere", 1e-14),  # to the limit that its fading gravity sets
        ("CMA-ES", "schwefel_1_2", 1e-20),  # learns coupled variables
        ("OXDE", "rosenbrock", 1e-6),  # follows a curved valley
        ("SGHS", "rastrigin", 1e-3),  # solves separable functions, to its bandwidth
        ("CLPSO", "rastrigin", 1e-8),  # solves separable multimodal functions
    ],
)
def test_a_rival_solves_what_it_is_known_for(name, function, error):
    problem = problems.get(function, 10, shift=2)
    box = Box(problem.lower, problem.upper)
    run = jax.vmap(lambda s: run_rival(name, lambda x, _: problem.fun(x), box, s, 60_000, 2))
    assert np.median(jax.jit(run)(jnp.arange(5))[:, -1]) < error


@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_keeps_to_its_budget_and_box(name):
    spy, box = Spy(lambda x, key: jnp.sum(x)), Box(np.zeros(5), np.ones(5))
    curve = jax.jit(lambda seed: run_rival(name, spy, box, seed, 500, 2))(0)
    points, values = spy.watch(curve)
    assert 500 - RIVALS[name].cost < len(points) <= 500
    assert ((points >= 0) & (points <= 1)).all()
    assert curve[-1] == values.min()


def test_the_quick_study_writes_everything_and_skips_what_is_finished(tmp_path, monkeypatch):
    def rivals():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "runs").rglob("*.npy")}

    run = python(
        "-m", "benchmarks.study", "--quick", "--runs", tmp_path / "runs", "--out", tmp_path
    )
    assert run.returncode == 0, run.stderr
    stored, spent, take = rivals(), [], Runner.take
    monkeypatch.setattr(Runner, "take", lambda *inputs: spent.append(take(*inputs)) or spent[-1])
    for comparisons in PARTS.values():
        for comparison in comparisons.values():
            Runs(tmp_path / "runs", 6, 100, ("sphere",)).study(comparison)
    assert stored and rivals() == stored and set(spent) == {0}
    for name, comparisons in PARTS.items():
        with (tmp_path / f"{name}.csv").open(encoding="utf-8") as file:
            methods = [row["method"] for row in csv.DictReader(file)]
        assert methods == [m for each in comparisons.values() for m in ("OCFPA", *each.others)]
        assert "mean rank" in (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert {path.name for path in tmp_path.glob("*.png")} == {"convergence.png", "boxes.png"}
