"""What the caller leaves unsaid, a resumed run takes from its file.

So a run goes on as it began, even if the defaults have changed since.
"""

import dataclasses
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jocfpa.checkpoint.settings import is_code
from jocfpa.inputs.bounds import Variables
from jocfpa.inputs.layout import layout_of
from jocfpa.inputs.objective import Functions
from jocfpa.solvers.method_solver import OCFPA, AdaptiveOCFPA

ONE_NUMBER = [[""], [[]]]  # as the "shape of x"


@dataclasses.dataclass(frozen=True)
class Saved:
    """The settings of a file. They are empty for a new run."""

    settings: dict[str, Any]

    @property
    def x64(self) -> bool | None:
        return self.settings.get("jax_enable_x64")

    def method(self, given: Any) -> Any:
        if given is None and any(map(is_code, self.settings.values())):
            raise ValueError("The checkpoint's run has a method of your own. Pass it as `method`.")
        kinds = {kind.__name__: kind for kind in (OCFPA, AdaptiveOCFPA)}
        if given is not None or (kind := kinds.get(self.settings.get("method", ""))) is None:
            return given
        names = {field.name for field in dataclasses.fields(kind)} & self.settings.keys()
        return kind(**{name: self.settings[name] for name in names})

    def method_and_polish(self, method: Any, polish: Any) -> tuple[Any, Any]:
        """A named method is polished only if that was asked for, now or when the run began."""
        saved = self.settings.get("polish")
        if polish is None and saved == "custom":
            raise ValueError("The checkpoint's run has an Optax optimizer. Pass it as `polish`.")
        if polish is None and saved == "default":
            return method, None
        return self.method(method), saved if polish is None else polish

    def variables(self, given: Variables) -> Variables:
        """An array ``x0`` between scalar bounds has not always given them its shape."""
        layout = layout_of(0, 0) if self.settings.get("shape of x") == ONE_NUMBER else None
        return given._replace(layout=layout, dtype=self.settings.get("dtype"))

    def functions(self, given: Functions) -> Functions:
        if given.equality_tol is None:
            given = given._replace(equality_tol=self.settings.get("equality_tol"))
        if given.f_scale is None and self.settings:  # the file's digest tells whether this is right
            given = given._replace(f_scale=1.0)
        return given


def saved_in(path: Path | None) -> Saved:
    """Look into a file, if there is one. Reading the whole of it tells what may be wrong."""
    if path is not None and path.is_file():
        with suppress(Exception), path.open("rb") as file, np.load(file) as stored:
            return Saved(dict(json.loads(str(stored["settings"]))))
    return Saved({})
