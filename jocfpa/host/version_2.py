"""Migration of checkpoints in format 2."""

from typing import Any

import numpy as np

from jocfpa.driver.state import State


def arrays_now(old: dict[str, Any], fresh: State) -> dict[str, Any]:
    # Those stamps did not cover the code. One of zeros has the best point evaluated again.
    return old | {"state.stamp": np.zeros_like(fresh.stamp)}
