"""From a public call's arguments to a checked request and a traced objective."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jocfpa.checks import Checks, is_traced
from jocfpa.loop.resume import Match, match
from jocfpa.loop.state import State
from jocfpa.problem.objective import Objective, make_objective
from jocfpa.problem.problem import Plan, Request, make_request

_OF_THE_OBJECTIVE = (
    *("args", "stochastic", "batch_size", "constraints", "equalities"),
    *("polish", "fit", "absolute_sigma", "loss", "f_scale", "intervals"),
)


def prepare(
    fun: Callable[..., Any], *box_and_key: Any, **options: Any
) -> tuple[Request, Objective]:
    own = {name: options.pop(name) for name in _OF_THE_OBJECTIVE if name in options}
    request = make_request(*box_and_key, **options)
    plan, checks = request.plan, Checks()
    objective = make_objective(
        fun, plan.space, descends=plan.method.descends, checks=checks, context=request, **own
    )
    plan = dataclasses.replace(plan, valid=plan.valid & checks.passed)
    if objective.count("equalities") and objective.options.polish is not True:
        warn_of_equalities(plan, stacklevel=4)
    if request.state is not None:
        plan = dataclasses.replace(
            plan, valid=plan.valid & _belongs(request.state, objective, plan)
        )
        x0 = np.zeros(request.state.x0.shape[-2:], request.x0.dtype)
        request = request._replace(x0=x0)
    return request._replace(plan=plan), objective


def warn_of_equalities(plan: Plan, stacklevel: int) -> None:
    if not plan.method.descends:
        warnings.warn(
            "The paper's method can hardly move along `equalities`, and may stop far from the "
            'optimum. Use method="adaptive".',
            stacklevel=stacklevel,
        )


def _belongs(state: State, objective: Objective, plan: Plan) -> Any:
    """Refuse another problem's state. Under a transform, return whether it is this one's."""
    if (state.guide is None) != (not objective.sides) or state.kind.fit != objective.options.fit:
        return True  # taking it up gives the better message
    if state.guide is not None and state.guide.sides.shape[-1] != objective.sides:
        return True
    if objective.options.stochastic:  # new data may well be a new sample of the same problem
        return True
    verdict = match(objective, plan, state)
    if is_traced(verdict):
        return verdict <= Match.UNKNOWN
    if verdict > Match.UNKNOWN:
        raise ValueError(
            "`state` comes from a run with other `args`, data or functions, so its values no "
            "longer hold. To start from its answer, pass `x0=result.x` instead."
        )
    if verdict == Match.UNKNOWN:
        warn_of_noise("`state`", stacklevel=5)
    return True


def warn_of_noise(what: str, stacklevel: int) -> None:
    warnings.warn(
        f"{what} cannot be checked against the objective, whose values are noisy. The run goes "
        "on, which is right only if the objective is still the same.",
        stacklevel=stacklevel,
    )
