"""``compare``: every method on every problem, from the same seeds."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jocfpa.checkpoint.digests import digest
from jocfpa.checks import checked_key, whole_number
from jocfpa.drivers.progress import plain_bar
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.objective import Functions
from jocfpa.loop.stopping import Stopping
from jocfpa.prepare import precision_of, prepare
from jocfpa.problems import Problem
from jocfpa.run import ocfpa_run
from jocfpa.solvers.method_solver import method_solver
from jocfpa.status import Status
from jocfpa.study import Goal, Study

VARIABLES = ("lower", "upper", "x0", "integer", "log_scale")
FUNCTIONS = (
    "fun",
    "args",
    "constraints",
    "equalities",
    "equality_tol",
    "batch_size",
    "maximize",
    "stochastic",
)
STOPPING = ("max_evals", "target", "tol", "history")
ARGUMENTS = (*VARIABLES, *FUNCTIONS, *STOPPING, "polish")


def compare(
    problems: Mapping[Any, Problem | Mapping[str, Any]],
    methods: Mapping[Any, Any],
    key: ArrayLike,
    *,
    seeds: int = 30,
    max_evals: int | None = None,
    history: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Study:
    """Run every method on every problem from the same seeds, and test the differences.

    The runs use every core or device. Ctrl-C returns the problems that are finished.

    >>> from jocfpa import problems
    >>> sphere = {"sphere": problems.get("sphere", dim=2)}
    >>> study = compare(sphere, {"OCFPA": "ocfpa", "FPA": "fpa"}, key=0, seeds=8, max_evals=500)
    >>> study.results["sphere"]["FPA"].fun.shape
    (8,)

    Args:
        problems: A dict of names and problems. A problem comes from ``problems.get``, or is a dict
            of the arguments of ``ocfpa_solve``: ``fun``, ``lower`` and ``upper``, and any others.
        methods: A dict of names and methods, as ``ocfpa_solve`` takes them. The first is the one
            that the others are tested against. In place of a method, you may give a dict with an
            entry for each problem's name. An entry is a method for that problem, or the final
            values of another library's runs, with NaN for a run that failed.
        key: The runs have the keys ``jax.random.split(key, seeds)``, as in ``ocfpa_run``.
        seeds: The number of runs of each method on each problem.
        max_evals: The budget of each run, unless its problem has its own.
        history: As for ``ocfpa_solve``. ``plot.convergence`` needs it.
        checkpoint: A folder, which gets a file for each method on each problem. A later call goes
            on from them, and may have more methods or problems.
        progress: Show a progress bar.
    """
    for name, given in (("problems", problems), ("methods", methods)):
        if not isinstance(given, Mapping) or not given:
            raise TypeError(f"`{name}` must be a dict from names to {name}, not {given!r:.80}.")
    defaults: dict[str, Any] = {"max_evals": max_evals, "history": history}
    shared = {"key": checked_key(key), "seeds": whole_number("seeds", seeds, 1)}
    if checkpoint is not None and Path(checkpoint).is_file():
        raise ValueError(f"`checkpoint` must be a folder, but {checkpoint} is a file.")
    # Everything is checked first, so that no mistake waits behind hours of runs.
    calls: dict[tuple[Any, Any], dict[str, Any]] = {}
    results, goals = {name: dict.fromkeys(methods) for name in problems}, {}
    for problem in problems:
        arguments = defaults | _arguments(problem, problems[problem])
        goals[problem] = Goal(bool(arguments.get("maximize")), arguments.get("target"))
        for method, entry in methods.items():
            with _naming(problem, method):
                entry = _entry_for(problem, entry)
                if isinstance(entry, np.ndarray):
                    results[problem][method] = entry
                else:
                    # The budget is spelled out, since a file would otherwise keep its own.
                    call = arguments | {"max_evals": _budget(entry, arguments, shared["key"])}
                    call["method"] = entry
                    if checkpoint is not None:
                        call["checkpoint"] = _file(checkpoint, (problem, method), call)
                    calls[problem, method] = call
    try:
        with plain_bar(total=len(calls), unit=" batches", disable=not progress) as bar:
            for (problem, method), call in calls.items():
                bar.set_postfix_str(f"{method} on {problem}")
                with _naming(problem, method):
                    runs = ocfpa_run(**call, **shared)
                if (np.asarray(runs.status) == Status.INTERRUPTED).any():
                    raise KeyboardInterrupt
                results[problem][method] = runs
                bar.update()
    except KeyboardInterrupt:
        results = {p: row for p, row in results.items() if all(r is not None for r in row.values())}
        if not results:
            raise
    return Study(results, goals)


@contextmanager
def _naming(problem: Any, method: Any) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError):
            cause = str(error).replace("choose another file", "delete that file")
            error.args = (f"With {method!r} on {problem!r}: {cause}",)
        raise


def _arguments(name: Any, problem: Any) -> dict[str, Any]:
    if isinstance(problem, Problem):
        return {
            "fun": problem.fun,
            "lower": problem.lower,
            "upper": problem.upper,
        } | problem.options
    if not isinstance(problem, Mapping) or not {"fun", "lower", "upper"} <= problem.keys():
        raise TypeError(
            f"The problem {name!r} must come from `jocfpa.problems.get`, or be a dict with "
            f'"fun", "lower" and "upper". It is {problem!r:.80}.'
        )
    if unknown := [argument for argument in problem if argument not in ARGUMENTS]:
        raise TypeError(
            f"The problem {name!r} has {unknown[0]!r}, but may have only {', '.join(ARGUMENTS)}."
        )
    return dict(problem)


def _entry_for(problem: Any, entry: Any) -> Any:
    """Return a method, or another library's final values as an array."""
    if not hasattr(entry, "keys"):  # a DataFrame with a column for each problem will do
        if _holds_values(entry):
            raise TypeError(f"Give final values for each problem, as in {{{problem!r}: values}}.")
        return entry
    if problem not in (names := list(entry.keys())):
        raise ValueError(f"There is no entry for this problem, only for {names}.")
    if not _holds_values(entry := entry[problem]):
        return entry
    try:
        values = np.ma.filled(np.ma.array(entry, float), np.nan)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"Give one final value for each run, as a number, not {entry!r:.80}.")
    return np.array(values)


def _holds_values(entry: Any) -> bool:
    if isinstance(entry, list | tuple):
        return not (entry and hasattr(entry[0], "ask"))  # an algorithm and its parameters
    return hasattr(entry, "__array__")


def _budget(method: Any, arguments: dict[str, Any], key: Any) -> int:
    """Check a call without running it, and return its ``max_evals``."""

    def picked(*names: str) -> dict[str, Any]:
        return {name: arguments[name] for name in names if name in arguments}

    variables = Variables(**picked(*VARIABLES))
    functions = Functions(**picked(*FUNCTIONS))
    solver = method_solver(method, arguments.get("polish"))
    with precision_of(variables, functions).entered():
        task, _ = prepare(variables, functions, solver, Stopping(**picked(*STOPPING)), key)
    return int(task.stopping.max_evals)


def _file(folder: str | os.PathLike[str], names: tuple[Any, Any], call: dict[str, Any]) -> Path:
    """Name a file so that a person can find it, and so that no two pairs of names share one.

    A run may go on with another target, and takes what is left unsaid from its file. Old runs and
    new ones would then differ, so such a change gives another name.
    """
    limits = [name for name in ("target", "tol", "equality_tol") if call.get(name) is not None]
    choices = [f"{name} {np.asarray(call[name]).tolist()}" for name in limits]
    choices += ["default"] * (call["method"] is None) + ["polish"] * bool(call.get("polish"))
    readable = "-".join(re.sub(r"[^A-Za-z0-9]+", "_", str(name))[:40] for name in names)
    suffix = digest(str(part).encode() for part in (*names, *choices))[:8]
    return Path(folder, f"{readable}-{suffix}.npz")
