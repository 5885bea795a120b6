"""When a fit has searched enough. docs/stopping.md states the rule for users.

Descents that agree show only that a basin is wide. So the rule also asks how much a deeper basin
could hide. If the residuals at the best point look like noise, little is left to explain, and two
descents suffice. If they have a pattern, or a parameter has no effect, the search goes on.

The constants were tuned on NIST's sets and on the first half of ``benchmarks.minima``.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jocfpa.local.evaluation import Pattern
from jocfpa.shapes import Count, Flag, Mask, Scalar
from jocfpa.solvers.multistart import Agreement

# Independent descents that must end at the best cost: if the residuals are noise, and otherwise;
# or so many out of MANY, which find a basin of 5% with a chance of 97%.
CLEAN_HITS, HITS, FEW_HITS, MANY = 2, 8, 5, 68
# The least number of descents: if the residuals have a pattern, if the best point explains little
# of the data, and if the residuals show a narrow feature that the model has missed.
PATTERNED, UNEXPLAINED, NARROW_FEATURE = 24, 100, 300
PATIENCE = 400  # descents without a gain, after which the fit stops even if few agree
LEAST_SPARE = 12  # measurements beyond the parameters, without which no pattern can be ruled out
CORRELATED = 2.5  # standard deviations of the correlation of neighbours in pure noise
SPIKY = 25  # a kurtosis that shows a few residuals far above the rest
ORDERED = 0.3  # a correlation at a start, which shows that a misfit would leave a pattern
EXPLAINED = 0.6  # the best cost, over that of a typical point of the table


class Evidence(NamedTuple):
    agreement: Agreement
    found_at: Count  # the descents before the last clear gain
    correlation: Scalar  # the highest of neighbouring residuals at any point
    typical: Scalar  # the cost of a typical point of the table, or 0 without one
    effective: Mask  # the parameters that have had an effect somewhere
    untried: Mask  # those on a bound at the best point, whose other bound has had no descent


def is_enough(
    evidence: Evidence,
    descents: Count,
    pattern: Pattern,
    cost: Scalar,
    idle: Flag,
    plateau: Flag,
    squares: bool,
) -> Flag:
    """Tell whether to stop.

    Some parameter is ``idle`` if the data hardly determine it. The best point is on a ``plateau``
    if a parameter has no effect there, though it has one elsewhere.
    """
    _, hits, misses = evidence.agreement
    many = hits + misses >= MANY
    agreed = jnp.where(idle, (hits >= HITS) & many, (hits >= HITS) | many & (hits >= FEW_HITS))
    if squares:
        correlated = pattern.correlation * jnp.sqrt(pattern.nonzero) > CORRELATED
        spiky = pattern.kurtosis > SPIKY
        patterned, explained = correlated | spiky, cost < EXPLAINED * evidence.typical
        clean = ~patterned & ~idle & explained & (evidence.correlation > ORDERED)
        clean &= pattern.nonzero >= len(evidence.untried) + LEAST_SPARE
        least = jnp.where(
            ~explained & (evidence.typical > 0),
            UNEXPLAINED,
            PATTERNED * patterned.astype(jnp.int32),
        )
        agreed &= descents >= jnp.where(correlated & spiky, NARROW_FEATURE, least)
        agreed |= clean & (hits >= CLEAN_HITS)
    patient = descents - evidence.found_at >= jnp.maximum(PATIENCE, 2 * evidence.found_at)
    return (agreed & ~plateau | patient & (hits > 0) & (cost < jnp.inf)) & ~evidence.untried.any()
