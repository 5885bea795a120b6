"""What ``ocfpa_run`` does between stretches: show progress, and save now and then."""

import time
import warnings
from typing import Self

import numpy as np

from jocfpa.host.checkpoint import Checkpoint
from jocfpa.host.runs import Runs, Stretch


class ProgressBar:
    """Shows the work that is done, and the best feasible value so far."""

    def __init__(self, runs: Runs, shown: bool) -> None:
        self.bar, self.sign = None, runs.sign
        if shown:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
                from tqdm.auto import tqdm

            self.bar = tqdm(total=runs.total, unit=runs.unit, unit_scale=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def show(self, stretch: Stretch) -> None:
        if self.bar is None:
            return
        if (values := stretch.values).size:
            best = self.sign * np.min(self.sign * values)
            self.bar.set_postfix(best=f"{best:.6g}", refresh=False)
        self.bar.update(stretch.done - self.bar.n)


class Saver:
    """Saves often in a young run, at least every 30 s later, and within 2% of the time."""

    def __init__(self, file: Checkpoint | None) -> None:
        self.file = file
        self.started = self.due = time.monotonic()

    def offer(self, stretch: Stretch) -> None:
        if time.monotonic() >= self.due:
            self.save(stretch)

    def save(self, stretch: Stretch) -> None:
        if self.file is None:
            return
        before = time.monotonic()
        stretch.write(self.file)
        now = time.monotonic()
        self.due = now + max(min((now - self.started) / 10, 30), 50 * (now - before))
