"""``Stopping``: until when a run goes on."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import Checks, array_module, as_type, evaluation_count, real_scalar, whole_number
from jocfpa.loop.state import State

MAX_HISTORY = 40_000  # its square must fit an int32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stopping:
    """It is made from the user's arguments. Once it is ``checked``, its numbers are arrays."""

    max_evals: Any
    target: Any = None
    tol: Any = None
    history: int = dataclasses.field(default=0, metadata={"static": True})  # marks on the budget

    def checked(self, default: "Stopping", state: State | None, checks: Checks) -> "Stopping":
        """``default`` stands in for what is None, unless ``state`` has a budget to go on with."""
        dtype, target = jnp.result_type(float), self.target
        if target is not None:
            target = as_type(dtype, real_scalar("target", target))
            checks.require(target == target, "`target` is NaN. Give a number, or None.")
        if (tol := default.tol if self.tol is None else self.tol) is not None:
            tol = as_type(dtype, real_scalar("tol", tol))
            message = f"`tol` must be 0 or more, or None, not {tol}."
            checks.require((tol >= 0) & (tol < np.inf), message)
        if whole_number("history", self.history, 0) > MAX_HISTORY:
            raise ValueError(f"`history` must be at most {MAX_HISTORY}, not {self.history}.")
        if (max_evals := self.max_evals) is None:
            max_evals = default.max_evals if state is None else _largest(state.clock.max_evals)
        budget = evaluation_count("max_evals", max_evals)
        if state is not None:
            checks.require(
                budget >= _largest(state.clock.nfev),
                f"`max_evals` = {max_evals} is less than `state` has spent. "
                "It counts the whole run.",
            )
        return Stopping(budget, target, tol, self.history)


def _largest(counter: Any) -> Any:
    return array_module(counter).asarray(counter).max()
