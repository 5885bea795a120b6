"""``AskTell``: the search with the objective left to the user."""

import copy
import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jocfpa.checkpoint.contents import Caller
from jocfpa.checkpoint.file import Checkpoint
from jocfpa.checkpoint.settings import describe
from jocfpa.checkpoint.unsaid import Saved, saved_in
from jocfpa.checks import refuse_booleans, x64_is_on
from jocfpa.constants import unwrapped
from jocfpa.drivers import ask_tell_steps as steps
from jocfpa.drivers.ask_tell_steps import NOT_ASKED
from jocfpa.drivers.packing import Packed
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.equalities import SHARE, probes, share_for, tolerances_without_derivatives
from jocfpa.inputs.objective import Functions
from jocfpa.inputs.precision import Precision
from jocfpa.loop.solver import FINISHED
from jocfpa.loop.state import State
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.task import Task
from jocfpa.prepare import prepare
from jocfpa.result import Result
from jocfpa.shapes import PyTree
from jocfpa.solvers.method_solver import method_solver

# Only the first batch tells an equality's size, and in a wide box it is far smaller at the answer.
WIDE_BOX = 1e-4
SAVE_WAIT = 5  # seconds, for another save to the same file to end
Call = TypeVar("Call", bound=Callable[..., Any])


class Asked(NamedTuple):
    points: Array | np.ndarray  # of the box
    x: np.ndarray  # in the user's units
    phase: int


@functools.cache
def _cpu() -> Any:
    """A step is tiny and waits for the host, so an accelerator would only add its latency.

    The steps run where their state lies, outside of ``jax.default_device``. Entering that takes
    time, and JAX would compile a step twice that is called both inside and outside.
    """
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `jax_platforms` leaves the CPU out
        return None


def _in_its_precision(method: Call) -> Call:
    @functools.wraps(method)
    def call(self: "AskTell", *args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(self._x64):
            return method(self, *args, **kwargs)

    return cast(Call, call)


class AskTell:
    """Optimize any Python function: ask for points, evaluate them, and tell their values.

    The arguments mean what they do in ``ocfpa_solve``, and the same key visits the same points.
    The exception is that the adaptive method does not ask again for a recent ``integer`` point.
    ``stochastic=True`` says that the told values are noisy. The default method is the adaptive one.
    The points are float64 unless the bounds or ``x0`` are float32, and the values always are.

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
        method: Any = None,
        max_evals: int | None = None,
        x0: PyTree = None,
        maximize: bool = False,
        target: float | None = None,
        tol: float | None = None,
        stochastic: bool = False,
        history: int = 0,
        equality_tol: float | None = None,
        integer: PyTree = None,
        log_scale: PyTree = None,
    ) -> None:
        variables = Variables(lower, upper, x0, integer, log_scale)
        functions = Functions(None, equality_tol=equality_tol, returns="told")
        functions = functions._replace(maximize=maximize, stochastic=stochastic)
        self._call = variables, functions, method, Stopping(max_evals, target, tol, history), key
        self._set_up(Saved({}))

    def _set_up(self, saved: Saved) -> None:
        variables, functions, method, stopping, key = self._call
        variables, functions = saved.variables(variables), saved.functions(functions)
        method = saved.method(method)
        self._solver = method_solver("adaptive" if method is None else method, False)
        self._x64 = x64_is_on() or saved.x64 is not False
        with jax.enable_x64(self._x64), jax.default_device(_cpu()):
            task, key = prepare(variables, functions, self._solver, stopping, key)
        self._task, self._key = task, jax.device_put(key, _cpu())
        self._space = jax.device_get(task.problem.space)
        self._columns: list[int] | None = None  # constraints and equalities, once told
        self._tolerances: list[float] | None = None  # of the equalities, unless the user gave one
        self._run, self._phase = self._start(self._task), 0
        self._asked: Asked | None = None
        self._may_ask_again = False
        # With `max_batch`, a compiled call for each batch would take most of the time. So one call
        # gives all the batches that are certain to come, and the next takes all their values.
        with jax.enable_x64(self._x64):
            self._sliced_rows = steps.sliced_rows(self._run)
        self._ahead: list[Asked] = []
        self._held: list[np.ndarray] = []  # values that are told, but not yet in `_run`

    @property
    def done(self) -> bool:
        """Whether the run has ended: by its budget, its target or ``tol``."""
        return self._phase == FINISHED

    @property
    def result(self) -> Result:
        """The best so far."""
        precision = Precision(widened=self._x64 and not x64_is_on())
        with jax.enable_x64(self._x64):
            result = precision.returned(steps.summarize(self._caught_up(), not self.done))
        return dataclasses.replace(result, x=unwrapped(result.x))

    @_in_its_precision
    def ask(self) -> PyTree:
        """Return the next batch: NumPy arrays shaped like ``x``, with a leading axis."""
        if self.done:
            raise RuntimeError("The run is over. Check `done` before `ask`, and read `result`.")
        if self._asked is not None and not self._may_ask_again:
            raise RuntimeError("The last batch has no values yet. Call `tell` before `ask`.")
        self._asked, self._may_ask_again = self._asked or self._next_batch(), False
        return self._space.layout.unflatten(self._asked.x.copy())

    def _next_batch(self) -> Asked:
        if not self._sliced_rows:
            points, x, self._run = steps.ask(self._run, self._phase)
            return Asked(points, np.asarray(x), self._phase)
        if not self._ahead:
            self._go_on(*self._tell_slices(self._run, [], self._columns, asks_first=True))
        return self._ahead.pop(0)

    def _tell_slices(
        self, run: Packed, told: list[np.ndarray], columns: list[int] | None, asks_first: bool
    ) -> tuple[Packed, Array, Array]:
        inequalities, equalities = columns or (0, 0)
        shape = self._sliced_rows, 1 + inequalities + equalities
        table = np.zeros(shape, self._task.problem.dtype)
        if told:
            table[: len(told) * len(told[0])] = np.concatenate(told)
        span = np.array([-1 if asks_first else 0, len(told)], np.int32)
        return steps.tell_and_ask_slices(run, table, span, inequalities)

    def _go_on(self, run: Packed, slices: Array, counts: Array) -> None:
        """Take the answer of ``_tell_slices``, and queue the batches that are certain to come."""
        phase, certain = np.asarray(counts).tolist()
        ahead = [Asked(points, x, phase) for points, x in np.asarray(slices)[:certain]]
        self._run, self._phase, self._ahead, self._held = run, phase, ahead, []

    def _caught_up(self) -> Packed:
        """Return the run with all the values that are told."""
        if not self._held:
            return self._run
        return self._tell_slices(self._run, self._held, self._columns, asks_first=False)[0]

    def _may_end_run(self, values: np.ndarray) -> bool:
        """Such values are not held back. The compiled call decides whether they do end it."""
        sign, target = self._task.problem.sign, self._task.stopping.target
        return bool((sign * values <= (-np.inf if target is None else sign * target)).any())

    @_in_its_precision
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
        for name, rows in given.items():
            refuse_booleans(name, rows, "be")
        tables = [None if rows is None else _rows(name, rows, size) for name, rows in given.items()]
        columns = [0 if table is None else table.shape[1] for table in tables]
        run, dtype = self._run, self._task.problem.dtype
        if self._columns is None:
            if columns[1] and self._task.problem.sizes_equalities and self._tolerances is None:
                self._tolerances = self._tolerances_from(tables[1])
            run = self._start(self._task_with(columns)) if any(columns) else run
            if columns[1]:
                self._solver.warn_of_equalities(stacklevel=4)
        elif columns != self._columns:
            raise ValueError(
                f"Each point has {columns[0]} `constraints` and {columns[1]} `equalities`, but "
                f"had {self._columns[0]} and {self._columns[1]} before. Give the same each time."
            )
        with np.errstate(over="ignore"):
            told = np.hstack(
                [table for table in (values, *tables) if table is not None], dtype=dtype
            )
        points, _, phase = self._asked
        if not self._sliced_rows or phase == NOT_ASKED:
            self._run, due = steps.tell(run, points, told, columns[0], phase)
            self._phase, self._ahead = int(due), []
        elif self._ahead and not self._may_end_run(told[:, 0]):
            self._held.append(told)
        else:
            is_new = run is not self._run
            self._go_on(*self._tell_slices(run, [*self._held, told], columns, asks_first=is_new))
        self._columns, self._asked = columns, None

    @_in_its_precision
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a file, at any moment: also between ``ask`` and ``tell``.

        A file that is there already must be an earlier save of this run.
        """
        asked = self._asked
        notes = {
            "columns": self._columns,
            "tolerances": self._tolerances,
            "asked": asked is not None,
        }
        pending = {} if asked is None else {"pending": asked.points}
        state = jax.device_get(self._caught_up()).unpacked()[1]
        with jax.default_device(_cpu()):
            file = self._checkpoint(path)
        with file.locked(SAVE_WAIT):
            if file.path.exists() and file.path.stat().st_size:
                self._check_follows(file, state)
            file.write(state, notes, **pending)

    def _check_follows(self, file: Checkpoint, state: State) -> None:
        """Refuse a file with values that this run cannot have been told."""
        stored, best = file.read().arrays, state.best.score
        can_rise = best.violation is not None or self._task.problem.noisy
        nfev, value = int(stored["nfev"]), stored["best.value"]
        is_other = (
            value != best.value if nfev == state.clock.nfev else value < best.value and not can_rise
        )
        if nfev > state.clock.nfev or is_other:
            raise file.refusal(f"holds {nfev} evaluations that this run lacks: `load` it first")

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Go on with a saved run, on an optimizer made with the same arguments, and return it.

        ``max_evals`` may be larger. If a batch was waiting, ``tell`` takes its values, and
        ``ask`` gives it again. A method or an ``equality_tol`` that you left out is the file's.
        """
        loaded = copy.copy(self)  # so that a refusal changes nothing
        loaded._set_up(saved_in(Path(path)))
        loaded._load(path)
        vars(self).update(vars(loaded))
        return self

    @_in_its_precision
    def _load(self, path: str | os.PathLike[str]) -> None:
        with jax.default_device(_cpu()):
            file = self._checkpoint(path)
            stored = file.read()
        columns, waiting = stored.notes["columns"], stored.arrays.get("pending")
        self._tolerances, has_budget = (
            stored.notes.get("tolerances"),
            self._call[3].max_evals is not None,
        )
        task, state = file.state_in(stored, self._task_with(columns), has_budget)
        if stored.notes["asked"] and waiting is None:  # the state and its budget determine it
            stopping = Stopping(state.clock.max_evals, history=task.stopping.history)
            run = self._start(task._replace(stopping=stopping), state)
            waiting = steps.ask(run, int(steps.next_phase(run)))[0]
        self._run, self._columns = self._start(task, state), columns
        self._phase = int(steps.next_phase(self._run))
        self._may_ask_again, self._asked, self._ahead, self._held = True, None, [], []
        if waiting is not None:
            self._wait_for(np.asarray(waiting))

    def _wait_for(self, points: np.ndarray) -> None:
        """Wait for a stored batch. The method learns its values only if it asks for it again."""
        self._asked = None if self.done else self._next_batch()
        own = points[:0] if self._asked is None else self._asked.points
        if own.shape != points.shape or not np.allclose(points, own, 1e-5, 0):
            with jax.default_device(_cpu()):
                x = np.asarray(self._space.decode(jnp.asarray(points)))
            self._asked, self._phase = Asked(points, x, NOT_ASKED), NOT_ASKED

    def _task_with(self, columns: list[int] | None) -> Task:
        inequalities, equalities = columns or (0, 0)
        task = self._task.with_problem(constraint_count=inequalities + 2 * equalities)
        if self._tolerances is None:
            return task
        return task.with_problem(equality_tol=np.array(self._tolerances, task.problem.dtype))

    def _size_equalities(self, equalities: Callable[[np.ndarray], Any]) -> None:
        """Size the equalities as ``ocfpa_solve`` does, for a caller that has their function."""
        with jax.enable_x64(self._x64), jax.default_device(_cpu()):
            points = np.asarray(jax.jit(probes)(self._space))
        values = equalities(points)
        with jax.enable_x64(self._x64), jax.default_device(_cpu()):
            self._tolerances = tolerances_without_derivatives(values, SHARE, points.dtype).tolist()

    def _tolerances_from(self, equalities: Any) -> list[float]:
        """Size the equalities by the first batch. A start of the user's may meet them already."""
        problem = self._task.problem
        sizes = np.abs(equalities[problem.given :])
        known = (sizes > 0) & (sizes < np.inf)
        if problem.has_infinite_bounds or not known.any(axis=0).all():
            raise ValueError(
                "The first batch does not tell the size of the `equalities`. Give `equality_tol`, "
                "the distance from 0 within which they hold."
            )
        size = np.where(known, sizes, np.inf).min(axis=0)
        share = share_for(follows := self._solver.follows_equalities) * (WIDE_BOX if follows else 1)
        return (max(share, float(np.finfo(problem.space.lower.dtype).eps)) * size).tolist()

    @_in_its_precision
    def _start(self, task: Task, earlier: State | None = None) -> Packed:
        with jax.default_device(_cpu()):
            return steps.start(jax.device_put(task, _cpu()), self._key, earlier)

    def _checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        own = {"driver": "AskTell", "stochastic": self._task.problem.noisy or None}
        settings = own | describe(self._task, self._key) | {"polish": None}
        return Checkpoint(Path(path), Caller(settings))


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
