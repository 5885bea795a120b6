"""``JointSolver``: a fit's options, with the data of all curves."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp

from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.solver import Solver
from jocfpa.loop.state import Signature
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.shapes import Count
from jocfpa.solvers.fit.solver import FitSolver
from jocfpa.solvers.shared.curves import Curves
from jocfpa.solvers.shared.search import JointSteps
from jocfpa.solvers.shared.subsets import SubsetSteps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointSolver(Solver):
    fit: FitSolver
    data: Any
    max_evals: Count  # of each curve

    @property
    def signature(self) -> Signature:
        return Signature("joint fit", size=1, version=1)  # raise the version with `FitSolver`'s too

    def bind(self, problem: FlatProblem, stopping: Stopping) -> JointSteps:
        curves = Curves(Task(problem, self.fit, stopping).with_budget(self.max_evals), self.data)
        kind = SubsetSteps if curves.blocks > 1 and self.fit.starts is None else JointSteps
        return kind(Task(problem, self, stopping), curves)


def joint_task(task: Task, data: Any) -> Task:
    """Turn one curve's task into the joint one, whose budget is that of all curves together."""
    each, count = jnp.asarray(task.stopping.max_evals), len(data.key)
    total = jnp.minimum(each, jnp.iinfo(each.dtype).max // count - 1) * count + 1
    solver = JointSolver(cast(FitSolver, task.solver), data, each)
    return task._replace(solver=solver).with_budget(total)
