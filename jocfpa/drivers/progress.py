"""The progress bar of ``ocfpa_run``."""

import warnings
from typing import Self

import numpy as np

from jocfpa.drivers.runner import Runner

WITHOUT_ESTIMATE = "{n_fmt}/{total_fmt}{unit} at most [{elapsed}, {rate_fmt}{postfix}]"


class ProgressBar:
    """Shows the data sets that are done, or else the evaluations and the best feasible value."""

    def __init__(self, runner: Runner, shown: bool) -> None:
        self.bar, self.runner = None, runner
        if not shown:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
            from tqdm.auto import tqdm

        if runner.has_data:
            self.bar = tqdm(
                total=runner.rows.count, initial=runner.finished, unit=" runs", unit_scale=True
            )
        else:  # a run that may stop early has no known time left
            form = None if runner.task.ends_together else WITHOUT_ESTIMATE
            self.bar = tqdm(
                total=int(runner.task.stopping.max_evals),
                unit=" evals",
                unit_scale=True,
                bar_format=form,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def show(self) -> None:
        if self.bar is None:
            return
        done = self.runner.finished
        if not self.runner.has_data:
            results, sign = self.runner.flushed().results, float(self.runner.task.problem.sign)
            done = int(results.nfev.max())
            if (values := results.fun[results.success]).size:
                self.bar.set_postfix(best=f"{sign * np.min(sign * values):.6g}", refresh=False)
        self.bar.update(done - self.bar.n)
