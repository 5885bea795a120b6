"""``AskTell``: the search with the objective left to the user."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jocfpa.checks import flag
from jocfpa.host.checkpoint import Checkpoint
from jocfpa.host.migrations import version_1, version_2
from jocfpa.host.settings import describe
from jocfpa.loop.history import closed, noted, opened, with_budget
from jocfpa.loop.state import State
from jocfpa.loop.summary import Verdicts, summarize
from jocfpa.loop.task import warn_of_equalities
from jocfpa.problem.layout import PyTree
from jocfpa.problem.objective import Answers
from jocfpa.problem.problem import EQUALITY_TOL, Plan, Request, make_request
from jocfpa.result import Result
from jocfpa.solvers.named import Method
from jocfpa.solvers.search import FINISHED, Search, Traits

FOREIGN = -2  # in place of a phase: a batch that the method did not ask for, from an old file
FAR_APART = 1e-2  # of the box
FEW_STEPS = 16  # of float32, between the best and the worst value of a batch


class Asked(NamedTuple):
    points: Array  # of the box
    x: np.ndarray  # in the user's units
    phase: int


class AskTell:
    """Optimize any Python function: ask for points, evaluate them, and tell their values.

    The arguments mean what they do in ``ocfpa_solve``, and the same key visits the same points.
    ``stochastic=True`` says that the told values are noisy.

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
        tol: float | None = None,
        stochastic: bool = False,
        history: int = 0,
        equality_tol: float = EQUALITY_TOL,
        integer: PyTree = None,
        log_scale: PyTree = None,
    ) -> None:
        request = make_request(
            lower,
            upper,
            key,
            method=method,
            max_evals=max_evals,
            x0=x0,
            maximize=maximize,
            target=target,
            tol=tol,
            history=history,
            equality_tol=equality_tol,
            integer=integer,
            log_scale=log_scale,
        )
        self._max_evals, self._noisy = max_evals, flag("stochastic", stochastic)
        self._request = _on_cpu(request)
        self._plan, self._space = self._request.plan, jax.device_get(self._request.plan.space)
        self._columns: list[int] | None = None  # constraints and equalities, once told
        self._state, self._phase = _start(self._request, self._traits(None)), 0
        self._asked: Asked | None = None
        self._may_ask_again = self._warned = False

    @property
    def done(self) -> bool:
        """Whether the run has ended: by its budget, its target or ``tol``."""
        return self._phase == FINISHED

    @property
    def result(self) -> Result:
        """The best so far."""
        return _summarize(self._plan, self._traits(self._columns), self._state, not self.done)

    def ask(self) -> PyTree:
        """Return the next batch: NumPy arrays shaped like ``x``, with a leading axis."""
        if self.done:
            raise RuntimeError("The run is over. Check `done` before `ask`, and read `result`.")
        if self._asked is not None and not self._may_ask_again:
            raise RuntimeError("The last batch has no values yet. Call `tell` before `ask`.")
        self._asked, self._may_ask_again = self._asked or self._next_batch(), False
        return self._plan.space.layout.unflatten(self._asked.x.copy())

    def _next_batch(self) -> Asked:
        traits = self._traits(self._columns)
        points, x, self._state = _ask(self._plan, traits, self._state, self._phase)
        return Asked(points, np.asarray(x), self._phase)

    def tell(self, values: Any, constraints: Any = None, equalities: Any = None) -> None:
        """Take the values of the last batch, in its order. NaN, or a mask, marks a failure.

        ``constraints`` and ``equalities`` have a row for each point. Give them in every call or
        in none.
        """
        if self._asked is None:
            raise RuntimeError("No batch is waiting for values. Call `ask` before `tell`.")
        size = len(self._asked.x)
        values = _rows("values", values, size)
        if values.shape[1] != 1:
            raise ValueError(
                f"`values` must hold one number for each point, not {values.shape[1]}."
            )
        sides = {"constraints": constraints, "equalities": equalities}
        tables = [None if rows is None else _rows(name, rows, size) for name, rows in sides.items()]
        columns = [0 if table is None else table.shape[1] for table in tables]
        state, traits = self._state, self._traits(columns)
        if self._columns is None:
            state = _start(self._request, traits) if any(columns) else state
            if columns[1]:
                warn_of_equalities(self._plan, stacklevel=3)
        elif columns != self._columns:
            raise ValueError(
                f"Each point has {columns[0]} `constraints` and {columns[1]} `equalities`, but "
                f"had {self._columns[0]} and {self._columns[1]} before. Give the same each time."
            )
        self._check_precision(values[:, 0], self._asked.x)
        told: Any = [table if count else None for table, count in zip(tables, columns, strict=True)]
        with np.errstate(over="ignore"):
            answers = jax.tree.map(lambda a: a.astype(traits.dtype), Answers(values[:, 0], *told))
        state, phase = _tell(
            self._plan, traits, state, self._asked.phase, self._asked.points, answers
        )
        self._state, self._phase, self._columns, self._asked = state, int(phase), columns, None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a file, at any moment: also between ``ask`` and ``tell``."""
        notes = {"columns": self._columns, "asked": self._asked is not None}
        foreign = self._asked is not None and self._asked.phase == FOREIGN
        more = {"foreign": self._asked.points} if self._asked and foreign else {}
        self._checkpoint(path).write(self._state, notes, **more)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Take up a saved run, on an optimizer made with the same arguments, and return it.

        ``max_evals`` may be larger. If a batch was waiting, ``tell`` takes its values, and
        ``ask`` gives it again.
        """
        file = self._checkpoint(path)
        version, arrays, notes = stored = file.read()
        traits, method = self._traits(notes["columns"]), self._plan.method
        state = _on_cpu(file.restore(stored, _start(self._request, traits), self._max_evals))
        foreign = arrays.get("foreign")
        if version == 1 and notes["asked"] and method.descends:
            foreign = version_1.waiting_batch(arrays, self._plan.space.box(), method.pop_size)
        if version == 2 and notes["asked"] and version_2.is_evolving_no_more(arrays, state):
            foreign = arrays["state.method.points"]
        if self._max_evals is not None:
            if self._max_evals != state.clock.max_evals and not method.descends:
                notes["asked"] = False  # under another budget, another batch may be due
            state = with_budget(state, self._request.max_evals)
        self._state, self._phase = state, int(_next_phase(self._plan, traits, state))
        self._columns, self._may_ask_again, self._asked = notes["columns"], True, None
        if foreign is not None:
            x = np.asarray(self._plan.space.decode(jnp.asarray(foreign)))
            self._asked, self._phase = Asked(foreign, x, FOREIGN), FOREIGN
        elif notes["asked"] and not self.done:
            self._asked = self._next_batch()
        return self

    def _traits(self, columns: list[int] | None) -> Traits:
        inequalities, equalities = columns or (0, 0)
        return Traits(jnp.result_type(float), inequalities + 2 * equalities, self._noisy)

    def _checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        own = {"driver": "AskTell", "stochastic": self._noisy or None}
        return Checkpoint(Path(path), own | describe(self._request))

    def _check_precision(self, values: np.ndarray, x: np.ndarray) -> None:
        """Warn if float32 cannot tell apart the values of points that are still far apart."""
        if self._warned or jnp.result_type(float) == np.float64:
            return
        values, space = values[np.isfinite(values)], self._space
        with np.errstate(over="ignore"):
            rounded = values.astype(np.float32)
        rounded[np.abs(rounded) < np.finfo(np.float32).tiny] = 0
        merged = 2 * len(np.unique(rounded)) <= len(np.unique(values)) > 3
        widths = space.upper - space.lower
        if space.opening is not None:
            widths = np.where(space.opening.unit > 0, space.opening.unit, widths)
        apart = np.ptp(x, axis=0) > FAR_APART * widths
        # The user's own arithmetic may have been float32's, since the points are.
        step = np.finfo(np.float32).eps * np.abs(values).max(initial=0)
        merged |= (
            len(values) > 3 and 0 < np.ptp(np.nan_to_num(rounded).astype(float)) <= FEW_STEPS * step
        )
        if np.isinf(rounded).any() or (merged and apart.mean() > 0.5):
            self._warned = True
            warnings.warn(
                "float32 loses the differences between the told values. Use float64, by turning "
                "on `jax_enable_x64`, or shift and scale the values.",
                stacklevel=3,
            )


def _on_cpu(tree: Any) -> Any:
    """A step is tiny and waits for the host, so an accelerator would only add its latency."""
    try:
        return jax.device_put(tree, jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # `jax_platforms` leaves the CPU out
        return jax.device_put(tree)


def _rows(name: str, numbers: Any, size: int) -> np.ndarray:
    try:
        if isinstance(numbers, list | tuple) and any(map(np.ma.isMA, numbers)):
            numbers = np.ma.stack(numbers)
        table = np.ma.filled(numbers.astype(float), np.nan) if np.ma.isMA(numbers) else numbers
        table = np.asarray(table, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be numbers, as many for each point: {error}") from None
    if table.shape[:1] != (size,):
        raise ValueError(f"`{name}` has shape {table.shape}, but the batch has {size} points.")
    return table.reshape(size, -1)


@partial(jax.jit, static_argnames="traits")
def _start(request: Request, traits: Traits) -> State:
    return Search(request.plan, traits, len(request.x0)).start(request)


@partial(jax.jit, static_argnames=("traits", "phase"))
def _ask(plan: Plan, traits: Traits, state: State, phase: int) -> tuple[Array, Array, State]:
    points, state = Search(plan, traits, len(state.x0)).ask(state, state.clock.max_evals, phase)
    return points, plan.space.decode(points), state


@partial(jax.jit, static_argnames=("traits", "phase"))
def _tell(
    plan: Plan, traits: Traits, state: State, phase: int, points: Array, answers: Answers
) -> tuple[State, Array]:
    search, before = Search(plan, traits, len(state.x0)), state
    if phase == FOREIGN:
        state, _ = search.record(state, points, answers, len(points))
        clock = state.clock._replace(searched=state.clock.nfev, nit=state.clock.nit + 1)
        state = state._replace(clock=clock)
    else:
        state = search.tell(state, state.clock.max_evals, phase, points, answers)
    if plan.history:
        state = state._replace(history=closed(noted(opened(before), state)))
    return state, _next_phase(plan, traits, state)


@partial(jax.jit, static_argnames="traits")
def _next_phase(plan: Plan, traits: Traits, state: State) -> Array:
    search = Search(plan, traits, len(state.x0))
    over = search.reached_target(state) | search.unbounded(state) | search.converged(state)
    return jnp.where(over, FINISHED, search.next_phase(state, state.clock.max_evals))


@partial(jax.jit, static_argnames="traits")
def _summarize(plan: Plan, traits: Traits, state: State, unfinished: Array) -> Result:
    search = Search(plan, traits, len(state.x0))
    return summarize(search, state, Verdicts(unfinished, search.converged(state)))
