"""Profile intervals (Bates and Watts, "Nonlinear Regression Analysis and Its Applications", 1988).

A parameter's profile is the best fit with that parameter held at θ. Its *rise* τ(θ) is
√(S(θ) − S) / s for a sum of squares S, and √(2 (ℓ(θ) − ℓ)) for ℓ = −log L. An end of the interval
is where τ equals Student's t, or the normal quantile if the noise is known: the F and χ² tests.

For a linear model τ is |θ − x| / stderr, so the secant method finds an end in a few *stages*, each
of which is one descent. It keeps a bracket, and bisects where the secant would leave it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.local.least_squares import Walk
from jocfpa.loop.state import State
from jocfpa.numerics.control import repeat, when
from jocfpa.numerics.gram_schmidt import triangle
from jocfpa.numerics.linear import dot, finite, norm
from jocfpa.numerics.ranking import choose
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan
from jocfpa.result import Intervals, Missing, Spread
from jocfpa.shapes import Count, Flag, Mask, Scalar, Vector
from jocfpa.solvers.fit.solver import Fitting
from jocfpa.stats.student import two_sided
from jocfpa.unstable import vary, varying_axes

ACCURACY = 1e-3  # of τ and of the bracket, relative; the last secant step then improves on it
GROWTH = 4  # the most by which a stage goes further out than the one before
STAGES = 80  # enough to cross twenty decades, and then to close a bracket twice
DRAWN = 12  # stages that are kept for `plot.profiles`
LOWER = 0.1  # a fall of this much in τ is a lower minimum; less would move no end by 1%


class Stage(NamedTuple):
    distance: Scalar  # from the answer, in the box's units
    rise: Scalar  # τ; infinite where the model fails or no point is feasible
    point: Vector


class Pursuit(NamedTuple):
    """The search for one end."""

    walk: Walk
    steps: Count  # of this descent
    distance: Scalar
    found: tuple[Scalar, Vector]  # this descent's lowest feasible level, and where
    blocked: Flag  # whether the constraints, and not a failing model, made τ infinite
    inner: Stage  # the furthest stage below the threshold
    outer: Stage  # the nearest above it, at an infinite distance until there is one
    last: Stage
    retried: Flag  # whether a jump in τ has been tried again from close by
    stages: Count
    nfev: Count
    lowest: tuple[Scalar, Vector]
    trace: Array  # (DRAWN, 2): the offsets from x and the rises
    end: Scalar  # the distance that was sought
    done: Flag


def intervals_of(
    objective: Objective, plan: Plan, state: State, spread: Spread, wanted: Flag
) -> Intervals:
    """Find both ends for every parameter, or give NaN at no cost if they are not ``wanted``."""
    profiler = Profiler(Fitting(plan, objective, len(state.x0)), state, spread)
    space, point, missing = plan.space, state.best.point, spread.missing
    dim, x = len(point), space.decode(point[None])[0]
    is_exact = (spread.noise == 0) | (profiler.box.width[0] == 0)
    sought = spread.has(Missing.NOTHING, Missing.UNDETERMINED, Missing.LIMITED)
    sought &= wanted & ~is_exact & (spread.freedom > 0) & (spread.noise < jnp.inf)

    def one(turn: Array) -> tuple[Array, ...]:
        held, side = lax.iota(jnp.int32, dim) == turn % dim, jnp.where(turn < dim, -1, 1)
        end = profiler.pursue(held, side.astype(point.dtype), sought[turn % dim])
        return end.end, end.nfev, *end.lowest, end.trace

    distances, nfev, levels, places, trace = lax.map(one, lax.iota(jnp.int32, 2 * dim))
    moves = distances.reshape(2, dim) * np.array([[-1], [1]], point.dtype)
    moves = jnp.where(sought[None], moves, jnp.nan)
    unknown_noise = ~(spread.freedom > 0) & (missing != Missing.NOT_TAKEN) & profiler.free
    moves = jnp.where(
        (wanted & unknown_noise)[None], np.array([[-np.inf], [np.inf]], x.dtype), moves
    )
    moves = jnp.where((wanted & is_exact & (missing == Missing.NOTHING))[None], 0, moves)
    ends = jnp.where(jnp.isfinite(moves), space.decode(point[None] + finite(moves)), moves)

    level, place = levels.min(), places[levels.argmin()]
    missed = profiler.rise(profiler.level, level) > LOWER
    missed &= level < profiler.level - profiler.engine.margin(state)
    lower, upper = map(space.layout.unflatten, jnp.where(missed, jnp.nan, ends))
    return Intervals(
        lower=lower,
        upper=upper,
        nfev=nfev.sum(dtype=nfev.dtype),
        level=jnp.asarray(objective.options.intervals, level.dtype),
        lowest=jnp.where(missed, level**2 if objective.is_squared else level, jnp.nan),
        lowest_at=space.layout.unflatten(jnp.where(missed, space.decode(place[None])[0], x)),
        trace=trace.reshape(2, dim, DRAWN, 2),
    )


class Profiler:
    def __init__(self, engine: Fitting, state: State, spread: Spread) -> None:
        self.engine, self.state, self.walker = engine, state, engine.walker
        self.space, self.box = engine.search.plan.space, engine.setup.box
        self.point, self.level = state.best.point, state.best.score.value
        self.noise, self.free = spread.noise, engine.setup.continuous()
        assert engine.objective.options.intervals is not None
        self.threshold = two_sided(engine.objective.options.intervals, spread.freedom)
        self.x, fit = self.space.decode(self.point[None])[0], state.fit
        self.root = finite(spread.root.astype(self.x.dtype) / self.space.stretch(self.x)[None])
        if engine.squares:
            lengths = norm(fit.at_best.factor[:-1])
        else:
            lengths = jnp.sqrt(jnp.abs(jnp.diagonal(fit.information.hessian)))
        # Where there is no standard error, that with all the others held is a start.
        alone = (self.noise / lengths).astype(self.x.dtype) * self.box.width[0]
        alone = jnp.where(alone < self.box.width[0], alone, self.box.own_scale(self.point) / 10)
        self.errors = jnp.where(spread.missing == Missing.NOTHING, norm(self.root.T), alone)

    def rise(self, level: Scalar, base: Scalar) -> Scalar:
        gap = jnp.sqrt(jnp.maximum(level - base, 0))
        return gap * (jnp.sqrt(level + base) / self.noise if self.engine.squares else 2**0.5)

    def pursue(self, held: Mask, side: Scalar, wanted: Flag) -> Pursuit:
        """Find the end on one ``side`` (−1 or 1) of the ``held`` parameter."""
        point, zero, no = self.point, jnp.int32(0), jnp.zeros((), bool)
        pick, worst = held.astype(point.dtype), jnp.full_like(self.level, jnp.inf)
        wall = dot(pick, jnp.abs(jnp.where(side > 0, self.box.upper, self.box.lower)[0] - point))
        error = dot(pick, finite(self.errors))
        first = jnp.minimum(self.threshold.astype(point.dtype) * error, wall)
        follow = finite(dot(dot(self.root, pick) / error, self.root) / error)  # by the covariance
        scale = self.box.width[0] if self.walker.marquardt else 10 * finite(self.errors)
        scale = jnp.where(self.free & ~held, scale, 0)

        def begin(distance: Scalar, guess: Vector, hint: Array | None) -> Walk:
            start = jnp.where(held, point + side * distance, jnp.where(self.free, guess, point))
            return self.walker.start(self.box.clip(start[None])[0], scale, hint)

        def next_stage(old: Pursuit) -> Pursuit:
            new, guess = self.judged(old, wall)
            offset = dot(pick, self.space.decode(new.last.point[None])[0] - self.x)
            drawn = jnp.stack([offset.astype(jnp.float32), new.last.rise.astype(jnp.float32)])
            return new._replace(
                walk=begin(new.distance, guess, old.walk.hint),
                steps=zero,
                found=(worst, point),
                stages=old.stages + 1,
                trace=old.trace.at[jnp.minimum(old.stages, DRAWN - 1)].set(drawn),
            )

        def step(old: Pursuit) -> Pursuit:
            new = self.descend(old)
            return when(self.has_settled(new), next_stage, new)

        centre = Stage(0 * first, jnp.zeros_like(worst), point)
        start = Pursuit(
            walk=begin(first, point + side * first * follow, self.state.fit.at_best.factor),
            steps=zero,
            distance=first,
            found=(worst, point),
            blocked=no,
            inner=centre,
            outer=Stage(first + jnp.inf, worst, point),
            last=centre,
            retried=no,
            stages=zero,
            nfev=jnp.zeros_like(self.state.clock.nfev),
            lowest=(self.level, point),
            trace=jnp.full((DRAWN, 2), jnp.nan, jnp.float32),
            end=first + jnp.inf,
            done=~wanted | (wall == 0),
        )
        start = vary(start, varying_axes(self.state, self.engine.objective))
        return repeat(lambda pursuit: ~pursuit.done, step, start)

    def descend(self, old: Pursuit) -> Pursuit:
        trial, room = old.walk.descent.trial, jnp.full_like(old.nfev, 2**30)
        reading, _, cost = self.engine.reader.read(trial, old.walk.hint, room)
        level, blocked = reading.level, old.blocked
        if reading.limits is not None:
            feasible = (self.walker.sides(reading)[0] <= 0).all()
            level, blocked = jnp.where(feasible, level, jnp.inf), blocked | ~feasible
        return old._replace(
            walk=self.walker.step(old.walk, reading),
            steps=old.steps + 1,
            found=choose(level < old.found[0], (level, trial), old.found),
            lowest=choose(level < old.lowest[0], (level, trial), old.lowest),
            blocked=blocked,
            nfev=old.nfev + cost,
        )

    def has_settled(self, pursuit: Pursuit) -> Flag:
        """Tell whether the descent is stuck, or has too little left to gain to matter."""
        walk, left = pursuit.walk, pursuit.walk.pace
        if self.walker.marquardt:  # what Gauss–Newton's whole step would gain
            left = walk.level * (1 - jnp.abs(triangle(walk.descent.factor)[-1, -1]))
        slight = self.rise(walk.level, walk.level - left) ** 2 < ACCURACY / 4 * self.threshold**2
        slight &= (pursuit.found[0] < jnp.inf) & (self.walker.marquardt | (pursuit.steps > 2))
        return walk.stuck | slight | (pursuit.steps > self.engine.long)

    def judged(self, old: Pursuit, wall: Scalar) -> tuple[Pursuit, Vector]:
        """Take a finished stage. Choose the next distance, and guess the other parameters there."""
        goal, (level, place) = self.threshold, old.found
        rise = jnp.where(level < jnp.inf, self.rise(level, self.level), jnp.inf)
        new = Stage(old.distance, rise, place)
        inner, outer = choose(rise < goal, (new, old.outer), (old.inner, new))
        share = ((goal - rise) / (rise - old.last.rise)).astype(wall.dtype)
        secant = new.distance + share * (new.distance - old.last.distance)
        inside = (secant > inner.distance) & (secant < outer.distance)

        # A jump in τ may be a descent's failure, after too long a stride.
        closed = outer.distance - inner.distance < ACCURACY / 10 * outer.distance
        retries = closed & ~old.retried
        crawls = old.stages % 3 == 2  # every third stage bisects, in case the secant crawls
        between = jnp.where(inside & ~crawls, secant, (inner.distance + outer.distance) / 2)
        beyond = jnp.fmin(jnp.where(inside, secant, jnp.inf), GROWTH * inner.distance)
        distance = jnp.where(outer.distance < jnp.inf, between, jnp.minimum(beyond, wall))
        distance = jnp.where(retries, outer.distance, distance)

        anchor = choose(rise < goal, old.inner, new)
        along = finite((distance - inner.distance) / (anchor.distance - inner.distance))
        guess = inner.point + jnp.where(anchor.rise < jnp.inf, along, 0) * (
            anchor.point - inner.point
        )

        hit, jumps = jnp.abs(rise - goal) < ACCURACY * goal, closed & old.retried
        endless = ((rise < goal) & (new.distance >= wall)) | self.space.escapes(inner.point)
        endless |= (hit & self.space.escapes(place)) | (
            jumps & old.blocked & (outer.rise == jnp.inf)
        )
        end = jnp.where(jumps & (outer.rise < jnp.inf), inner.distance, jnp.nan)
        end = jnp.where(hit, jnp.where(inside & (jnp.abs(share) < 1), secant, new.distance), end)
        pursuit = old._replace(
            distance=distance,
            inner=inner,
            outer=outer._replace(distance=jnp.where(retries, jnp.inf, outer.distance)),
            last=new,
            retried=old.retried | retries,
            end=jnp.where(endless, jnp.inf, end),
            done=hit | jumps | endless | (old.stages >= STAGES),
        )
        return pursuit, guess
