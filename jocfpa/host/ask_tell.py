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

from jocfpa.host.checkpoint import Checkpoint, Stored
from jocfpa.host.migrations import version_1, version_2
from jocfpa.host.packing import Packed, packed
from jocfpa.host.settings import describe
from jocfpa.loop.history import closed, noted, opened, with_budget
from jocfpa.loop.loop import due
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import State
from jocfpa.loop.task import Task, prepare
from jocfpa.numerics.control import cond_update
from jocfpa.problem.objective import Answers
from jocfpa.problem.problem import EQUALITY_TOL
from jocfpa.result import Result
from jocfpa.shapes import PyTree
from jocfpa.solvers.method import Method
from jocfpa.solvers.method_solver import method_solver
from jocfpa.solvers.search import Search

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
        self._solver = method_solver(method)
        task, key = prepare(
            None,
            lower,
            upper,
            key,
            self._solver,
            x0=x0,
            integer=integer,
            log_scale=log_scale,
            maximize=maximize,
            equality_tol=equality_tol,
            stochastic=stochastic,
            max_evals=max_evals,
            target=target,
            tol=tol,
            history=history,
        )
        self._task, self._key, self._max_evals = task, key, max_evals
        self._space = jax.device_get(task.problem.space)
        self._columns: list[int] | None = None  # constraints and equalities, once told
        self._run, self._phase = self._start(None), 0
        self._asked: Asked | None = None
        self._may_ask_again = self._warned = False
        # With small batches, the calls themselves would take most of the time.
        self._asks_ahead = getattr(self._solver.method, "max_batch", None) is not None
        self._ahead: Asked | None = None

    @property
    def done(self) -> bool:
        """Whether the run has ended: by its budget, its target or ``tol``."""
        return self._phase == FINISHED

    @property
    def result(self) -> Result:
        """The best so far."""
        return _summarize(self._run, not self.done)

    def ask(self) -> PyTree:
        """Return the next batch: NumPy arrays shaped like ``x``, with a leading axis."""
        if self.done:
            raise RuntimeError("The run is over. Check `done` before `ask`, and read `result`.")
        if self._asked is not None and not self._may_ask_again:
            raise RuntimeError("The last batch has no values yet. Call `tell` before `ask`.")
        self._asked, self._may_ask_again = self._asked or self._next_batch(), False
        return self._space.layout.unflatten(self._asked.x.copy())

    def _next_batch(self) -> Asked:
        if self._ahead is not None:
            ahead, self._ahead = self._ahead, None
            return ahead
        points, x, self._run = _ask(self._run, self._phase)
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
        given = {"constraints": constraints, "equalities": equalities}
        tables = [None if rows is None else _rows(name, rows, size) for name, rows in given.items()]
        columns = [0 if table is None else table.shape[1] for table in tables]
        run, dtype = self._run, self._task.problem.dtype
        if self._columns is None:
            run = self._start(columns) if any(columns) else run
            if columns[1]:
                self._solver.warn_of_equalities(stacklevel=3)
        elif columns != self._columns:
            raise ValueError(
                f"Each point has {columns[0]} `constraints` and {columns[1]} `equalities`, but "
                f"had {self._columns[0]} and {self._columns[1]} before. Give the same each time."
            )
        self._check_precision(values[:, 0], self._asked.x)
        with np.errstate(over="ignore"):
            told = np.hstack([values, *(table for table in tables if table is not None)]).astype(
                dtype
            )
        points, phase = self._asked.points, self._asked.phase
        if self._asks_ahead and phase != FOREIGN:
            self._run, ahead, reply = _tell_and_ask(run, points, told, columns[0])
            reply = np.asarray(reply)
            self._phase, self._ahead = int(reply[0, -1]), Asked(ahead, reply[:, :-1], phase)
        if self._ahead is None or self.done:  # the result must not show a batch that is never asked
            self._ahead = None
            self._run, due = _tell(run, points, told, columns[0], phase)
            self._phase = int(due)
        self._columns, self._asked = columns, None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a file, at any moment: also between ``ask`` and ``tell``."""
        asked = self._asked
        notes = {
            "columns": self._columns,
            "asked": asked is not None,
            "foreign": asked is not None and asked.phase == FOREIGN,
        }
        pending = {} if asked is None else {"pending": asked.points}
        self._checkpoint(path).write(jax.device_get(self._run).unpacked()[1], notes, **pending)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Take up a saved run, on an optimizer made with the same arguments, and return it.

        ``max_evals`` may be larger. If a batch was waiting, ``tell`` takes its values, and
        ``ask`` gives it again.
        """
        file = self._checkpoint(path)
        stored = file.read()
        task, fresh = jax.device_get(self._start(stored.notes["columns"])).unpacked()
        state, asked = file.restore(stored, fresh, self._max_evals), stored.notes["asked"]
        foreign = self._foreign_batch(file, stored, state) if asked else None
        if self._max_evals is not None:
            # Under another budget, the paper's method may have another batch due.
            asked &= self._max_evals == state.clock.max_evals or task.solver.descends
            state = with_budget(
                jax.tree.map(jnp.asarray, state), jnp.asarray(task.stopping.max_evals)
            )
        self._run = _on_cpu(packed((task, state)))
        self._phase, self._columns = int(_next_phase(self._run)), stored.notes["columns"]
        self._may_ask_again, self._asked, self._ahead = True, None, None
        if foreign is not None:
            self._wait_for(foreign)
        elif asked and not self.done:
            self._asked = self._next_batch()
            pending = stored.arrays.get("pending", self._asked.points)
            if pending.shape != self._asked.x.shape or not np.allclose(
                pending, self._asked.points, 1e-5, 0
            ):
                self._wait_for(pending)
        return self

    def _wait_for(self, foreign: Any) -> None:
        x = np.asarray(self._task.problem.space.decode(jnp.asarray(foreign)))
        self._asked, self._phase = Asked(foreign, x, FOREIGN), FOREIGN

    def _foreign_batch(self, file: Checkpoint, stored: Stored, state: State) -> Any:
        """Return the batch that was waiting, if the method would no longer ask for it."""
        version, arrays, notes = stored
        if version == 1 and self._task.solver.descends:
            return version_1.waiting_batch(
                arrays, self._task.problem.space.box(), state.signature.size
            )
        if version == 2 and version_2.is_evolving_no_more(arrays, state):
            return arrays["state.method.points"]
        if version == 4 and (notes["foreign"] or not file.has_parts(stored, state)):
            return arrays["pending"]
        return arrays.get("foreign")

    def _start(self, columns: list[int] | None) -> Packed:
        inequalities, equalities = columns or (0, 0)
        return _start(
            *_on_cpu(
                (self._task.with_problem(constraint_count=inequalities + 2 * equalities), self._key)
            )
        )

    def _checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        own = {"driver": "AskTell", "stochastic": self._task.problem.noisy or None}
        return Checkpoint(Path(path), own | describe(self._task, self._key) | {"polish": None})

    def _check_precision(self, values: np.ndarray, x: np.ndarray) -> None:
        """Warn if float32 cannot tell apart the values of points that are still far apart."""
        if self._warned or self._task.problem.dtype == np.float64:
            return
        values, space = values[np.isfinite(values)], self._space
        with np.errstate(over="ignore"):
            rounded = values.astype(np.float32)
        rounded[np.abs(rounded) < np.finfo(np.float32).tiny] = 0
        merged = 2 * len(np.unique(rounded)) <= len(np.unique(values)) > 3
        widths = space.upper - space.lower
        if space.infinite_bounds is not None:
            widths = np.where(space.infinite_bounds.unit > 0, space.infinite_bounds.unit, widths)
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


def _search(run: Packed) -> tuple[Search, Task, State]:
    task, state = run.unpacked()
    return task.bind(), task, state


@jax.jit
def _start(task: Task, key: Array) -> Packed:
    return packed((task, task.begin(key)))


@partial(jax.jit, static_argnames="phase")
def _ask(run: Packed, phase: int) -> tuple[Array, Array, Packed]:
    search, task, state = _search(run)
    points, state = search.ask(state, phase)
    return points, task.problem.space.decode(points), packed((task, state))


@partial(jax.jit, static_argnames=("inequalities", "phase"))
def _tell(
    run: Packed, points: Array, told: Array, inequalities: int, phase: int
) -> tuple[Packed, Array]:
    search, task, state = _search(run)
    state = _told(search, state, points, told, inequalities, phase)
    return packed((task, state)), due(search, state)


def _told(
    search: Search, before: State, points: Array, told: Array, inequalities: int, phase: int
) -> State:
    """``told`` has a row for each point: its value, its inequalities and its equalities."""
    parts = jnp.split(told[:, 1:], [inequalities], axis=1)
    answers = Answers(told[:, 0], *(part if part.size else None for part in parts))
    if phase == FOREIGN:
        state, _ = search.record(before, points, answers, len(points))
        clock = state.clock._replace(searched=state.clock.nfev, nit=state.clock.nit + 1)
        state = state._replace(clock=clock)
    else:
        state = search.tell(before, phase, points, answers)
    if search.stopping.history:
        state = state._replace(history=closed(noted(opened(before), state)))
    return state


@partial(jax.jit, static_argnames="inequalities")
def _tell_and_ask(
    run: Packed, points: Array, told: Array, inequalities: int
) -> tuple[Packed, Array, Array]:
    """Do both in one call. The last column beside the next points holds the phase that is due."""

    def both(carry: tuple[Packed, Array, Array]) -> tuple[Packed, Array, Array]:
        search, task, state = _search(carry[0])
        state = _told(search, state, carry[1], told, inequalities, 0)
        phase = due(search, state)
        points, state = search.ask(state, 0)
        x = task.problem.space.decode(points)
        return (
            packed((task, state)),
            points,
            jnp.hstack([x, jnp.full((len(x), 1), phase.astype(x.dtype))]),
        )

    # Inside a loop, XLA launches small kernels at less cost. This one makes one pass.
    return cond_update(
        ~jnp.isnan(points[0, 0]), both, (run, points, jnp.pad(points, ((0, 0), (0, 1))))
    )


@jax.jit
def _next_phase(run: Packed) -> Array:
    search, _, state = _search(run)
    return due(search, state)


@jax.jit
def _summarize(run: Packed, unfinished: Array) -> Result:
    search, _, state = _search(run)
    return search.result(state, unfinished)
