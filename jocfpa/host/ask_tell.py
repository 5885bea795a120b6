"""``AskTell``: the search with the objective left to the user."""

import os
from functools import partial
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jocfpa.host.checkpoint import Checkpoint, describe
from jocfpa.layout import PyTree
from jocfpa.methods import Method
from jocfpa.operators.ranking import Score, Scored
from jocfpa.request import EQUALITY_TOL, Request, make_request
from jocfpa.result import Result, summarize
from jocfpa.search import FINISHED, Plan, Search, State, with_budget


class AskTell:
    """Optimize any Python function: ask for points, evaluate them, and tell their values.

    The arguments mean what they do in ``ocfpa_solve``, and the same key visits the same points.

    >>> opt = AskTell([-5, -5], [5, 5], key=0, max_evals=2000)
    >>> while not opt.done:
    ...     opt.tell([sum(x**2) for x in opt.ask()])
    >>> bool(opt.result.fun < 1e-3)
    True
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        key: ArrayLike,
        *,
        method: str | Method = "ocfpa",
        max_evals: int | None = None,
        x0: PyTree = None,
        maximize: bool = False,
        target: float | None = None,
        history: int = 0,
        equality_tol: float = EQUALITY_TOL,
        integer: PyTree = None,
        log_scale: PyTree = None,
    ) -> None:
        self._request = make_request(
            lower,
            upper,
            key,
            method=method,
            max_evals=max_evals,
            x0=x0,
            maximize=maximize,
            target=target,
            history=history,
            equality_tol=equality_tol,
            integer=integer,
            log_scale=log_scale,
        )
        self._max_evals = max_evals
        self._plan = jax.device_put(self._request.plan)
        self._state, self._phase = _start(self._request, constrained=False), 0
        self._columns: list[int] | None = None  # constraints and equalities, once told
        self._asked: Array | None = None
        self._may_ask_again = False

    @property
    def done(self) -> bool:
        """Whether the budget is used up or the target reached."""
        return self._phase == FINISHED

    @property
    def result(self) -> Result:
        """The best so far."""
        return _summarize(self._plan, self._state, not self.done)

    def ask(self) -> PyTree:
        """Return the next batch: NumPy arrays shaped like ``x``, with a leading axis."""
        if self.done:
            raise RuntimeError("The run is over. Check `done` before `ask`, and read `result`.")
        if self._asked is not None and not self._may_ask_again:
            raise RuntimeError("The last batch has no values yet. Call `tell` before `ask`.")
        self._asked, x = _ask(self._plan, self._state, self._phase)
        self._may_ask_again = False
        return self._plan.space.layout.unflatten(np.array(x))

    def tell(self, values: Any, constraints: Any = None, equalities: Any = None) -> None:
        """Take the values of the last batch, in its order. NaN marks a failed evaluation.

        ``constraints`` and ``equalities`` have a row for each point. Give them in every call or
        in none.
        """
        if self._asked is None:
            raise RuntimeError("No batch is waiting for values. Call `ask` before `tell`.")
        size = len(self._asked)
        values = _rows("values", values, size)
        if values.shape[1] != 1:
            raise ValueError(
                f"`values` must hold one number for each point, not {values.shape[1]}."
            )
        sides = {"constraints": constraints, "equalities": equalities}
        tables = [None if rows is None else _rows(name, rows, size) for name, rows in sides.items()]
        columns = [0 if table is None else table.shape[1] for table in tables]
        state = self._state
        if self._columns is None:
            state = _start(self._request, constrained=any(columns))
        elif columns != self._columns:
            raise ValueError(
                f"Each point has {columns[0]} `constraints` and {columns[1]} `equalities`, but "
                f"had {self._columns[0]} and {self._columns[1]} before. Give the same each time."
            )
        tables = [table if count else None for table, count in zip(tables, columns, strict=True)]
        state, phase = _tell(self._plan, state, self._phase, self._asked, values[:, 0], *tables)
        self._state, self._phase, self._columns, self._asked = state, int(phase), columns, None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a file, at any moment: also between ``ask`` and ``tell``."""
        notes = {"columns": self._columns, "asked": self._asked is not None}
        self._checkpoint(path).write(self._state, notes)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Take up a saved run, on an optimizer made with the same arguments, and return it.

        ``max_evals`` may be larger. If a batch was waiting, ``tell`` takes its values, and
        ``ask`` gives it again.
        """
        file = self._checkpoint(path)
        arrays, notes = file.read()
        like = _start(self._request, constrained=any(notes["columns"] or ()))
        state = file.restore(arrays, like, self._max_evals)
        if self._max_evals is not None:
            if notes["asked"] and self._max_evals != state.clock.max_evals:
                notes["asked"] = False  # under another budget, another batch may be due
            state = with_budget(jax.device_put(state), self._request.max_evals)
        self._state, self._phase = state, int(_next_phase(self._plan, state))
        self._columns, self._may_ask_again = notes["columns"], True
        waiting = notes["asked"] and not self.done
        self._asked = _ask(self._plan, state, self._phase)[0] if waiting else None
        return self

    def _checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        return Checkpoint(Path(path), {"driver": "AskTell"} | describe(self._request))


def _rows(name: str, numbers: Any, size: int) -> np.ndarray:
    try:
        table = np.asarray(numbers, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be numbers, as many for each point: {error}") from None
    if table.shape[:1] != (size,):
        raise ValueError(f"`{name}` has shape {table.shape}, but the batch has {size} points.")
    with np.errstate(over="ignore"):
        return table.reshape(size, -1).astype(jnp.result_type(float))


@partial(jax.jit, static_argnames="constrained")
def _start(request: Request, constrained: bool) -> State:
    like = Score(jnp.zeros(()), jnp.zeros(()) if constrained else None)
    return Search(request.plan).start(request.key, request.x0, request.max_evals, like)


@partial(jax.jit, static_argnames="phase")
def _ask(plan: Plan, state: State, phase: int) -> tuple[Array, Array]:
    points, _ = Search(plan).propose(state, state.clock.max_evals, phase)
    return points, plan.space.decode(points)


@partial(jax.jit, static_argnames="phase")
def _tell(
    plan: Plan, state: State, phase: int, points: Array, *answers: Any
) -> tuple[State, Array]:
    _, absorb = Search(plan).propose(state, state.clock.max_evals, phase)
    state = absorb(Scored(points, plan.goal.score(*answers)))
    return state, _next_phase(plan, state)


@jax.jit
def _next_phase(plan: Plan, state: State) -> Array:
    search = Search(plan)
    phase = search.next_phase(state, state.clock.max_evals)
    return jnp.where(search.reached_target(state), FINISHED, phase)


@jax.jit
def _summarize(plan: Plan, state: State, unfinished: Array) -> Result:
    return summarize(Search(plan), state, unfinished)
