"""A fit with ``shared`` as one run, whose result is spread over its data sets."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jocfpa.checks import is_traced, refuse_given
from jocfpa.drivers.results import Results, without_state
from jocfpa.drivers.runs import Runs
from jocfpa.inputs.black_box import own_exceptions
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions
from jocfpa.loop.lanes import advance
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.result import Fit, Result
from jocfpa.solvers.shared.report import joint_fit_of
from jocfpa.solvers.shared.solver import joint_task
from jocfpa.stats.implicit import without_derivatives
from jocfpa.status import Status

SHARED = "A fit with `shared`"


def check_shared(
    variables: Variables, functions: Functions, stopping: Stopping, datasets: Any
) -> None:
    """Refuse what a fit with ``shared`` cannot do."""
    if datasets is None:
        raise ValueError(
            "`shared` marks the parameters that all `datasets` share, so give those too."
        )
    refuse_given(SHARED, target=stopping.target, history=stopping.history or None)
    refuse_given(SHARED, integer=variables.integer)
    refuse_given(SHARED, constraints=functions.constraints, equalities=functions.equalities)
    if functions.loss == "likelihood":
        raise ValueError(f'{SHARED} does not take `loss="likelihood"`. Choose another loss.')
    if not is_traced(stopping.tol) and stopping.tol == 0:
        raise ValueError(f"{SHARED} does not take `tol=0`. Leave it out.")


def fit_jointly(runs: Runs) -> Fit:
    """Make the fit in one compiled call."""
    task, key = _task_of(runs)
    with own_exceptions():
        fit = without_derivatives(task.jitted(_fit), SHARED)(task, key)
        return fit if is_traced(fit) else jax.block_until_ready(fit)


def _fit(task: Task, key: Array) -> Fit:
    return joint_fit_of(task, advance(task, task.begin(key), task.stopping.max_evals).state)


def as_one_run(runs: Runs) -> tuple[Runs, Callable[[Result], Result]]:
    """Return the run for the runner, and a function that turns its result into the user's."""
    task, key = _task_of(runs)

    at_the_end: list[Fit] = []  # its errors evaluate the model, so they are found only once

    def described(result: Result) -> Result:
        if at_the_end:
            fits = at_the_end[0]
        else:
            with own_exceptions():
                fits = jax.device_get(without_state(task.compiled(joint_fit_of)(result.state)))
        if not (fits.status == Status.PAUSED).any():
            at_the_end[:] = [fits]
        results = Results(fits, runs)
        results.put(np.arange(runs.count), fits)
        return results.outcome(Status(int(result.status)), final=True)

    return Runs(task, key), described


def _task_of(runs: Runs) -> tuple[Task, Array]:
    if not runs.count:
        raise ValueError("`where` leaves no data set to fit the `shared` parameters to.")
    task, key, own = runs.all_at_once(np.arange(runs.count))
    return joint_task(task, own), key
