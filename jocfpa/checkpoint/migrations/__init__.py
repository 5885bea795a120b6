"""Each migration is a pure function from one format's contents to the next one's.

They import no solver, so no change to a search can break an old file. Where a format's search no
longer exists, its arrays are left out or do not fit, and the solver goes on from the best point.
"""

from jocfpa.checkpoint.migrations import version_1, version_2, version_3, version_4

MIGRATIONS = [
    version_1.to_version_2,
    version_2.to_version_3,
    version_3.to_version_4,
    version_4.to_version_5,
]
FORMAT_VERSION = len(MIGRATIONS) + 1
