"""A fit's steps: descend, start anew, and at last measure what the errors need.

Each step of a descent evaluates one point with its Jacobian.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.local.evaluation import Evaluator
from jocfpa.local.least_squares import Descent, FitDescent
from jocfpa.local.marquardt import Marquardt
from jocfpa.loop.blocks import in_blocks, lanes_that_fit
from jocfpa.loop.solver import FINISHED, Steps
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import cond_value
from jocfpa.numerics.linear import nonzero
from jocfpa.numerics.ranking import better, choose, feasible_value
from jocfpa.shapes import Count, Flag, Points, Scalar
from jocfpa.solvers.fit.measures import ErrorEvaluations
from jocfpa.solvers.fit.minima import KEPT, none_found
from jocfpa.solvers.fit.screening import CANDIDATES, RankedStarts, Screening
from jocfpa.solvers.fit.starts import SCREENED, StartOptions, Starts
from jocfpa.solvers.fit.state import FitState, Progress
from jocfpa.solvers.fit.statistics import StoppingStatistics, descents_agree, is_enough
from jocfpa.solvers.fit.termination import TerminationTests
from jocfpa.solvers.multistart import no_agreement
from jocfpa.unstable import on_cpu

REFINED = 1e-4  # of `tol`: a descent ends once it could gain less than this share of the sum
FEW_ERRORS = 25  # a variable is poorly identified if its range is below so many standard errors
RIVAL = 1.4  # a descent that ends within this factor of the best cost may be worth a jump
FUTILE = 1000  # evaluations per variable without a finite value, after which the fit stops
SAMPLES_IN_BUDGET = 4  # the sample is left out unless the budget holds it this many times
CACHED = 2**17  # numbers in the samples of the runs that a CPU screens together
LEAST_BLOCK = 16  # of those runs, over which the model's work on the sample is shared


class FitSteps(Steps):
    """Its one part of the state is the "fit". ``Fitting`` adds the result."""

    def __init__(self, task: Task, starts: int | None, linear: tuple[bool, ...] | None) -> None:
        self.task, self.start_count, problem, stopping = task, starts, task.problem, task.stopping
        self.squares = problem.objective.is_squared
        if self.squares and (target := stopping.target) is not None:
            cost = jnp.sign(target) * jnp.sqrt(jnp.abs(target)) * (1 - jnp.finfo(target.dtype).eps)
            stopping = dataclasses.replace(stopping, target=cost)
        super().__init__(problem, stopping)
        self.tol = jnp.asarray(stopping.tol).astype(problem.dtype)
        self.evaluator = Evaluator(problem, finds_patterns=starts is None and self.squares)
        self.jacobians, self.for_errors = self.evaluator.jacobians, ErrorEvaluations(self.evaluator)
        self.local = FitDescent(self.evaluator, REFINED * jnp.minimum(self.tol, 1e-8))
        self.searches, self.restarts = starts is None, starts != 1
        self.screening = None
        if not problem.constraint_count and (starts is None or starts > problem.given):
            self.screening = Screening(problem, self.jacobians, linear)
        screens = self.jacobians.exact and self.restarts
        previews = problem.given + 1 if problem.given > 1 and self.searches else 0
        self.starts = Starts(problem, self.screening if screens else None, previews)
        self.tests = TerminationTests(self.local, self.tol, starts, previews)
        self.steps = [self.descend, *[self.restart] * self.restarts, self.measure]
        self.steps += [self.evaluate_start] * (not self.jacobians.exact)
        self.widest, self.copies = self.jacobians.evaluations, self.jacobians.copies
        if (screening := self.starts.screening) is not None and not on_cpu():
            copies = min(SCREENED, screening.at_once) * (1 + int(screening.linear.sum()))
            self.copies = max(self.copies, copies)

    def first_parts(self, state: State) -> dict[str, Any]:
        point, worst = state.best.point, state.best.score.value
        no, zero = jnp.zeros((), bool), jnp.int32(0)
        start, none = self.starts.first(state, point), jnp.zeros(len(point), bool)
        nought = jnp.zeros_like(worst)
        fit = FitState(
            current=self.begun(self.local.start(point, start.scale), ~no, worst),
            descents=zero,
            settled=no,
            converged=no,
            at_best=self.evaluator.blank(),
            measured=nought,
            measures=self.for_errors.blank(),
            minima=none_found(point, worst),
            candidates=jnp.full((CANDIDATES, len(point)), jnp.nan, point.dtype),
            statistics=StoppingStatistics(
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
        return Progress(
            descent, jnp.int32(0), independent, to_beat, ended=no, near_best_minimum=no, at_rest=no
        )

    def from_best_point(self, state: State) -> State:
        """Begin a descent there. It is evaluated again for the errors, outside ``nfev``."""
        fit: FitState = state.parts["fit"]
        best, point, evals_left = fit.at_best, state.best.point, state.clock.max_evals
        for _ in range(1 + self.jacobians.needs_nearby_factor):
            best, _nfev = self.evaluator.at(point, best.derivatives, evals_left)
        descent = self.local.start(point, self.starts.first(state, point).scale)
        agreement = fit.statistics.agreement
        fit = fit._replace(
            current=self.begun(descent, jnp.zeros((), bool), fit.current.to_beat),
            settled=agreement.hits > 0,
            converged=descents_agree(agreement, self.tests.unidentified(best).any()),
            at_best=best,
            measured=best.pattern.nonzero,
            measures=self.for_errors.at(best, evals_left)[0],
            minima=fit.minima.inserted(point, best.cost, agreement.hits, jnp.int32(0), KEPT),
        )
        return state.with_parts(fit=fit)

    def before_loop(self, state: State) -> State:
        """Screen the sample, unless the run has begun or its budget is short."""
        if self.screening is None:
            return state
        fit, clock = state.parts["fit"], state.clock
        nfev = self.screening.size * self.screening.evaluations
        affordable = clock.max_evals >= SAMPLES_IN_BUDGET * nfev
        wanted = (clock.nfev == 0) & affordable & self.problem.valid
        objective, copies = self.problem.objective, 1 + int(self.screening.linear.sum())
        lanes = lanes_that_fit(objective, self.screening.at_once, copies)
        if on_cpu():
            lanes = min(lanes, max(LEAST_BLOCK, CACHED // self.screening.entries))
        if objective.program.calls_back() and not objective.program.batches_calls():
            lanes = 1
        blank = RankedStarts(fit.candidates, fit.statistics.typical)
        candidates, typical = in_blocks(_ranked_starts, lanes)(self.task, wanted, blank)
        statistics = fit.statistics._replace(typical=typical)
        fit = fit._replace(candidates=candidates, statistics=statistics)
        if not self.problem.given:
            start = self.starts.first(state, candidates[0])
            current = fit.current._replace(descent=self.local.start(start.point, start.scale))
            first = fit._replace(current=current, candidates=_rest(candidates))
            fit = choose(wanted & ~jnp.isnan(candidates[0, 0]), first, fit)
        clock = clock._replace(nfev=jnp.where(wanted, nfev, clock.nfev))
        return state._replace(clock=clock).with_parts(fit=fit)

    # Which step is due

    def evals_left(self, state: State) -> Count:
        """Count the evaluations that are left for descents, beside those kept for the errors."""
        clock, least = state.clock, self.for_errors.least
        most = self.for_errors.most(state.parts["fit"].at_best).astype(clock.nfev.dtype)
        kept = jnp.where(clock.max_evals >= 2 * least, least, 0)
        kept = jnp.where(clock.max_evals >= 4 * most, most, kept)
        return clock.max_evals - clock.nfev - kept

    def is_over(self, state: State) -> Flag:
        """Tell whether the fit has ended by its own rule."""
        fit: FitState = state.parts["fit"]
        if self.start_count is not None:
            return fit.current.ended & (fit.descents + 1 >= self.start_count)
        return fit.converged & (self.tol > 0)

    def due(self, state: State) -> Count:
        fit, clock, best = state.parts["fit"], state.clock, state.best.score.value
        over = self.reached_target(state) & ~self.has_stale_jacobian(state)
        over |= self.is_over(state) | (fit.measured < 0)
        # A model may fail in much of the box, but NaN data fail in all of it.
        over |= (clock.nfev >= FUTILE * self.box.dim) & (best == jnp.inf) & (self.tol > 0)
        descends = (self.evals_left(state) >= self.jacobians.evaluations) & ~over
        measures = (fit.measures.point != state.best.point).any() & (fit.at_best.cost < jnp.inf)
        left = clock.max_evals - clock.nfev
        measures &= self.for_errors.is_possible(fit.at_best, left)
        last = jnp.where(measures, jnp.int32(1 + self.restarts), FINISHED)
        if not self.jacobians.exact:
            last = jnp.where((clock.nfev == 0) & (left > 0), len(self.steps) - 1, last)
        return jnp.where(descends, fit.current.ended.astype(jnp.int32), last)

    def has_stale_jacobian(self, state: State) -> Flag:
        """Tell whether the best point's Jacobian has yet to be taken, or taken properly."""
        at_best, found = state.parts["fit"].at_best, state.best.score.value < jnp.inf
        jacobian_is_stale = (at_best.point != state.best.point).any() | (at_best.cost == jnp.inf)
        is_guessed = at_best.guessed_steps & self.jacobians.needs_nearby_factor
        return found & (jacobian_is_stale | is_guessed)

    # The steps

    def descend(self, state: State) -> State:
        fit: FitState = state.parts["fit"]
        current, before = fit.current, state.best.score
        point = current.descent.trial
        nearby_factor = current.descent.nearby_factor
        evaluation, nfev = self.evaluator.at(point, nearby_factor, self.evals_left(state))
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
            statistics = fit.statistics._replace(
                correlation=jnp.fmax(fit.statistics.correlation, evaluation.pattern.correlation),
                effective=fit.statistics.effective | self.tests.effective(evaluation),
            )
            fit = fit._replace(statistics=statistics)
        fit = fit._replace(current=self.tests.applied(fit, feasible_value(state.best.score)))
        clock = state.clock._replace(searched=state.clock.nfev)
        return state._replace(clock=clock).with_parts(fit=fit)

    def restart(self, state: State) -> State:
        """Count the descent that has ended, and begin the next."""
        fit: FitState = state.parts["fit"]
        current, at_best, best = fit.current, fit.at_best, feasible_value(state.best.score)
        margin, unidentified = self.tests.margin(at_best), self.tests.unidentified(at_best)
        descents = fit.descents + 1
        found = jnp.where(current.near_best_minimum, best, current.descent.value)
        counts = current.independent & (fit.descents >= self.starts.previews)
        agreement = fit.statistics.agreement.after(found, best, margin, counts)
        gained = agreement.value != fit.statistics.agreement.value
        settles = current.descent.stuck & (found <= best + margin) & (found < jnp.inf)
        settled = (fit.settled & ~gained) | settles
        on_bound = self.box.gap(state.best.point) <= 0
        to_try = on_bound & self.problem.continuous() & self.searches
        untried = jnp.where(gained, to_try, fit.statistics.untried)
        statistics = fit.statistics._replace(
            agreement=agreement,
            found_at=jnp.where(gained, descents, fit.statistics.found_at),
            untried=untried,
        )
        effective_elsewhere = statistics.effective & ~self.tests.effective(at_best)
        plateau = (effective_elsewhere & self.problem.continuous()).any()
        if not self.squares:  # at a likelihood's minimum, a gradient may be exactly 0 by chance
            plateau &= on_bound.any() | (unidentified.sum() > 1)
        stale = self.has_stale_jacobian(state)
        share = FEW_ERRORS / jnp.sqrt(nonzero(at_best.pattern.nonzero))
        poorly_identified = self.tests.unidentified(at_best, share).any()
        pattern = at_best.pattern if self.squares else None
        converged = is_enough(
            statistics,
            descents,
            best,
            pattern,
            poorly_identified=poorly_identified,
            unidentified=unidentified.any(),
            plateau=plateau,
        )
        has_tried_x0 = descents >= self.starts.previews + self.problem.given
        converged &= self.searches & ~stale & has_tried_x0

        jump = None
        if isinstance(self.local.inner, Marquardt):
            bound, halted = self.local.inner.jump_to_bound(current.descent.inner)
            jump = current.descent.point, bound, halted & (found < RIVAL * best)
        options = StartOptions(
            candidate=fit.candidates[0],
            opposite=untried
            & (np.arange(self.box.dim, dtype=np.int32) == untried.argmax().astype(jnp.int32)),
            jacobian_is_stale=stale & self.searches,
            unsettled=~settled & self.searches,
            descents_disagree=agreement.misses > 0,
            unidentified=unidentified,
            jump=jump,
            evals_left=jnp.where(converged & (self.tol > 0), 0, self.evals_left(state) - SCREENED),
        )
        start = self.starts.next(state, descents, options)
        crossed = ~start.independent & ~start.returns
        nearby_factor = jnp.where(start.returns, at_best.derivatives, 0) if self.squares else None
        descent = self.local.start(start.point, start.scale, nearby_factor)
        fit = fit._replace(
            current=self.begun(descent, start.independent, jnp.where(start.returns, jnp.inf, best)),
            descents=descents,
            settled=settled,
            converged=converged,
            minima=self.tests.counted(fit, best),
            candidates=jnp.where(
                (start.point == fit.candidates[0]).all(), _rest(fit.candidates), fit.candidates
            ),
            statistics=statistics._replace(untried=untried & ~(options.opposite & crossed)),
        )
        clock = state.clock._replace(nfev=state.clock.nfev + start.nfev)
        return state._replace(clock=clock).with_parts(fit=fit)

    def measure(self, state: State) -> State:
        fit, clock = state.parts["fit"], state.clock
        at_best = _tied(fit.at_best, clock.nfev)
        measures, nfev = self.for_errors.at(at_best, clock.max_evals - clock.nfev)
        fit = fit._replace(measures=measures._replace(point=state.best.point))
        return state._replace(clock=clock._replace(nfev=clock.nfev + nfev)).with_parts(fit=fit)

    def evaluate_start(self, state: State) -> State:
        """Give the start its value, where the budget is too short for differences."""
        points = _tied(state.best.point, state.clock.nfev)[None]
        state, _ = self.record(state, points, self.evaluate(state, points), 1)
        return state._replace(clock=state.clock._replace(searched=state.clock.nfev))


def _tied(tree: Any, nfev: Count) -> Any:
    """Make a value seem to depend on the count of evaluations.

    XLA would otherwise move an evaluation at it out of its loop, and so make it when it is not due.
    """
    return jax.tree.map(lambda leaf: jnp.where(nfev < 0, jnp.zeros_like(leaf), leaf), tree)


def _rest(candidates: Points) -> Points:
    return jnp.concatenate([candidates[1:], candidates[:1] + jnp.nan])


def _ranked_starts(task: Task, wanted: Flag, blank: RankedStarts) -> RankedStarts:
    screening = cast(FitSteps, task.bind()).screening
    assert screening is not None
    return cond_value(wanted, screening.ranked_starts, blank)
