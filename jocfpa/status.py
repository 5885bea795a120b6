"""Why a run ended, and why a standard error is missing."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. ``Result.status`` holds these as integers.

    >>> Status(1).name, Status(1).message
    ('TARGET_REACHED', 'The target is reached.')
    """

    BUDGET_USED = 0
    TARGET_REACHED = 1
    PAUSED = 2
    NO_FINITE_VALUE = 3
    INFEASIBLE = 4
    INVALID_INPUT = 5
    STOPPED = 6
    TIME_LIMIT = 7
    INTERRUPTED = 8
    CONVERGED = 9
    UNBOUNDED = 10
    LOCAL_MINIMUM = 11
    SKIPPED = 12
    ROUNDED = 13
    UNDERDETERMINED = 14
    STALLED = 15

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.BUDGET_USED: "The budget is used up.",
    Status.TARGET_REACHED: "The target is reached.",
    Status.PAUSED: "Paused. Pass `state=result.state` to go on.",
    Status.NO_FINITE_VALUE: (
        "No value was finite. Look for NaN in the data, check `fun`, narrow the box or give `x0`. "
        "If its numbers are beyond the range of float32, turn on `jax_enable_x64`. For a Poisson "
        "fit, return the expected counts first."
    ),
    Status.INFEASIBLE: "No point was feasible. Check the constraints, or raise `max_evals`.",
    Status.INVALID_INPUT: (
        "A traced argument, or this data set, is invalid. To see why, call without jit or vmap, or "
        "with this data set alone."
    ),
    Status.STOPPED: "The callback stopped the run.",
    Status.TIME_LIMIT: "`max_seconds` ran out.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C.",
    Status.CONVERGED: "More search is unlikely to gain more than `tol`.",
    Status.UNBOUNDED: (
        "The objective is unbounded: infinite, or still improving, at `x`. Narrow the box."
    ),
    Status.LOCAL_MINIMUM: "The descents have ended. Other starts may find a lower minimum.",
    Status.SKIPPED: "This data set was left out by `where`.",
    Status.ROUNDED: (
        "Rounding to float32 has spoilt the answer. Turn on `jax_enable_x64` at the start of your "
        "program, and give data, bounds and `x0` that are not float32."
    ),
    Status.UNDERDETERMINED: "This data set has fewer measurements than free parameters.",
    Status.STALLED: (
        "No descent has converged at `x`. The model may fail beside it: narrow the box to where it "
        "holds, or leave out `starts`."
    ),
}


class Missing(enum.IntEnum):
    """Why a parameter has no standard error."""

    NOTHING = 0
    UNDETERMINED = 1
    LIMITED = 2
    INTEGER = 3
    TOO_FEW = 4
    ROUNDED = 5
    NOT_TAKEN = 6
    SMALL_SCALE = 7
    NOISY = 8
