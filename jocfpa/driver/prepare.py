"""From a public call's arguments to a checked request and a traced objective."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jocfpa.checks import is_traced
from jocfpa.driver.state import stamp_of
from jocfpa.inputs.objective import Objective, make_objective
from jocfpa.inputs.request import Plan, Request, make_request
from jocfpa.unstable import varying_axes

_OF_THE_OBJECTIVE = (
    *("args", "stochastic", "batch_size", "constraints", "equalities"),
    *("polish", "fit", "absolute_sigma"),
)


def prepare(
    fun: Callable[..., Any], *box_and_key: Any, **options: Any
) -> tuple[Request, Objective]:
    own = {name: options.pop(name) for name in _OF_THE_OBJECTIVE if name in options}
    request = make_request(*box_and_key, **options)
    objective = make_objective(fun, request.plan.space, axes=varying_axes(request), **own)
    if objective.count("equalities") and objective.options.polish is not True:
        warn_of_equalities(request.plan, stacklevel=4)
    if request.state is not None:
        request = request._replace(x0=np.zeros(request.state.x0.shape[-2:], request.x0.dtype))
        _check_args(request.state.stamp, objective)
    return request, objective


def warn_of_equalities(plan: Plan, stacklevel: int) -> None:
    if not plan.method.descends:
        warnings.warn(
            "The paper's method can hardly move along `equalities`, and may stop far from the "
            'optimum. Use method="adaptive".',
            stacklevel=stacklevel,
        )


def stamps_agree(old: Any, new: Any) -> Any:
    """A stamp of 0 says nothing: the run was noisy, or had no numbers in ``args``."""
    return (old == new) | (old == 0) | (new == 0)


def _check_args(stamp: Any, objective: Objective) -> None:
    leaves = objective.operands.leaves
    if not leaves or is_traced(stamp, leaves):
        return
    with jax.ensure_compile_time_eval():
        if not np.all(stamps_agree(np.asarray(stamp), np.asarray(stamp_of(objective)))):
            raise ValueError(
                "`state` comes from a run with other `args`, so its values no longer hold. "
                "To start from its answer, pass `x0=result.x` instead."
            )
