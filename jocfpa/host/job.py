"""The arguments of one ``ocfpa_run``, sorted by who needs them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jocfpa.host.checkpoint import Checkpoint
from jocfpa.host.settings import describe, describe_objective
from jocfpa.loop.task import prepare
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Request, make_request


class Job(NamedTuple):
    fun: Callable[..., Any]
    box_and_key: tuple[Any, Any, Any]
    search: dict[str, Any]  # for `make_request`
    calls: dict[str, Any]  # for `make_objective`
    seeds: int | None
    checkpoint: str | os.PathLike[str] | None

    def request(self, state: Any = None) -> Request:
        return make_request(*self.box_and_key, state=state, lanes=self.seeds, **self.search)

    def prepare(self, state: Any = None, **changes: Any) -> tuple[Request, Objective]:
        options = self.search | self.calls | changes
        return prepare(self.fun, *self.box_and_key, state=state, lanes=self.seeds, **options)

    def settings(self) -> dict[str, Any]:
        """List what a checkpoint, and the processes that share the run, must agree on."""
        own = describe_objective(self.fun, self.calls) | {"seeds": self.seeds}
        return describe(self.request()) | own

    def file(self, settings: dict[str, Any]) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        return Checkpoint(
            Path(self.checkpoint), {"driver": "ocfpa_run"} | settings, self.calls["args"]
        )
