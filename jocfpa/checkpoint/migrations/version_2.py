"""From format 2 to format 3."""

import numpy as np

from jocfpa.checkpoint.contents import Caller, Contents


def to_version_3(old: Contents, caller: Caller) -> Contents:
    arrays = {name: a for name, a in old.arrays.items() if name != "state.polish.independent"}
    # Those digests did not cover the code. One of zeros has the best point evaluated again.
    arrays["state.stamp"] = np.zeros_like(arrays["state.seed"])
    if old.settings.get("fit"):  # it was a polish, and ranked by the sum of squares, not its root
        squares = (".score.value", ".history")
        arrays |= {name: np.sqrt(a) for name, a in arrays.items() if name.endswith(squares)}
        arrays = {n.replace("polish.agreement", "fit.agreement"): a for n, a in arrays.items()}
    return old._replace(arrays=arrays)
