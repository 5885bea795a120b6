"""Profile intervals (Bates and Watts, "Nonlinear Regression Analysis and Its Applications", 1988).

A parameter's profile is the best fit with that parameter held at θ. Its t statistic τ(θ) is
√(S(θ) − S) / s for a sum of squares S, and √(2 (ℓ(θ) − ℓ)) for ℓ = −log L. An end of the interval
is where τ equals Student's t, or the normal quantile if the noise is known: the F and χ² tests.

For a linear model τ is |θ − x| / stderr, so the secant method finds an end in a few *stages*, each
of which is one descent. It keeps a bracket, and bisects where the secant would leave it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.local.base import Stop, usual_steps
from jocfpa.local.evaluation import Evaluation
from jocfpa.local.least_squares import Descent, FitDescent
from jocfpa.loop.scoring import score_of
from jocfpa.numerics.control import cond_update, while_loop
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, norm
from jocfpa.numerics.ranking import choose
from jocfpa.result import Intervals, Uncertainty
from jocfpa.shapes import Count, Flag, Mask, Scalar, Vector
from jocfpa.stats.student import two_sided
from jocfpa.status import Missing
from jocfpa.unstable import vary, varying_axes

ACCURACY = 1e-3  # of τ and of the bracket, relative; the last secant step then improves on it
GROWTH = 4  # the most by which a stage goes further out than the one before
STAGES = 80  # enough to cross twenty decades, and then to close a bracket twice
DRAWN = 12  # stages that are kept for `plot.profiles`
LOWER = 0.1  # a fall of this much in τ is a lower minimum; less would move no end by 1%


class Stage(NamedTuple):
    distance: Scalar  # from the answer, in the box's units
    t_statistic: Scalar  # τ; infinite where the model fails or no point is feasible
    point: Vector


class EndSearch(NamedTuple):
    """The search for one end."""

    descent: Descent
    steps: Count  # of this descent
    distance: Scalar
    found: tuple[Scalar, Vector]  # this descent's lowest feasible cost, and where
    blocked: Flag  # whether the constraints, and not a failing model, made τ infinite
    inner: Stage  # the furthest stage below the threshold
    outer: Stage  # the nearest above it, at an infinite distance until there is one
    last: Stage
    retried: Flag  # whether a jump in τ has been tried again from close by
    stages: Count
    nfev: Count
    lowest: tuple[Scalar, Vector]
    trace: Array  # (DRAWN, 2): the offsets from x and the t statistics
    end: Scalar  # the distance that was sought
    done: Flag


def intervals_of(profiler: "Profiler", level: float, margin: Scalar, wanted: Flag) -> Intervals:
    """Find both ends for every parameter, or give NaN at no cost if they are not ``wanted``.

    Two costs within ``margin`` count as equal.
    """
    space, point, spread = profiler.space, profiler.point, profiler.spread
    dim, x, missing = len(point), profiler.x, spread.missing
    is_exact = (spread.noise == 0) | (profiler.box.width == 0)
    sought = profiler.free & wanted & ~is_exact & (spread.freedom > 0) & (spread.noise < jnp.inf)

    def one(turn: Array) -> tuple[Array, ...]:
        held, side = lax.iota(jnp.int32, dim) == turn % dim, jnp.where(turn < dim, -1, 1)
        end = profiler.find_end(held, side.astype(point.dtype), sought[turn % dim])
        return end.end, end.nfev, *end.lowest, end.trace

    distances, nfev, costs, places, trace = lax.map(one, lax.iota(jnp.int32, 2 * dim))
    moves = distances.reshape(2, dim) * np.array([[-1], [1]], point.dtype)
    moves = jnp.where(sought[None], moves, jnp.nan)
    unknown_noise = ~(spread.freedom > 0) & (missing != Missing.NOT_TAKEN) & profiler.free
    endless = np.array([[-np.inf], [np.inf]], x.dtype)
    moves = jnp.where((wanted & unknown_noise)[None], endless, moves)
    moves = jnp.where((wanted & is_exact & (missing == Missing.NOTHING))[None], 0, moves)
    ends = jnp.where(jnp.isfinite(moves), space.decode(point[None] + finite(moves)), moves)

    cost, place = costs.min(), places[costs.argmin()]
    missed = profiler.t_statistic(profiler.cost, cost) > LOWER
    missed &= cost < profiler.cost - margin
    lower, upper = map(space.layout.unflatten, jnp.where(missed, jnp.nan, ends))
    return Intervals(
        lower=lower,
        upper=upper,
        nfev=nfev.sum(dtype=nfev.dtype),
        level=jnp.asarray(level, cost.dtype),
        lowest=jnp.where(missed, profiler.evaluator.loss.value_of(cost), jnp.nan),
        lowest_at=space.layout.unflatten(jnp.where(missed, space.decode(place), x)),
        trace=trace.reshape(2, dim, DRAWN, 2),
    )


class Profiler:
    def __init__(
        self, local: FitDescent, best: Evaluation, spread: Uncertainty, level: float
    ) -> None:
        self.local, self.evaluator, self.best, self.spread = local, local.evaluator, best, spread
        problem = local.problem
        self.space, self.box, self.free = problem.space, problem.box, problem.continuous()
        self.point, self.cost, self.noise = best.point, best.cost, spread.noise
        self.threshold, self.x = two_sided(level, spread.freedom), self.space.decode(best.point)
        self.root = finite(spread.root.astype(self.x.dtype) / self.space.derivative(self.x)[None])
        # Where there is no standard error, the move that would matter with the others held is a
        # start. For a likelihood the gradient tells it, so a profile needs no Hessian.
        derivatives = best.derivatives
        lengths = norm(derivatives[:-1]) if self.evaluator.squares else jnp.abs(derivatives)
        alone = (self.noise / lengths).astype(self.x.dtype) * self.box.width
        alone = jnp.where(alone < self.box.width, alone, self.box.own_scale(self.point) / 10)
        self.errors = jnp.where(spread.missing == Missing.NOTHING, norm(self.root.T), alone)

    def t_statistic(self, cost: Scalar, base: Scalar) -> Scalar:
        gap = jnp.sqrt(jnp.maximum(cost - base, 0))
        return gap * (jnp.sqrt(cost + base) / self.noise if self.evaluator.squares else 2**0.5)

    def find_end(self, held: Mask, side: Scalar, wanted: Flag) -> EndSearch:
        """Find the end on one ``side`` (−1 or 1) of the ``held`` parameter."""
        point, zero, no = self.point, jnp.int32(0), jnp.zeros((), bool)
        pick, worst = held.astype(point.dtype), jnp.full_like(self.cost, jnp.inf)
        bound = dot(pick, jnp.abs(jnp.where(side > 0, self.box.upper, self.box.lower) - point))
        error = dot(pick, finite(self.errors))
        first = jnp.minimum(self.threshold.astype(point.dtype) * error, bound)
        follow = finite(dot(dot(self.root, pick) / error, self.root) / error)  # by the covariance
        scale = self.box.width if self.local.is_marquardt else 10 * finite(self.errors)
        scale = jnp.where(self.free & ~held, scale, 0)

        def begin(distance: Scalar, guess: Vector, nearby_factor: Array | None) -> Descent:
            start = jnp.where(held, point + side * distance, jnp.where(self.free, guess, point))
            return self.local.start(self.box.clip(start), scale, nearby_factor)

        def next_stage(old: EndSearch) -> EndSearch:
            new, guess = self.judged(old, bound)
            offset = dot(pick, self.space.decode(new.last.point) - self.x)
            drawn = jnp.array([offset, new.last.t_statistic], jnp.float32)
            return new._replace(
                descent=begin(new.distance, guess, old.descent.nearby_factor),
                steps=zero,
                found=(worst, point),
                stages=old.stages + 1,
                trace=old.trace.at[jnp.minimum(old.stages, DRAWN - 1)].set(drawn),
            )

        def step(old: EndSearch) -> EndSearch:
            new = self.descend(old)
            return cond_update(self.has_settled(new), next_stage, new)

        centre = Stage(0 * first, jnp.zeros_like(worst), point)
        start = EndSearch(
            descent=begin(first, point + side * first * follow, self.best.derivatives),
            steps=zero,
            distance=first,
            found=(worst, point),
            blocked=no,
            inner=centre,
            outer=Stage(first + jnp.inf, worst, point),
            last=centre,
            retried=no,
            stages=zero,
            nfev=jnp.zeros((), int),
            lowest=(self.cost, point),
            trace=jnp.full((DRAWN, 2), jnp.nan, jnp.float32),
            end=first + jnp.inf,
            done=~wanted | (bound == 0),
        )
        start = vary(start, varying_axes(self.best, self.spread, self.evaluator.objective))
        return while_loop(lambda search: ~search.done, step, start)

    def descend(self, old: EndSearch) -> EndSearch:
        trial, evals_left = old.descent.trial, jnp.full_like(old.nfev, 2**30)
        evaluation, nfev = self.evaluator.at(trial, old.descent.nearby_factor, evals_left)
        cost, blocked = evaluation.cost, old.blocked
        if self.local.problem.constraint_count:
            constraints = score_of(
                self.local.problem, evaluation.point, self.evaluator.answers(evaluation)
            )[1]
            assert constraints is not None
            feasible = (constraints <= 0).all()
            cost, blocked = jnp.where(feasible, cost, jnp.inf), blocked | ~feasible
        return old._replace(
            descent=self.local.step(old.descent, evaluation),
            steps=old.steps + 1,
            found=choose(cost < old.found[0], (cost, trial), old.found),
            lowest=choose(cost < old.lowest[0], (cost, trial), old.lowest),
            blocked=blocked,
            nfev=old.nfev + nfev,
        )

    def has_settled(self, search: EndSearch) -> Flag:
        """Tell whether the descent is stuck, or has too little left to gain to matter."""
        descent, left = search.descent, search.descent.recent_gain
        if self.local.is_marquardt:  # what Gauss–Newton's whole step would gain
            explained = qr_factor(descent.inner.factor)[-1, :-1]
            left = descent.value * dot(explained, explained) / 2
        change = self.t_statistic(descent.value, descent.value - left)
        slight = change**2 < ACCURACY / 4 * self.threshold**2
        slight &= (search.found[0] < jnp.inf) & (self.local.is_marquardt | (search.steps > 2))
        return (descent.stop != Stop.RUNNING) | slight | (search.steps > usual_steps(self.box.dim))

    def judged(self, old: EndSearch, bound: Scalar) -> tuple[EndSearch, Vector]:
        """Take a finished stage. Choose the next distance, and guess the other parameters there."""
        goal, (cost, place) = self.threshold, old.found
        t_statistic = jnp.where(cost < jnp.inf, self.t_statistic(cost, self.cost), jnp.inf)
        new = Stage(old.distance, t_statistic, place)
        inner, outer = choose(t_statistic < goal, (new, old.outer), (old.inner, new))
        share = ((goal - t_statistic) / (t_statistic - old.last.t_statistic)).astype(bound.dtype)
        secant = new.distance + share * (new.distance - old.last.distance)
        inside = (secant > inner.distance) & (secant < outer.distance)

        # A jump in τ may be a descent's failure, after too long a stride.
        closed = outer.distance - inner.distance < ACCURACY / 10 * outer.distance
        retries = closed & ~old.retried
        crawls = old.stages % 3 == 2  # every third stage bisects, in case the secant crawls
        between = jnp.where(inside & ~crawls, secant, (inner.distance + outer.distance) / 2)
        beyond = jnp.fmin(jnp.where(inside, secant, jnp.inf), GROWTH * inner.distance)
        distance = jnp.where(outer.distance < jnp.inf, between, jnp.minimum(beyond, bound))
        distance = jnp.where(retries, outer.distance, distance)

        anchor = choose(t_statistic < goal, old.inner, new)
        along = finite((distance - inner.distance) / (anchor.distance - inner.distance))
        along = jnp.where(anchor.t_statistic < jnp.inf, along, 0)
        guess = inner.point + along * (anchor.point - inner.point)

        hit, jumps = jnp.abs(t_statistic - goal) < ACCURACY * goal, closed & old.retried
        endless = ((t_statistic < goal) & (new.distance >= bound)) | self.space.escapes(inner.point)
        endless |= hit & self.space.escapes(place)
        endless |= jumps & old.blocked & (outer.t_statistic == jnp.inf)
        end = jnp.where(jumps & (outer.t_statistic < jnp.inf), inner.distance, jnp.nan)
        end = jnp.where(hit, jnp.where(inside & (jnp.abs(share) < 1), secant, new.distance), end)
        search = old._replace(
            distance=distance,
            inner=inner,
            outer=outer._replace(distance=jnp.where(retries, jnp.inf, outer.distance)),
            last=new,
            retried=old.retried | retries,
            end=jnp.where(endless, jnp.inf, end),
            done=hit | jumps | endless | (old.stages >= STAGES),
        )
        return search, guess
