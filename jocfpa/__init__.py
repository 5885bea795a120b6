"""A global optimizer for JAX. Public are the names here, ``problems`` and ``plot``."""

from jocfpa.methods import OCFPA
from jocfpa.result import Result, Status
from jocfpa.solve import ocfpa_solve

__all__ = ["OCFPA", "Result", "Status", "ocfpa_solve"]
