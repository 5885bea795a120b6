"""The progress bar of ``ocfpa_run``."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jocfpa.drivers.runner import Runner

WITHOUT_ESTIMATE = "{n_fmt}/{total_fmt}{unit} at most [{elapsed}, {rate_fmt}{postfix}]"


def plain_bar(**options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm
    return tqdm(**options)


@contextmanager
def progress_bar(runner: Runner) -> Iterator[Callable[[], object]]:
    """Yield a function that shows the finished data sets, or else the best feasible value."""
    if runner.has_data:
        with plain_bar(
            total=runner.runs.count, initial=runner.finished, unit=" runs", unit_scale=True
        ) as bar:
            yield lambda: bar.update(runner.finished - bar.n)
        return

    def show() -> None:
        results, sign = runner.results_so_far().arrays, float(runner.task.problem.sign)
        if (values := results.fun[results.success]).size:
            bar.set_postfix(best=f"{sign * np.min(sign * values):.6g}", refresh=False)
        bar.update(int(results.nfev.max()) - bar.n)

    # A run that may stop early has no known time left.
    form = None if runner.task.ends_together else WITHOUT_ESTIMATE
    total = int(runner.task.stopping.max_evals)
    with plain_bar(total=total, unit=" evals", unit_scale=True, bar_format=form) as bar:
        yield show
