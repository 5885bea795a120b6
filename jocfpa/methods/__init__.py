"""The search methods. Internal, but for the settings classes that the package exports."""

from collections.abc import Callable
from typing import Any

from jocfpa.checks import Checks
from jocfpa.methods import adaptive, ocfpa
from jocfpa.methods.adaptive import AdaptiveOCFPA
from jocfpa.methods.base import Algorithm
from jocfpa.methods.ocfpa import OCFPA
from jocfpa.operators.box import Box

Method = OCFPA | AdaptiveOCFPA

ALGORITHMS: dict[type, Callable[[Any, Box], Algorithm]] = {
    OCFPA: ocfpa.PaperAlgorithm,
    AdaptiveOCFPA: adaptive.AdaptiveAlgorithm,
}

NAMED: dict[str, Method] = {
    "ocfpa": OCFPA(),
    "fpa": OCFPA(orthogonal=False, catfish=False),
    "ofpa": OCFPA(catfish=False),
    "cfpa": OCFPA(orthogonal=False),
    "adaptive": AdaptiveOCFPA(),
}

MAX_BATCH_ENTRIES = 2**27  # 1 GiB in float64, of which a step holds a few


def resolve(method: str | Method, dim: int, checks: Checks) -> Method:
    """Look a method up, and check that its settings suit ``dim`` variables."""
    if isinstance(method, str) and method in NAMED:
        method = NAMED[method]
    if not isinstance(method, Method):
        kind = ValueError if isinstance(method, str) else TypeError
        raise kind(
            f"`method` must be one of {', '.join(map(repr, NAMED))}, OCFPA(...) or "
            f"AdaptiveOCFPA(...), not {method!r}."
        )
    cure = "Lower `pop_size`."
    if isinstance(method, OCFPA):
        ocfpa.check_settings(method, checks)
        rows = ocfpa.largest_batch(method, dim)
    else:
        rows = adaptive.largest_batch(method, dim)
    if rows * dim > MAX_BATCH_ENTRIES:
        if rows > method.pop_size:
            cure = "Group the variables, as with `method=OCFPA(max_factors=40)`."
        raise ValueError(f"A batch of {rows:,} points in {dim:,} variables is too large. {cure}")
    return method


def bind(method: Method, box: Box) -> Algorithm:
    """Set a method up for a box."""
    return ALGORITHMS[type(method)](method, box)
