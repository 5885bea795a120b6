"""The search methods. Internal, but for the settings classes that the package exports."""

from jocfpa.solvers.adaptive.settings import AdaptiveOCFPA
from jocfpa.solvers.method import Method
from jocfpa.solvers.ocfpa.method import OCFPA

NAMED: dict[str, Method] = {
    "ocfpa": OCFPA(),
    "fpa": OCFPA(orthogonal=False, catfish=False),
    "ofpa": OCFPA(catfish=False),
    "cfpa": OCFPA(orthogonal=False),
    "adaptive": AdaptiveOCFPA(),
}


def resolve(method: str | Method) -> Method:
    found = NAMED.get(method) if isinstance(method, str) else method
    if not isinstance(found, Method):
        kind = ValueError if isinstance(method, str) else TypeError
        raise kind(
            f"`method` must be one of {', '.join(map(repr, NAMED))}, OCFPA(...) or "
            f"AdaptiveOCFPA(...), not {method!r}."
        )
    return found
