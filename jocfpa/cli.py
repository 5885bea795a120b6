"""The ``jocfpa`` command."""

import argparse
import contextlib
import functools
import json
import runpy
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from jocfpa import Result, Status, ocfpa_run, problems
from jocfpa.checks import check_dim
from jocfpa.solvers.method_solver import NAMED

HISTORY = 100  # always recorded, so that a checkpoint serves with and without --plot


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jocfpa: error: {' '.join(message.split())}\n")

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        # argparse takes "-1e-3" for a flag, but not " -1e-3".
        numeric = tuple(f"-{first}" for first in (*"0123456789.", "inf"))
        return self.parse_args([f" {word}" if word.startswith(numeric) else word for word in argv])


def _parser() -> _Parser:
    parser = _Parser(
        prog="jocfpa",
        description="Minimize a test problem, or a JAX function of your own.",
        epilog=f"Problems: {', '.join(problems.names())}.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("problem", help="a problem's name, or file.py:function")
    add("--dim", type=int, help="the number of variables")
    add("--shift", type=int, metavar="SEED", help="move a test function's optimum off the centre")
    add("--lower", type=float, nargs="+", help="your function's bounds: one, or one per variable")
    add("--upper", type=float, nargs="+")
    add("--method", choices=list(NAMED), help="default: OCFPA with the polish")
    add("--seeds", type=int, default=1, help="the number of runs (default: 1)")
    add("--key", type=int, default=0, help="the random key (default: 0)")
    add("--max-evals", type=float, help="the budget of each run (default: 10,000 per variable)")
    add("--tol", type=float, help="stop once more search is unlikely to help, as with 1e-8")
    add("--float32", action="store_true", help="search in float32, not float64")
    add("--progress", action="store_true", help="show a progress bar")
    add("--checkpoint", type=Path, metavar="FILE", help="save to this file, and resume from it")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence in this image file")
    add("--json", action="store_true", help="print JSON")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse(sys.argv[1:] if argv is None else argv)
    jax.config.update("jax_enable_x64", not options.float32)
    try:
        figure = options.plot and _figure(options.plot)  # before the run, so that none is wasted
        with contextlib.redirect_stdout(sys.stderr):  # what the user's code prints is no result
            problem = _problem(options)
            result, report = _run(problem, options)
        print(json.dumps(_finite(report)) if options.json else _text(report))
        if figure:
            _draw(figure, result, problem, options)
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, OSError, ImportError) as error:
        parser.error(str(error))
    except Exception as error:  # the user's function may raise anything
        parser.error(f"{type(error).__name__}: {error}")
    if (result.status == Status.INTERRUPTED).any():
        return 130
    return 0 if result.success.any() else 1


def _problem(options: argparse.Namespace) -> problems.Problem:
    file, colon, name = options.problem.rpartition(":")
    if not colon:
        if options.problem.endswith(".py"):
            raise ValueError(f"Name the function too, as in {options.problem}:loss.")
        if options.lower or options.upper:
            raise ValueError("--lower and --upper are for file.py:function. Leave them out.")
        return problems.get(options.problem, options.dim, options.shift)
    if options.shift is not None:
        raise ValueError("--shift is for the paper's functions. Leave it out.")
    if not (options.lower and options.upper):
        raise ValueError("Your own function needs --lower and --upper.")
    counts = len(options.lower), len(options.upper)
    dim = max(counts) if options.dim is None else options.dim
    if dim < 1 or set(counts) - {1, dim}:
        raise ValueError(f"--lower and --upper need 1 or --dim ({dim}) numbers, not {counts}.")
    check_dim(dim)
    sys.path.insert(0, str(Path(file).resolve().parent))  # as when Python runs the file
    fun = runpy.run_path(file).get(name)
    if not callable(fun):
        raise ValueError(f"{file} has no function {name!r}.")
    return problems.Problem(fun, np.full(dim, options.lower), np.full(dim, options.upper), np.nan)


def _run(problem: problems.Problem, options: argparse.Namespace) -> tuple[Result, dict[str, Any]]:
    times = [time.perf_counter()]  # and then the end of each segment, of which the first compiles
    result = ocfpa_run(
        functools.partial(_named, (options.problem, options.shift), problem.fun),
        problem.lower,
        problem.upper,
        options.key,
        seeds=options.seeds,
        method=options.method,
        max_evals=options.max_evals,
        tol=options.tol,
        history=HISTORY,
        progress=options.progress,
        checkpoint=options.checkpoint,
        callback=lambda _: times.append(time.perf_counter()),
        **problem.options,
    )
    times.append(time.perf_counter())
    host = jax.device_get(result)
    best = host.best()
    values = host.fun[host.success] if host.success.any() else np.array([np.nan])
    return result, {
        "problem": options.problem,
        "dim": len(problem.lower),
        "method": options.method or result.method,
        "seeds": options.seeds,
        "successes": int(host.success.sum()),
        "best": float(values.min()),
        **({"best_known": float(problem.optimum)} if np.isfinite(problem.optimum) else {}),
        "median": float(np.median(values)),
        "mean": float(values.mean()),
        "deviation": float(values.std(ddof=len(values) > 1)),
        "evaluations": int(host.nfev.max()),
        "status": Status(int(best.status)).message,
        "device": f"{min(jax.device_count(), options.seeds)} x {jax.devices()[0].device_kind}",
        "compile_seconds": times[1] - times[0],
        "run_seconds": times[-1] - times[1],
        "x": (problem.repair or np.asarray)(best.x).tolist(),
    }


def _named(name: tuple[str, int | None], fun: Any, *arguments: Any) -> Any:
    """Call ``fun``. A checkpoint knows a partial's bound values, and so the problem's name."""
    return fun(*arguments)


def _finite(report: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity."""
    missing = [k for k, v in report.items() if isinstance(v, float) and not np.isfinite(v)]
    return report | dict.fromkeys(missing)


def _text(report: dict[str, Any]) -> str:
    def shown(name: str, value: Any) -> str:
        if isinstance(value, list):
            return " ".join(f"{v:.8g}" for v in value[:8]) + " ..." * (len(value) > 8)
        if isinstance(value, float):
            return f"{value:.2f}" if name.endswith("seconds") else f"{value:.8g}"
        return str(value)

    return "\n".join(f"{k.replace('_', ' '):16}{shown(k, v)}" for k, v in report.items())


def _figure(path: Path) -> Any:
    from jocfpa import plot  # noqa: F401  (it explains a missing matplotlib)

    from matplotlib.figure import Figure  # isort: skip

    figure = Figure(layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats or not path.parent.is_dir():
        raise ValueError(f"--plot needs an image file (.png, .svg, .pdf) in a folder, not {path}.")
    return figure


def _draw(
    figure: Any, result: Result, problem: problems.Problem, options: argparse.Namespace
) -> None:
    from jocfpa import plot

    optimum = problem.optimum if np.isfinite(problem.optimum) else None
    ax = plot.convergence(
        result, figure.add_subplot(), label=options.method or result.method, optimum=optimum
    )
    ax.set_title(options.problem)
    figure.savefig(options.plot)
