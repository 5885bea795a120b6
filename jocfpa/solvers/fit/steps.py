"""A fit's steps: descend, start anew, and at last measure what the errors need.

Each step of a descent evaluates one point with its Jacobian. A descent ends when it is stuck, when
it can no longer catch up with the best, or when it is about to land on the best. The constants were
tuned on NIST's sets, a damped wave, an MRI model and a battery's spectrum.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.least_squares import Descent, FitDescent
from jocfpa.local.marquardt import Marquardt
from jocfpa.loop.blocks import in_blocks, lanes_that_fit
from jocfpa.loop.solver import FINISHED, Steps
from jocfpa.loop.state import State
from jocfpa.loop.stopping import Stopping
from jocfpa.loop.summary import summarize
from jocfpa.numerics.control import cond_value
from jocfpa.numerics.linear import dot, finite, nonzero, row_sizes
from jocfpa.numerics.ranking import better, choose, feasible_value
from jocfpa.problem.problem import Problem
from jocfpa.result import Fit, Intervals, Minima, Spread, Status
from jocfpa.shapes import Count, Flag, Mask, Points, Scalar
from jocfpa.solvers.fit.evidence import Best, Evidence, is_enough
from jocfpa.solvers.fit.measures import Measuring
from jocfpa.solvers.fit.minima import KEPT, Found, none_found
from jocfpa.solvers.fit.screening import CANDIDATES, Screening, Table
from jocfpa.solvers.fit.starts import SCREENED, Prospects, Starts
from jocfpa.solvers.multistart import falls_behind, no_agreement, usual_steps
from jocfpa.stats.covariance import Measures, errors_of
from jocfpa.stats.intervals import Profiler, intervals_of
from jocfpa.unstable import on_cpu

if TYPE_CHECKING:
    from jocfpa.solvers.fit.solver import FitSolver

REFINED = 1e-4  # of `tol`: a descent ends once it could gain less than this share of the sum
NO_EFFECT = 0.1  # a variable is idle if its whole range moves the residuals by less than this share
FLAT = 1e-6  # and is on a plateau below this share, or this change in −log L
WEAK = 25  # it is weak if that range is less than so many of its standard errors
GIVES_UP = 0.02  # a descent is left once its recent gain is this share of its lag behind the best,
CREEPING = 5e-4  # or this share of its cost,
AT_REST = 1e-3  # or once Gauss–Newton's whole step would gain this share of that lag
LANDING = 0.03  # a trial lands on the best if its residuals are this near, relative to their length
RIVAL = 1.4  # a descent that ends within this factor of the best cost may be worth a jump
FUTILE = 1000  # evaluations per variable without a finite value, after which the fit stops
TABLES = 4  # a budget must hold the table this many times, or it is left out
CACHED = 2**17  # numbers in the tables of the runs that a CPU screens together
LEAST_BLOCK = 16  # of those runs, over which the model's work on the table is shared


class Progress(NamedTuple):
    """The descent that is under way."""

    descent: Descent
    steps: Count
    independent: Flag  # whether it began away from the best point
    to_beat: Scalar  # the best cost when it began, or infinity if it began at the best point
    ended: Flag
    lands: Flag  # whether it has ended for being about to reach the best point
    at_rest: Flag  # or at a minimum


class FitState(NamedTuple):
    current: Progress
    descents: Count  # before that one
    settled: Flag  # whether a descent has come to rest at the best cost
    converged: Flag
    at_best: Evaluation
    measured: Scalar  # the most residuals that were not 0 at any point; −1 for invalid counts
    measures: Measures
    minima: Found
    candidates: Points  # the table's that have had no descent, and then NaN
    evidence: Evidence


class Fitting(Steps):
    """Its one part of the state is the "fit"."""

    def __init__(self, problem: Problem, stopping: Stopping, solver: "FitSolver") -> None:
        self.inputs, self.solver, self.squares = (
            (problem, stopping, solver),
            solver,
            problem.objective.is_squared,
        )
        if self.squares and (target := stopping.target) is not None:
            cost = jnp.sign(target) * jnp.sqrt(jnp.abs(target)) * (1 - jnp.finfo(target.dtype).eps)
            stopping = dataclasses.replace(stopping, target=cost)
        super().__init__(problem, stopping)
        self.tol = jnp.asarray(0 if stopping.tol is None else stopping.tol).astype(problem.dtype)
        self.evaluator = Evaluator(problem, finds_patterns=solver.starts is None and self.squares)
        self.jacobians, self.measuring = self.evaluator.jacobians, Measuring(self.evaluator)
        self.local = FitDescent(self.evaluator, REFINED * jnp.minimum(self.tol, 1e-8))
        self.searches, self.restarts = solver.starts is None, solver.starts != 1
        self.screening = None
        if not problem.constraint_count and (
            solver.starts is None or solver.starts > problem.given
        ):
            self.screening = Screening(problem, self.jacobians, solver.linear)
        screens = self.jacobians.exact and self.restarts
        previews = problem.given + 1 if problem.given > 1 and self.searches else 0
        self.starts = Starts(problem, self.screening if screens else None, previews)
        self.steps = [self.descend, *[self.restart] * self.restarts, self.measure]
        self.steps += [self.evaluate_start] * (not self.jacobians.exact)
        self.widest = self.jacobians.evaluations
        self.copies = self.box.dim + 1 if self.jacobians.exact else 1
        if self.starts.screening is not None and not on_cpu():
            self.copies = max(
                self.copies,
                min(SCREENED, self.starts.screening.at_once)
                * (1 + int(self.starts.screening.linear.sum())),
            )

    def first_parts(self, state: State) -> dict[str, Any]:
        point, worst, no, zero = (
            state.best.point,
            state.best.score.value,
            jnp.zeros((), bool),
            jnp.int32(0),
        )
        start, none = self.starts.first(state, point), jnp.zeros(len(point), bool)
        nought = jnp.zeros_like(worst)
        fit = FitState(
            current=self.begun(self.local.start(point, start.scale), ~no, worst),
            descents=zero,
            settled=no,
            converged=no,
            at_best=self.evaluator.blank(),
            measured=nought,
            measures=self.measuring.blank(),
            minima=none_found(point, worst),
            candidates=jnp.full((CANDIDATES, len(point)), jnp.nan, point.dtype),
            evidence=Evidence(
                no_agreement(worst),
                found_at=zero,
                correlation=nought,
                typical=nought,
                effective=none,
                untried=none,
            ),
        )
        return {"fit": fit}

    def begun(self, descent: Descent, independent: Flag, to_beat: Scalar) -> Progress:
        no = jnp.zeros((), bool)
        return Progress(descent, jnp.int32(0), independent, to_beat, ended=no, lands=no, at_rest=no)

    def before_loop(self, state: State) -> State:
        """Screen the table, unless the run has begun or its budget is short."""
        if self.screening is None:
            return state
        fit, clock = state.parts["fit"], state.clock
        nfev = self.screening.size * self.screening.evaluations
        wanted = (clock.nfev == 0) & (clock.max_evals >= TABLES * nfev) & self.problem.valid
        lanes = max(
            1,
            min(
                lanes_that_fit(
                    self.problem.objective,
                    self.screening.at_once,
                    1 + int(self.screening.linear.sum()),
                ),
                max(LEAST_BLOCK, CACHED // self.screening.entries) if on_cpu() else 2**30,
            ),
        )
        if (
            self.problem.objective.program.calls_back()
            and not self.problem.objective.program.batches_calls()
        ):
            lanes = 1
        blank = Table(fit.candidates, fit.evidence.typical)
        candidates, typical = in_blocks(_table, lanes)(self.inputs, wanted, blank)
        fit = fit._replace(candidates=candidates, evidence=fit.evidence._replace(typical=typical))
        if not self.problem.given:
            start = self.starts.first(state, candidates[0])
            current = fit.current._replace(descent=self.local.start(start.point, start.scale))
            first = fit._replace(current=current, candidates=_rest(candidates))
            fit = choose(wanted & ~jnp.isnan(candidates[0, 0]), first, fit)
        clock = clock._replace(nfev=jnp.where(wanted, nfev, clock.nfev))
        return state._replace(clock=clock).with_parts(fit=fit)

    # Which step is due

    def room(self, state: State) -> Count:
        """Count the evaluations that are left for descents, beside those kept for the errors."""
        clock, least = state.clock, self.measuring.least
        most = self.measuring.most(state.parts["fit"].at_best).astype(clock.nfev.dtype)
        kept = jnp.where(
            clock.max_evals >= 4 * most, most, jnp.where(clock.max_evals >= 2 * least, least, 0)
        )
        return clock.max_evals - clock.nfev - kept

    def is_over(self, state: State) -> Flag:
        """Tell whether the fit has ended by its own rule."""
        fit: FitState = state.parts["fit"]
        if self.solver.starts is not None:
            return fit.current.ended & (fit.descents + 1 >= self.solver.starts)
        return fit.converged & (self.tol > 0)

    def due(self, state: State) -> Count:
        fit, clock, best = state.parts["fit"], state.clock, state.best.score.value
        over = (
            self.reached_target(state) & ~self.is_behind(state)
            | self.is_over(state)
            | (fit.measured < 0)
        )
        if (
            self.stopping.tol is not None
        ):  # a model may fail in much of the box, but NaN data in all
            over |= (clock.nfev >= FUTILE * self.box.dim) & (best == jnp.inf)
        descends = (self.room(state) >= self.jacobians.evaluations) & ~over
        measures = (fit.measures.point != state.best.point).any() & (fit.at_best.cost < jnp.inf)
        left = clock.max_evals - clock.nfev
        measures &= self.measuring.is_possible(fit.at_best, left)
        last = jnp.where(measures, jnp.int32(1 + self.restarts), FINISHED)
        if not self.jacobians.exact:
            last = jnp.where((clock.nfev == 0) & (left > 0), len(self.steps) - 1, last)
        return jnp.where(descends, fit.current.ended.astype(jnp.int32), last)

    def is_behind(self, state: State) -> Flag:
        """Tell whether the best point's Jacobian has yet to be taken, or taken properly."""
        at_best, found = state.parts["fit"].at_best, state.best.score.value < jnp.inf
        unread = (at_best.point != state.best.point).any() | (at_best.cost == jnp.inf)
        return found & (unread | (at_best.rough & self.jacobians.takes_hints))

    def margin(self, at_best: Evaluation) -> Scalar:
        """Return how far apart two costs may be, and still agree."""
        cost, eps = at_best.cost, self.jacobians.eps
        if not self.squares:  # −log L has a unit, but no zero
            return finite(jnp.maximum(self.tol, eps**0.6) + 64 * eps * jnp.abs(cost))
        rounding = eps * self.jacobians.terms(at_best.point, row_sizes(at_best.derivatives[:-1]))
        return finite(jnp.maximum(self.tol, eps**0.6) / 2 * cost + jnp.minimum(4 * rounding, cost))

    def idle(self, at_best: Evaluation, share: Scalar | float = NO_EFFECT) -> Mask:
        """Mark the variables that have no effect of their own at a point."""
        if not self.squares:
            return (at_best.derivatives == 0) & self.problem.continuous()
        own = jnp.abs(jnp.diagonal(at_best.derivatives)[:-1])
        return (own < share * at_best.cost) & self.problem.continuous()

    def effective(self, evaluation: Evaluation) -> Mask:
        """Mark the variables that have any effect at a point."""
        if not self.squares:
            return evaluation.derivatives != 0
        return row_sizes(evaluation.derivatives[:-1]) > FLAT * evaluation.cost

    # The steps

    def descend(self, state: State) -> State:
        fit: FitState = state.parts["fit"]
        current, before = fit.current, state.best.score
        point = current.descent.trial
        evaluation, nfev = self.evaluator.at(point, current.descent.hint, self.room(state))
        answers = jax.tree.map(lambda leaf: leaf[None], self.evaluator.answers(evaluation))
        state, _ = self.record(state, point[None], answers, nfev)
        is_best = better(state.best.score, before) | (point == state.best.point).all()
        count = evaluation.pattern.nonzero
        fit = fit._replace(
            current=current._replace(
                descent=self.local.step(current.descent, evaluation), steps=current.steps + 1
            ),
            converged=jnp.zeros((), bool),
            at_best=choose(is_best, evaluation, fit.at_best),
            measured=jnp.where(count < 0, count, jnp.maximum(fit.measured, count)),
        )
        if self.searches:
            evidence = fit.evidence._replace(
                correlation=jnp.fmax(fit.evidence.correlation, evaluation.pattern.correlation),
                effective=fit.evidence.effective | self.effective(evaluation),
            )
            fit = fit._replace(evidence=evidence)
        fit = fit._replace(current=self.judged(fit, feasible_value(state.best.score)))
        return state._replace(clock=state.clock._replace(searched=state.clock.nfev)).with_parts(
            fit=fit
        )

    def judged(self, fit: FitState, best: Scalar) -> Progress:
        """Tell whether the descent has ended, and how."""
        current, descent, long = fit.current, fit.current.descent, usual_steps(self.box.dim)
        if not self.restarts:
            return current._replace(ended=descent.stuck, at_rest=descent.stuck)
        margin, lag = self.margin(fit.at_best), descent.value - best
        leads = (descent.value < current.to_beat - margin) & (lag <= margin) | ~fit.settled & (
            lag <= 0
        )
        lands, at_rest = jnp.zeros((), bool), descent.stuck
        slow = current.steps > long
        if self.searches:
            slow |= falls_behind(descent, best, GIVES_UP)
        if self.searches and self.squares:
            slow |= current.independent & (descent.recent_gain < CREEPING * descent.value)
        # A minimum of the best cost may lie elsewhere, as when two peaks swap their places.
        ties = fit.settled & (jnp.abs(lag) <= margin)
        if self.local.is_marquardt:
            within_reach = descent.value * descent.inner.within_reach / 2
            at_rest |= (within_reach < AT_REST * lag) | ties & (
                descent.value * descent.inner.promised < margin
            )
            lands = fit.settled & self.is_landing(fit)
        else:
            at_rest |= ties & (current.steps > 2)
        # In a search, even the descent that leads gives way in the end: it may creep for ever.
        overdue = (current.steps > 2 * long) & self.searches
        ended = jnp.where(leads, overdue | descent.stuck, lands | slow | at_rest)
        ended |= fit.descents < self.starts.previews - 1
        return current._replace(ended=ended, lands=lands & ~leads, at_rest=at_rest)

    def is_landing(self, fit: FitState) -> Flag:
        """Tell whether the next trial and the best point are all but one to the linear model."""
        at_best, descent = fit.at_best, fit.current.descent
        apart = ((descent.trial - at_best.point) / self.jacobians.width).astype(at_best.cost.dtype)
        shift = dot(apart, at_best.derivatives[:-1]) / nonzero(at_best.cost)
        lag = descent.value / nonzero(at_best.cost) - 1
        near = (dot(shift, shift) < LANDING**2) & (lag >= 0) & (lag < LANDING)
        near &= (descent.point != at_best.point).any()
        # That model is blind along a valley, whose floor may fall further on.
        return near & ~self.idle(at_best).any() & (self.problem.grid is None)

    def counted(self, fit: FitState, best: Scalar) -> Found:
        """Add the descent to the minima, if it has ended at one."""
        current, at_best = fit.current, fit.at_best
        there = current.descent.trial if self.local.is_marquardt else current.descent.point
        point, cost = choose(current.lands, (at_best.point, best), (there, current.descent.value))
        margin = self.margin(at_best)
        # A start near a maximum has a small gradient too, but is left at once.
        at_rest = current.at_rest & ((current.steps > 2) | current.descent.stuck)
        counts = current.ended & (current.lands | at_rest) & (cost >= best - margin)
        if self.problem.constraint_count:
            counts &= (current.descent.inner.here.values[1:] <= 0).all() | (cost <= best + margin)
        slack = 2 * margin + 4 * AT_REST * finite(cost - best)
        cost = jnp.where(counts, jnp.maximum(cost, best), jnp.inf)
        return fit.minima.plus(point, cost, slack, self.box, self.idle(at_best).any())

    def restart(self, state: State) -> State:
        """Count the descent that has ended, and begin the next."""
        fit: FitState = state.parts["fit"]
        current, at_best, best = fit.current, fit.at_best, feasible_value(state.best.score)
        margin, descents, idle = self.margin(at_best), fit.descents + 1, self.idle(at_best)
        found = jnp.where(current.lands, best, current.descent.value)
        counts = current.independent & (fit.descents >= self.starts.previews)
        agreement = fit.evidence.agreement.after(found, best, margin, counts)
        gained = agreement.value != fit.evidence.agreement.value
        settled = fit.settled & ~gained | current.descent.stuck & (found <= best + margin) & (
            found < jnp.inf
        )
        on_bound = (state.best.point <= self.box.lower) | (state.best.point >= self.box.upper)
        untried = jnp.where(
            gained, on_bound & self.problem.continuous() & self.searches, fit.evidence.untried
        )
        evidence = fit.evidence._replace(
            agreement=agreement,
            found_at=jnp.where(gained, descents, fit.evidence.found_at),
            untried=untried,
        )
        plateau = (evidence.effective & ~self.effective(at_best) & self.problem.continuous()).any()
        if not self.squares:  # at a likelihood's minimum, a gradient may be exactly 0 by chance
            plateau &= on_bound.any() | (idle.sum() > 1)
        behind = self.is_behind(state)
        weak = self.idle(at_best, WEAK / jnp.sqrt(nonzero(at_best.pattern.nonzero))).any()
        pattern = at_best.pattern if self.squares else None
        converged = is_enough(evidence, descents, Best(best, pattern, weak, idle.any(), plateau))
        converged &= (
            self.searches & ~behind & (descents >= self.starts.previews + self.problem.given)
        )

        jump = None
        if isinstance(self.local.inner, Marquardt):
            bound, halted = self.local.inner.jump_to_bound(current.descent.inner)
            jump = current.descent.point, bound, halted & (found < RIVAL * best)
        prospects = Prospects(
            candidate=fit.candidates[0],
            opposite=untried
            & (np.arange(self.box.dim, dtype=np.int32) == untried.argmax().astype(jnp.int32)),
            unread=behind & self.searches,
            unsettled=~settled & self.searches,
            contested=agreement.misses > 0,
            idle=idle,
            jump=jump,
            room=jnp.where(converged & (self.tol > 0), 0, self.room(state) - SCREENED),
        )
        start = self.starts.next(state, descents, prospects)
        crossed = ~start.independent & ~start.returns
        hint = jnp.where(start.returns, at_best.derivatives, 0) if self.squares else None
        descent = self.local.start(start.point, start.scale, hint)
        fit = fit._replace(
            current=self.begun(descent, start.independent, jnp.where(start.returns, jnp.inf, best)),
            descents=descents,
            settled=settled,
            converged=converged,
            minima=self.counted(fit, best),
            candidates=jnp.where(
                (start.point == fit.candidates[0]).all(), _rest(fit.candidates), fit.candidates
            ),
            evidence=evidence._replace(untried=untried & ~(prospects.opposite & crossed)),
        )
        clock = state.clock._replace(nfev=state.clock.nfev + start.nfev)
        return state._replace(clock=clock).with_parts(fit=fit)

    def measure(self, state: State) -> State:
        fit, clock = state.parts["fit"], state.clock
        measures, nfev = self.measuring.at(
            _tied(fit.at_best, clock.nfev), clock.max_evals - clock.nfev
        )
        fit = fit._replace(measures=measures._replace(point=state.best.point))
        return state._replace(clock=clock._replace(nfev=clock.nfev + nfev)).with_parts(fit=fit)

    def evaluate_start(self, state: State) -> State:
        """Give the start its value, where the budget is too short for differences."""
        points = _tied(state.best.point, state.clock.nfev)[None]
        state, _ = self.record(state, points, self.evaluate(state, points), 1)
        return state._replace(clock=state.clock._replace(searched=state.clock.nfev))

    # The result

    def result(self, state: State, unfinished: Flag) -> Fit:
        fit: FitState = state.parts["fit"]
        over, best = self.is_over(state) & ~unfinished, feasible_value(state.best.score)
        ending = Status.CONVERGED if self.searches else Status.LOCAL_MINIMUM
        endings = {
            Status.INVALID_INPUT: fit.measured < 0,
            ending: over & (best < jnp.inf),
            Status.PAUSED: unfinished,
        }
        result = summarize(self, state, endings, state.best.point[None])
        taken = (fit.measures.point == state.best.point).all()
        measures = fit.measures._replace(
            measurements=jnp.where(taken, fit.measures.measurements, fit.measured)
        )
        read = (
            (fit.at_best.point == state.best.point).all()
            & (fit.at_best.cost < jnp.inf)
            & result.success
        )
        sound = read & (taken | (self.evaluator.loss in ("linear", "poisson")))
        errors = errors_of(self.evaluator, fit.at_best, measures, self.solver.absolute_sigma, sound)
        if self.evaluator.loss == "poisson":
            errors = errors._replace(
                aic=jnp.where(taken, errors.aic, jnp.nan), bic=jnp.where(taken, errors.bic, jnp.nan)
            )
        intervals = None
        if self.solver.intervals is not None:
            objective = self.problem.objective
            lanes = (
                1
                if objective.program.goes_in_turn()
                else lanes_that_fit(objective, self.widest, self.copies)
            )
            intervals = in_blocks(_intervals, lanes)(
                self.inputs, fit.at_best, errors.spread, read & ~unfinished
            )
        power = 2 if self.squares else 1
        descents = fit.descents + (fit.current.steps > 0).astype(jnp.int32)
        result = dataclasses.replace(
            result,
            fun=result.fun**power,
            history=result.history**power,
            nit=result.nit + descents.astype(result.nit.dtype),
        )
        minima = self.minima(fit, state, power)
        return Fit(
            **vars(result),
            **errors._asdict(),
            minima=minima,
            intervals=intervals,
            loss=str(self.evaluator.loss),
        )

    def minima(self, fit: FitState, state: State, power: int) -> Minima:
        """List the minima, with the answer first even if no descent has come to rest there."""
        point, best, space = state.best.point, feasible_value(state.best.score), self.problem.space
        if self.restarts:
            slack, in_valley = 2 * self.margin(fit.at_best), self.idle(fit.at_best).any()
            found = self.counted(fit, best).led_by(point, best, slack, self.box, in_valley)
        else:
            found = fit.minima.inserted(
                point, best, fit.current.ended.astype(jnp.int32), jnp.int32(0), KEPT
            )
        points, costs = found.points, found.costs
        x = jnp.where((costs < jnp.inf)[:, None], space.decode(points), jnp.nan)
        return Minima(
            space.layout.unflatten(x), costs**power, jnp.where(costs < jnp.inf, found.counts, 0)
        )


Inputs = tuple[Problem, Stopping, "FitSolver"]


def _tied(tree: Any, nfev: Count) -> Any:
    """Make a value seem to depend on the count of evaluations.

    XLA would otherwise move an evaluation at it out of its loop, and so make it when it is not due.
    """
    return jax.tree.map(lambda leaf: jnp.where(nfev < 0, jnp.zeros_like(leaf), leaf), tree)


def _rest(candidates: Points) -> Points:
    return jnp.concatenate([candidates[1:], candidates[:1] + jnp.nan])


def _table(inputs: Inputs, wanted: Flag, blank: Table) -> Table:
    screening = Fitting(*inputs).screening
    assert screening is not None
    return cond_value(wanted, screening.table, blank)


def _intervals(inputs: Inputs, best: Evaluation, spread: Spread, wanted: Flag) -> Intervals:
    steps, level = Fitting(*inputs), inputs[2].intervals
    assert level is not None
    profiler = Profiler(FitDescent(steps.evaluator), best, spread, level)
    return intervals_of(profiler, level, steps.margin(best), wanted)
