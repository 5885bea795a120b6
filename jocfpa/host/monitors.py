"""What ``ocfpa_run`` does between stretches: show progress, and save now and then."""

import time
import warnings
from typing import Self

import numpy as np

from jocfpa.host.checkpoint import Checkpoint
from jocfpa.host.lanes import Stretch


class ProgressBar:
    """Shows the evaluations of each seed, and the best feasible value among them."""

    def __init__(self, max_evals: int, sign: float, shown: bool) -> None:
        self.bar, self.sign = None, sign
        if shown:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
                from tqdm.auto import tqdm

            self.bar = tqdm(total=max_evals, unit=" evals", unit_scale=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def show(self, stretch: Stretch) -> None:
        if self.bar is None:
            return
        sign, values = self.sign, np.asarray(stretch.fun)[stretch.success]
        best = f"{sign * np.min(sign * values):.6g}" if values.size else "none yet"
        self.bar.set_postfix(best=best, refresh=False)
        self.bar.update(int(np.max(stretch.nfev)) - self.bar.n)


class Saver:
    """Saves often in a young run, at least every 30 s later, and within 2% of the time."""

    def __init__(self, file: Checkpoint | None, notes: dict[str, str]) -> None:
        self.file, self.notes = file, notes
        self.started = self.due = time.monotonic()

    def offer(self, stretch: Stretch) -> None:
        if time.monotonic() >= self.due:
            self.save(stretch)

    def save(self, stretch: Stretch) -> None:
        if self.file is None:
            return
        before = time.monotonic()
        self.file.write(stretch.result.state, self.notes)
        now = time.monotonic()
        self.due = now + max(min((now - self.started) / 10, 30), 50 * (now - before))
