"""Where a fit begins its next descent. The shares were tuned on NIST's sets.

The user's points come first, and then the sample's candidates. A best point on a bound prompts a
start on the opposite bound, since an angle may lie just across the seam. The later starts are
random points or hops, and every other one is the best of a screened batch of those.
"""

import enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.state import State
from jocfpa.numerics.control import computed_once, cond_value, fori_loop
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import choose, take
from jocfpa.shapes import Count, Flag, Mask, Points, Scalar, Vector
from jocfpa.solvers.fit.screening import Screening
from jocfpa.solvers.multistart import hop
from jocfpa.unstable import on_cpu, vary, varying_axes

Stream = enum.IntEnum("Stream", "CHOICES POINT", start=310)

HOPS, SCREENED_HOPS = 0.3, 0.5  # the share of starts that hop, once descents have disagreed
RETURNS = 0.1  # the share that go on from the best point, while no descent has settled there
JUMPS = 0.7  # the share that jump, where a region in which the model fails has halted a descent
SHRINKAGE = 0.1  # half of the random points are drawn toward 0, by a factor from this up to 1
OWN_SHRINKAGE, SHRUNK = 1e-4, 0.25  # in a screened batch, this share of the variables each are
SCREENED = 32  # points in a batch


class Start(NamedTuple):
    point: Vector
    scale: Vector  # the unit of each variable's steps, and 0 where it may not move
    independent: Flag  # whether it owes nothing to the points found so far
    returns: Flag  # whether it is the best point
    nfev: Count  # spent on choosing it


class StartOptions(NamedTuple):
    """What the descents so far suggest for the next."""

    candidate: Vector  # the sample's next, or NaN
    opposite: Mask  # the variable to move to its other bound, if any
    jacobian_is_stale: Flag  # the best point's Jacobian is still to be taken
    unsettled: Flag  # no descent has come to rest there
    descents_disagree: Flag  # descents have ended at different costs
    unidentified: Mask  # the variables without effect at the best point, though perhaps elsewhere
    jump: tuple[Vector, Vector, Flag] | None  # from where, to which bound, and whether it may pay
    evals_left: Count  # the evaluations that screening may take


class Starts:
    def __init__(self, problem: FlatProblem, screening: Screening | None, previews: int) -> None:
        """With ``previews``, several points of the user's are first evaluated in turn.

        The best of them is then refined before each gets its descent, in case the budget is short.
        """
        self.problem, self.box = problem, problem.box
        self.screening, self.previews = screening, previews

    def first(self, state: State, point: Vector) -> Start:
        yes, nfev = jnp.ones((), bool), jnp.zeros_like(state.clock.nfev)
        return Start(point, self.scale(point, yes & bool(self.problem.given)), yes, ~yes, nfev)

    def scale(self, point: Vector, own: Flag) -> Vector:
        scale = jnp.where(own, self.box.own_scale(point), self.box.width)
        return jnp.where(self.problem.continuous(), scale, 0)

    def next(self, state: State, count: Count, options: StartOptions) -> Start:
        """Choose the start of the descent that has ``count`` others before it."""
        problem, box, best = self.problem, self.box, state.best.point
        draws = Draws(state.seed, count)
        source, scaling, jump_draw, reach = self.uniform(draws, Stream.CHOICES, (4,))
        turn = count - self.previews
        users = turn < problem.given
        settles = options.unsettled & (source > 1 - RETURNS)
        returns = (options.jacobian_is_stale | settles) & (turn >= 0)
        returns |= (turn == -1) & (self.previews > 0)
        listed = ~jnp.isnan(options.candidate[0]) & ~users
        crosses = options.opposite.any() & ~users
        returns &= ~crosses & (options.jacobian_is_stale | ~listed | users)
        screens = (count % 2 == 0) & ~(users | returns | listed | crosses)
        screens &= self.screening is not None and options.evals_left >= SCREENED

        share = jnp.where(screens, SCREENED_HOPS, HOPS).astype(source.dtype)
        hops = (source < share) & options.descents_disagree
        point = self.drawn(state, count * SCREENED, hops, options.unidentified, False)
        if self.screening is not None:
            screened = partial(self.screened, state, count, hops, options.unidentified)
            point = cond_value(screens, screened, point)
        if options.jump is not None:
            halt, bound, may_pay = options.jump
            jumps = may_pay & (jump_draw < JUMPS) & ~screens
            jump = bound + jnp.maximum(2 * reach - 1, 0) * (halt - bound)  # half go all the way
            point, hops = jnp.where(jumps, jump, point), hops | jumps
        point, hops = jnp.where(listed, options.candidate, point), hops & ~listed
        opposite = jnp.where(options.opposite, box.lower + box.upper - best, best)
        point, hops = jnp.where(crosses, opposite, point), hops | crosses
        if problem.given:
            index = jnp.where(turn < 0, count, turn).clip(0, problem.given - 1)
            point = jnp.where(users, problem.space.encode(take(state.x0, index)), point)
        point = box.clip(jnp.where(returns, best, point))
        own_scale = users | (scaling < 0.5) & ~(listed | crosses)
        nfev = jnp.where(screens, SCREENED, 0).astype(state.clock.nfev.dtype)
        return Start(point, self.scale(point, own_scale), ~(hops & ~users | returns), returns, nfev)

    def uniform(self, draws: Draws, stream: int, shape: tuple[int, ...]) -> Array:
        return computed_once(lambda: draws.uniform(stream, shape).astype(self.box.lower.dtype))

    def drawn(
        self, state: State, serial: Count, hops: Flag, unidentified: Mask, varied: bool
    ) -> Vector:
        """Return a random point, or a hop toward it. Integers move too, or none would be tried."""
        box, best, logs = self.box, state.best.point, self.problem.space.log_scale
        draws = self.uniform(Draws(state.seed, serial), Stream.POINT, (3, box.dim + 1))
        (shares, chances, shrinking), (share, reach, common) = draws[:, :-1], draws[:, -1]
        factor = jnp.where(common < 0.5, SHRINKAGE ** (2 * common), 1)
        if varied:
            factor = jnp.where(shrinking < SHRUNK, OWN_SHRINKAGE ** (shrinking / SHRUNK), 1)
        point = box.at(shares)
        point = jnp.where(False if logs is None else logs, point, box.toward_zero(point, factor))
        movable = box.width > 0
        if varied and self.screening is not None:
            movable &= ~self.screening.proven | self.screening.proven.all()
        chances = jnp.where(unidentified & (common < 0.8), 0, jnp.where(movable, chances, 2))
        return jnp.where(hops, hop(best, point, chances, share, reach), point)

    def screened(self, state: State, count: Count, hops: Flag, unidentified: Mask) -> Vector:
        screening = self.screening
        assert screening is not None

        def drawn(index: Array) -> Vector:
            return self.drawn(state, count * SCREENED + index, hops, unidentified, True)

        if not on_cpu():
            points: Points
            points, costs = screening.scored(jax.vmap(drawn)(jnp.arange(SCREENED, dtype=jnp.int32)))
            return points[costs.argmin()]

        def better(index: Array, best: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
            new = screening.solved(drawn(index))
            return choose((new[1] < best[1]) | (index == 0), new, best)

        # One at a time, so that the loop stays one kernel.
        first = vary((state.best.point, state.best.score.value), varying_axes(state, self.problem))
        return fori_loop(SCREENED, better, first)[0]
