"""A global optimizer for JAX. Public are the names below, and the module ``jocfpa.plot``."""

import importlib
from types import ModuleType

from jocfpa import problems
from jocfpa.compare import compare
from jocfpa.drivers.ask_tell import AskTell
from jocfpa.drivers.scipy_adapter import scipy_method
from jocfpa.fit import ocfpa_fit
from jocfpa.inputs.black_box import black_box
from jocfpa.pareto import ocfpa_pareto
from jocfpa.result import Fit, Result
from jocfpa.run import ocfpa_run
from jocfpa.solve import ocfpa_solve
from jocfpa.solvers.method_solver import OCFPA, AdaptiveOCFPA
from jocfpa.solvers.ocfpa.levy import levy
from jocfpa.stats.band import band
from jocfpa.status import Status
from jocfpa.version import __version__

__all__ = [
    "OCFPA",
    "AdaptiveOCFPA",
    "AskTell",
    "Fit",
    "Result",
    "Status",
    "__version__",
    "band",
    "black_box",
    "compare",
    "levy",
    "ocfpa_fit",
    "ocfpa_pareto",
    "ocfpa_run",
    "ocfpa_solve",
    "problems",
    "scipy_method",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # imported on first use, since matplotlib is optional
        return importlib.import_module("jocfpa.plot")
    raise AttributeError(f"module 'jocfpa' has no attribute {name!r}")
