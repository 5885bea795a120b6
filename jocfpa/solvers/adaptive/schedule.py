"""The adaptive method's schedule: which search runs the next episode, and where it starts.

1. The run opens with one batch of random points, and the user's.
2. A search that ends at a new best point is followed by a local search from there. So is the
   opening, and under constraints any population, which tends to end just outside them.
3. Otherwise the search goes next that has spent least, in proportion to its share. A share grows
   with what the search has lately gained, and the coordinate search has a large one if the
   objective looks separable. CMA-ES and the population search pause after a while, so that one
   long search cannot take the whole budget. They go on where they were at their next turn.
4. A hop starts near the best point. The coordinate search starts at it, and so does each CMA-ES on
   its first turn. The large one does so for as long as its population grows. Later, both do so now
   and then. The small one has a random step size, as in BIPOP (Hansen, "Benchmarking a
   BI-population CMA-ES on the BBOB-2009 function testbed", 2009). All else restarts anywhere. Under
   constraints, half of the local restarts are drawn toward 0, in case the box is far too wide.
5. The large CMA-ES has a larger population at each restart, as in IPOP (Auger and Hansen, "A
   restart CMA evolution strategy with increasing population size", 2005). It is *hastened*: until
   it is full-grown each restart comes early, as if it had gained, and it pauses only after many
   generations.
6. With many variables and a rugged objective, the small CMA-ES goes first instead, at the scale of
   its start, and the local search gets only short turns. This ends once CMA-ES stops improving.
7. With `max_batch`, a local search whose differences are all 0 shows a flat objective, such as a
   count of errors. The small CMA-ES, which needs only ranks, then goes on. Local searches pause
   for some hundred evaluations per variable, and then look again.
8. At first, a local search that starts on a plateau is given up at once, so that many starts get
   a look. Later it goes on while its gains grow, since a narrow well may lie beyond the plateau.

The numbers were tuned on BBOB's instances 1 to 5, on its functions with random rotations and
shifts, on bbob-mixint, on CEC 2006 and CEC 2022, and on ``benchmarks.cec_2011.TUNED``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.numerics.linear import finite, nonzero
from jocfpa.numerics.ranking import Score, Scored, better, feasible_value, take
from jocfpa.shapes import Count, Flag, Scalar
from jocfpa.solvers.multistart import is_clearly_better
from jocfpa.solvers.tolerance import Agreement

# The kinds of episode are BFGS or SQP, the coordinate search, a hop, CMA-ES with a small and with a
# large population, the population search, and the first batch. One of the first two follows a hop,
# and charges it to the hop's account.
LOCAL, COORDINATE, HOP, SMALL, LARGE, POPULATION, OPENING = range(7)
KINDS = np.arange(OPENING, dtype=np.int32)

# A kind is due at the time DELAY + spent / SHARE, in evaluations per variable. The second rows
# serve problems that hinge on their integers, where the population pays and descents do not.
SHARES = np.array(
    [[0.15, 0.02, 0.06, 0.15, 0.4, 0.6], [0.03, 0.02, 0.15, 0.15, 0.45, 2]], np.float32
)
DELAYS = np.array([[-600, 500, -300, 100, 0, 500], [1000, 300, 500, 100, 0, 500]], np.float32)
ADDITIVE_SHARE, ADDITIVE_DELAY = 0.5, -600  # of the coordinate search, on a separable objective
LOCAL_WITH_TOL = 2 / 3  # of its share, since restarts that are given up count against a stop
FAVOUR = 4  # a share is multiplied by 1 + FAVOUR · gain, where the gain lies between 0 and 1
FIRST_GAIN = 0.3  # of the first descent, which cannot fail to improve on random points
LEAST_TURN, TURN = 100, 0.15  # before a pause: evaluations per variable, and a share of the run's
LEAST_GENERATIONS = 400  # before a pause, since a large population gains only near its end

RETURNS = 0.3  # the share of CMA-ES's later restarts that are at the best point
STEP_AT_BEST, STEP_ELSEWHERE = 0.1, 0.2  # CMA-ES's first step size, as a share of the scale
NARROWEST = 0.03  # the small one's is multiplied by a factor from this up to 1
FIRST_BATCHES, GROWTH = 2, 4  # the large CMA-ES's first population, in batches, and its growth
PATIENT_AFTER = 50  # evaluations per variable that local searches have spent
RUGGED_TURN, RUGGED_DESCENT = 100, 0.15  # CMA-ES's least evaluations per variable; the local share
FLAT_PAUSE, FLAT_STEP = 200, 0.2  # evaluations per variable that a flat descent is charged; a step


class Episode(NamedTuple):
    kind: Count
    credit: Count  # the kind that pays: a local search that finishes another's work is its part
    began: Count  # the batches of the run before it
    record: Scored  # its best point
    to_beat: Scored  # the run's best point when it began

    @property
    def payer(self) -> Array:
        """Mark the kind that pays for the episode. The opening is free."""
        return (self.credit == KINDS) & (self.kind != OPENING)

    @property
    def improved(self) -> Flag:
        return better(self.record.score, self.to_beat.score)


class Accounts(NamedTuple):
    """What the episodes have cost and achieved."""

    spent: Array  # evaluations per variable, by kind
    gain: Array  # from 0 to 1, by kind
    paused_at: Array  # by kind, the best value of a search that has paused; otherwise NaN
    additive: Flag  # whether the objective looks separable
    batches: Count  # batches in a generation of the next large CMA-ES
    agreement: Agreement | None
    rugged: Flag | None  # with many variables: whether rule 6 holds
    flat: Flag | None  # with `max_batch`: whether rule 7 holds

    @property
    def paused(self) -> Array:
        return ~jnp.isnan(self.paused_at)

    @property
    def cma_is_paused(self) -> Flag:
        return self.paused[SMALL] | self.paused[LARGE]


def is_cma(kind: Count) -> Flag:
    return (kind == SMALL) | (kind == LARGE)


def hastens_large(accounts: Accounts, discrete: Flag, constrained: bool) -> Flag:
    """Rule 5: not with integers, constraints or `tol`, where several short searches do better."""
    return ~discrete & (accounts.agreement is None and not constrained)


def must_pause(accounts: Accounts, kind: Count, cost: Scalar, generation: Scalar) -> Flag:
    """Rule 3: whether an episode has had its turn. The costs are evaluations per variable."""
    least = jnp.maximum(LEAST_TURN, LEAST_GENERATIONS * generation)
    return (kind >= SMALL) & (cost > jnp.maximum(least, TURN * accounts.spent.sum()))


def charged(accounts: Accounts, last: Episode, cost: Scalar, pauses: Flag, best: Score) -> Accounts:
    """Rule 3: book an episode's cost and gain.

    A search that finds a new best point gains 1, and halves the gains of the others. One that has
    paused gains by the part of its lag behind the best value that it has made up. A gain fades as
    the search spends more. None of this depends on the objective's scale or offset.
    """
    own, found = last.payer, last.record.score
    spent = accounts.spent + jnp.where(own, cost, 0)
    faded = accounts.gain * jnp.sqrt(accounts.spent / nonzero(spent))
    leads = own & is_clearly_better(found, last.to_beat.score)
    faded = jnp.where(leads.any(), faded / 2, faded)
    lead = jnp.where(accounts.spent.sum() > 0, jnp.float32(1), FIRST_GAIN)

    value, before = feasible_value(found), accounts.paused_at
    made_up = finite((before - value) / (before - feasible_value(best))).astype(jnp.float32)
    made_up = jnp.where(own & pauses, jnp.clip(made_up, 0, 1) ** 2, 0)
    paused_at = jnp.where(pauses, jnp.fmin(before, value), jnp.nan)
    return accounts._replace(
        spent=spent,
        gain=jnp.maximum(faded, jnp.where(leads, lead, made_up)),
        paused_at=jnp.where(last.kind == KINDS, paused_at, before),
    )


def wants_refining(last: Episode, constrained: bool) -> Flag:
    """Rule 2."""
    promising = last.improved | (last.kind == OPENING)
    if constrained:
        promising |= last.kind >= SMALL
    return promising & (last.kind != LOCAL)


def most_due(
    accounts: Accounts, discrete: Flag, barred: np.ndarray, is_hastened: Flag, most: int
) -> Count:
    """Rules 3 and 5. The large population grows to ``most`` batches."""
    shares, delays = (jnp.where(discrete, rows[1], rows[0]) for rows in (SHARES, DELAYS))
    separable = (KINDS == COORDINATE) & accounts.additive
    shares = jnp.where(separable, ADDITIVE_SHARE, shares)
    if accounts.agreement is not None:
        shares = jnp.where(KINDS == LOCAL, LOCAL_WITH_TOL * shares, shares)
    has_to_grow = (KINDS == LARGE) & (accounts.batches < GROWTH * most) & ~accounts.paused
    has_to_grow &= is_hastened
    shares *= 1 + FAVOUR * jnp.where(has_to_grow, 1, accounts.gain)
    due = jnp.where(separable, ADDITIVE_DELAY, delays) + accounts.spent / shares
    # The two CMA-ES share one state, so one waits while the other is paused.
    waits = np.isin(KINDS, (SMALL, LARGE)) & accounts.cma_is_paused & ~accounts.paused
    return lax.argmin(jnp.where(barred | waits, jnp.inf, due), 0, jnp.int32)


def restart(accounts: Accounts, kind: Count, chances: Array, most: int) -> tuple[Flag, Scalar]:
    """Rule 4. Tell whether it is at the best point, and CMA-ES's step size.

    The large population grows to ``most`` batches.
    """
    first_turn, small = take(accounts.spent == 0, kind), kind == SMALL
    grows = (kind == LARGE) & (accounts.batches < GROWTH * most)
    at_best = (kind == COORDINATE) | grows | (is_cma(kind) & (first_turn | (chances[0] < RETURNS)))
    narrowing = jnp.where(small & ~first_turn, NARROWEST ** chances[1], 1)
    return at_best, narrowing * jnp.where(at_best, STEP_AT_BEST, STEP_ELSEWHERE)


def grown(accounts: Accounts, last: Episode) -> Count:
    """Rule 5."""
    larger = jnp.minimum(GROWTH * accounts.batches, 2**20)
    return jnp.where((last.kind == LARGE) & ~accounts.paused[LARGE], larger, accounts.batches)


def stays_rugged(accounts: Accounts, last: Episode) -> Flag:
    """Rule 6: whether it still holds."""
    assert accounts.rugged is not None
    return accounts.rugged & (last.improved | ~is_cma(last.kind))


def is_overdue(accounts: Accounts, kind: Count, spent: Scalar) -> Flag:
    """Rule 6: whether an episode that has ``spent`` so much per variable must give way."""
    assert accounts.rugged is not None
    turn = jnp.maximum(accounts.spent[SMALL], RUGGED_TURN)
    return accounts.rugged & (spent >= jnp.where(kind == LOCAL, RUGGED_DESCENT * turn, turn))


def is_patient(accounts: Accounts) -> Flag:
    """Rule 8."""
    return accounts.spent[LOCAL] > PATIENT_AFTER
