"""What ``ocfpa_run`` does between stretches: show progress, and save now and then."""

import time
import warnings
from typing import Self

import numpy as np

from jocfpa.driver.state import State
from jocfpa.host.checkpoint import Checkpoint
from jocfpa.result import Result


class ProgressBar:
    """Shows the evaluations of each seed, and the best feasible value among them."""

    def __init__(self, max_evals: int, shown: bool) -> None:
        self.bar = None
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

    def show(self, result: Result) -> None:
        if self.bar is None:
            return
        sign = np.max(result.state.sign)
        values = np.asarray(result.fun)[result.success]
        best = f"{sign * np.min(sign * values):.6g}" if values.size else "none yet"
        self.bar.set_postfix(best=best, refresh=False)
        self.bar.update(int(np.max(result.nfev)) - self.bar.n)


class Saver:
    """Saves often in a young run, at least every 30 s later, and within 2% of the time."""

    def __init__(self, file: Checkpoint | None, notes: dict[str, str]) -> None:
        self.file, self.notes = file, notes
        self.started = self.due = time.monotonic()

    def offer(self, state: State) -> None:
        if time.monotonic() >= self.due:
            self.save(state)

    def save(self, state: State) -> None:
        if self.file is None:
            return
        before = time.monotonic()
        self.file.write(state, self.notes)
        now = time.monotonic()
        self.due = now + max(min((now - self.started) / 10, 30), 50 * (now - before))
