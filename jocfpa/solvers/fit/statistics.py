"""When a fit has searched enough. docs/stopping.md states the rule for users.

Descents that agree show only that a basin is wide. So the rule also asks how much a deeper basin
could hide. If the residuals at the best point look like noise, little is left to explain, and two
descents suffice. If they have a pattern, or a parameter has no effect, the search goes on.

The constants were tuned on NIST's sets and on the families `TUNED` of ``benchmarks.minima``.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jocfpa.local.evaluation import Pattern
from jocfpa.numerics.linear import nonzero
from jocfpa.shapes import Count, Flag, Mask, Scalar
from jocfpa.solvers.multistart import Agreement

# Independent descents that must end at the best cost: if the residuals are noise, and otherwise;
# or so many out of MANY, which find a basin of 5% with a chance of 97%.
CLEAN_HITS, HITS, FEW_HITS, MANY = 2, 8, 5, 68
# The least number of descents: if the residuals have a pattern; if descents mostly end elsewhere,
# beside a pattern or a poorly identified parameter; and if the best point explains little.
PATTERNED, DISAGREEING, UNEXPLAINED = 24, 300, 100
PATIENCE = 400  # descents without a gain, after which the fit stops even if few agree
LEAST_SPARE = 12  # measurements beyond the parameters, without which no pattern can be ruled out
SERIAL = 7.5  # a serial score that pure noise exceeds in one fit of a hundred
# That score cannot be high for a misfit of a few points, but the plain correlation can.
CORRELATED = 3.5  # over √N
SPIKY = (1000, 8)  # over N and over √N: the excess kurtosis that shows a narrow feature
ORDERED = 0.45  # a correlation at any point, which shows that a misfit would leave a pattern
EXPLAINED = 0.6  # the best cost, over that of a typical point of the sample


class StoppingStatistics(NamedTuple):
    agreement: Agreement
    found_at: Count  # the descents before the last clear gain
    correlation: Scalar  # the highest of neighbouring residuals at any point
    typical: Scalar  # the cost of a typical point of the sample, or 0 without one
    effective: Mask  # the parameters that have had an effect somewhere
    untried: Mask  # those on a bound at the best point, whose other bound has had no descent


def descents_agree(agreement: Agreement, unidentified: Flag) -> Flag:
    hits, many = agreement.hits, agreement.hits + agreement.misses >= MANY
    usual = (hits >= HITS) | (many & (hits >= FEW_HITS))
    return jnp.where(unidentified, (hits >= HITS) & many, usual)


def is_enough(
    statistics: StoppingStatistics,
    descents: Count,
    cost: Scalar,
    pattern: Pattern | None,
    *,
    poorly_identified: Flag,
    unidentified: Flag,
    plateau: Flag,
) -> Flag:
    """``pattern`` is that of the best point's residuals, and a likelihood has none.

    The flags say whether some parameter's error there is more than a few percent of its range,
    whether it is about as large as that range, and whether one has an effect only elsewhere.
    """
    hits, misses = statistics.agreement.hits, statistics.agreement.misses
    agreed = descents_agree(statistics.agreement, unidentified)
    if pattern is not None:
        count, explained = nonzero(pattern.nonzero), cost < EXPLAINED * statistics.typical
        spiky = pattern.kurtosis > 3 + SPIKY[0] / count + SPIKY[1] / jnp.sqrt(count)
        patterned = spiky | (pattern.serial_score > SERIAL)
        patterned |= pattern.correlation > CORRELATED / jnp.sqrt(count)
        descents_disagree = (patterned | poorly_identified) & (misses > hits)
        clean = ~patterned & ~descents_disagree & ~unidentified & explained
        clean &= statistics.correlation > ORDERED
        clean &= pattern.nonzero >= len(statistics.untried) + LEAST_SPARE
        least = jnp.where(descents_disagree, DISAGREEING, jnp.where(patterned, PATTERNED, 0))
        least = jnp.maximum(least, jnp.where(~explained & (statistics.typical > 0), UNEXPLAINED, 0))
        agreed &= descents >= least.astype(jnp.int32)
        agreed |= clean & (hits >= CLEAN_HITS)
    patient = descents - statistics.found_at >= jnp.maximum(PATIENCE, 2 * statistics.found_at)
    return (agreed & ~plateau | patient & (hits > 0) & (cost < jnp.inf)) & ~statistics.untried.any()
