"""What a checkpoint holds, in any format, and what it is compared with."""

from typing import Any, NamedTuple


class Contents(NamedTuple):
    settings: dict[str, Any]
    notes: dict[str, Any]
    arrays: dict[str, Any]


class Caller(NamedTuple):
    """The call that opens a file. Older formats left some of this out, or digested it otherwise."""

    settings: dict[str, Any]
    args: Any = ()
    datasets: Any = None
    constraint_count: int = 0
