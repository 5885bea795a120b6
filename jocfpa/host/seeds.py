"""One run, or one for each seed, advanced together in stretches of evaluations."""

import json
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jocfpa.checks import evaluation_count
from jocfpa.host.job import Job
from jocfpa.host.lanes import Devices, Lanes, Stretch
from jocfpa.host.migrations import version_2
from jocfpa.host.runs import MAX_GROWTH, STRETCH_SECONDS, resumed
from jocfpa.host.settings import digest
from jocfpa.result import Status

MIN_OVERHEADS = 8  # a stretch lasts this many times as long as an empty one


class Seeds:
    unit = " evals"

    def __init__(
        self, job: Job, devices: Devices, watched: bool, state: Any, pause_at: Any
    ) -> None:
        seeds = job.seeds
        together = jax.process_count() > 1 and (seeds is not None or (watched and devices is None))
        settings = job.settings() if job.checkpoint is not None or together else {}
        self.file = file = job.file(settings)
        stored = file.read() if file is not None and file.path.exists() else None
        request, objective = job.prepare(state)
        self.lanes = lanes = Lanes(request, objective, seeds, devices)
        if file is not None and stored is not None:
            fresh = lanes.start(request._replace(state=None))
            state = resumed(file, stored, objective, request.plan, fresh, job.search["max_evals"])
            if stored.version <= 2 and objective.options.fit:
                state = version_2.with_slopes(objective, request.plan, state)
            request = job.request(state)
        if lanes.split or (together and seeds is None):
            begun = None if state is None else int(np.sum(state.clock.nfev))
            lanes.join(digest([json.dumps([settings, begun]).encode()]))
        lanes.begin(request)
        self.end = request.max_evals if pause_at is None else evaluation_count("pause_at", pause_at)
        self.total, self.sign = int(request.max_evals), float(request.plan.goal.sign)
        self.leads = lanes.leads

    def agree(self, *numbers: int) -> list[int]:
        return self.lanes.agree(*numbers)

    def stretches(self, deadline: float) -> Iterator[Stretch]:
        """Yield the runs after each stretch. Their lengths follow the measured speed."""
        done, length, overhead = 0, 1, 0.0
        while True:
            stretch, took = self.timed(done + length)
            yield stretch
            waiting = np.asarray(stretch.nfev)[stretch.status == Status.PAUSED]
            if not (waiting < self.end).any():
                return
            # The first stretch may have begun far into a resumed run, so its count says nothing.
            spent, overhead = (waiting.min() - done, overhead) if done else (1, self.timed(1)[1])
            done = int(waiting.min())
            seconds = max(STRETCH_SECONDS, MIN_OVERHEADS * overhead)
            growth = min(MAX_GROWTH, min(seconds, deadline - time.monotonic()) / max(took, 1e-6))
            (length,) = self.agree(max(1, int(spent * growth)))

    def timed(self, pause_at: int) -> tuple[Stretch, float]:
        start = time.monotonic()
        stretch = self.lanes.advance(np.asarray(min(pause_at, int(self.end)), self.end.dtype))
        return stretch, time.monotonic() - start
