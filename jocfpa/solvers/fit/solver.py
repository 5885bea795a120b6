"""A fit: descents from many starts, until enough of them agree.

Each step reads one point. A descent ends when it is stuck, when it can no longer catch up with the
best, or when it is about to land on the best. The constants were tuned on NIST's sets, a damped
wave, an MRI model and a battery's spectrum.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.local.evaluation import Reader, Reading
from jocfpa.local.least_squares import Walk, Walker
from jocfpa.loop.solver import Searching
from jocfpa.loop.state import State
from jocfpa.loop.summary import Verdicts, summarize
from jocfpa.numerics.control import when
from jocfpa.numerics.linear import dot, finite, nonzero, row_sizes
from jocfpa.numerics.ranking import better, choose, feasible_value
from jocfpa.problem.objective import Objective
from jocfpa.problem.problem import Plan, Request
from jocfpa.result import Fit
from jocfpa.shapes import Count, Flag, Mask, Scalar
from jocfpa.solvers.agreement import Agreement, no_agreement
from jocfpa.solvers.fit.starts import Prospects, glances, next_start
from jocfpa.solvers.idle import Idle
from jocfpa.solvers.search import FINISHED
from jocfpa.stats.covariance import errors_of
from jocfpa.stats.hessian import Information, Surveyor

DECISIVE = 8  # independent descents that must end at the best level,
AGREEING = 5  # or so many out of MANY
MANY = 68  # independent descents in all, which find a basin of 5% with a chance of 97%
NO_EFFECT = 0.1  # a variable whose whole range moves the residuals by this share is on a plateau
HOPELESS = 0.02  # a descent is left once its pace is this share of its lag behind the best,
CREEPING = 5e-4  # or this share of its level,
AT_REST = 1e-3  # or once Gauss–Newton's whole step would gain this share of that lag
LANDING = 0.03  # a trial lands on the best if its residuals are this near, relative to their length
RIVAL = 1.4  # a descent that ends within this factor of the best level may be worth a leap
FUTILE = 1000  # evaluations per variable without a finite value, after which the fit stops
COMPANION = 6  # the paper's method, if it is asked for, gets one evaluation in this many


class FitState(NamedTuple):
    walk: Walk
    descents: Count  # before this one
    steps: Count  # of this one
    independent: Flag  # whether it began away from the best point
    to_beat: Scalar  # the best level when it began, or infinity if it began at the best point
    settled: Flag  # whether a descent has come to rest at the best level
    at_best: Reading
    measured: Array  # (N,): the residuals that have been other than 0, and so are not masked out
    information: Information | None  # for a likelihood
    agreement: Agreement


class Fitting(Searching):
    def __init__(self, plan: Plan, objective: Objective, given: int) -> None:
        self.accompanied = not plan.method.descends
        self.squares = objective.options.loss != "likelihood"
        if not self.accompanied:
            plan = dataclasses.replace(plan, method=Idle(plan.method.pop_size))
        if self.squares and (target := plan.goal.target) is not None:
            level = jnp.sign(target) * jnp.sqrt(jnp.abs(target)) * (1 - jnp.finfo(target.dtype).eps)
            plan = dataclasses.replace(plan, goal=plan.goal._replace(target=level))
        super().__init__(plan, objective, given, polished=True)
        self.setup, self.reader = self.search.setup, Reader(self.search, objective)
        self.walker, self.cost = Walker(self.search, self.reader), self.reader.slopes.cost
        self.surveyor = None if self.squares else Surveyor(self.reader.slopes)
        self.eps = float(jnp.finfo(self.setup.box.lower.dtype).eps)
        self.long = 100 + 20 * self.setup.box.dim  # steps, in which a descent usually ends
        self.widest, self.descending = max(self.widest, self.cost), len(self.steps)
        self.steps += [self.descend] if self.squares else [self.descend, self.survey]

    def start(self, request: Request) -> State:
        state, no, zero = super().start(request), jnp.zeros((), bool), jnp.int32(0)
        point, worst = state.best.point, state.best.score.value
        hint = jnp.zeros((len(point) + 1,) * 2, worst.dtype)
        like, residuals, _ = jax.eval_shape(self.reader.read, point, hint, state.clock.nfev)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
        first = next_start(self.search, state, zero, Prospects(no, no, no, no, None))
        fit = FitState(
            walk=self.walker.start(first.point, first.scale, hint),
            descents=zero,
            steps=zero,
            independent=first.independent,
            to_beat=worst,
            settled=no,
            at_best=blank._replace(level=worst),
            measured=jnp.zeros(residuals.shape, bool),
            information=self.surveyor.blank() if self.surveyor else None,
            agreement=no_agreement(worst),
        )
        return state._replace(fit=fit, first=state.first if self.accompanied else None)

    # Which step is due

    def budget(self, state: State) -> Array:
        return jnp.maximum(state.clock.max_evals // COMPANION, self.search.plan.method.least_budget)

    def room(self, state: State) -> Count:
        """Count the evaluations that are left for descents, beside those kept for the errors."""
        clock, kept = state.clock, self.surveyor.cost if self.surveyor else 0
        return clock.max_evals - clock.nfev - jnp.where(clock.max_evals >= 2 * kept, kept, 0)

    def due(self, state: State) -> Array:
        clock, best = state.clock, state.best.score.value
        over = self.search.reached_target(state) | self.converged(state)
        if self.setup.stops:  # a model may fail in much of the box, but NaN in the data fails all
            over |= (clock.nfev >= FUTILE * self.setup.box.dim) & (best == jnp.inf)
        descends = (self.room(state) >= self.cost) & (~over | self.is_behind(state))
        step = jnp.where(descends, jnp.int32(self.descending), FINISHED)
        if self.accompanied:
            phase = self.next_step(state)
            earned = ((COMPANION - 1) * clock.searched <= clock.nfev) & (phase != FINISHED)
            step = jnp.where(earned & ~over & ~self.is_behind(state), phase, step)
        if self.surveyor:
            wanted = ~self.is_surveyed(state) & jnp.isfinite(best)
            wanted &= clock.max_evals - clock.nfev >= self.surveyor.cost
            step = jnp.where(wanted & (step == FINISHED), self.descending + 1, step)
        return step

    def is_behind(self, state: State) -> Flag:
        """Tell whether the best point's slopes have yet to be taken, or taken properly."""
        at_best, found = state.fit.at_best, state.best.score.value < jnp.inf
        unread = (at_best.point != state.best.point).any() | (at_best.level == jnp.inf)
        return found & (unread | (at_best.rough & self.reader.slopes.takes_hints))

    def is_surveyed(self, state: State) -> Flag:
        return (state.fit.information.point == state.best.point).all()

    def margin(self, state: State) -> Scalar:
        """Return how far apart two levels may be, and still agree."""
        level, tol = state.best.score.value, self.search.plan.goal.tol
        tol = jnp.zeros_like(level) if tol is None else tol.astype(level.dtype)
        if not self.squares:  # −log L has a unit, but no zero
            return finite(jnp.maximum(tol, self.eps**0.6) + 64 * self.eps * jnp.abs(level))
        at_best = state.fit.at_best
        rounding = self.eps * self.reader.slopes.terms(
            at_best.point, row_sizes(at_best.factor[:-1])
        )
        return finite(
            jnp.maximum(tol, self.eps**0.6) / 2 * level + jnp.minimum(4 * rounding, level)
        )

    def idle(self, state: State) -> Mask:
        """Mark the variables that have no effect of their own at the best point."""
        at_best = state.fit.at_best
        if self.squares:
            idle = jnp.abs(jnp.diagonal(at_best.factor)[:-1]) < NO_EFFECT * state.best.score.value
        else:
            idle = at_best.slope == 0
        return idle & self.setup.continuous()

    def converged(self, state: State) -> Flag:
        tol, fit = self.search.plan.goal.tol, state.fit
        if tol is None:
            return jnp.zeros((), bool)
        _, hits, misses = fit.agreement
        decisive, many = hits >= DECISIVE, hits + misses >= MANY
        plateau = self.idle(state).any()  # there, starts agree that have found nothing
        enough = jnp.where(plateau, decisive & many, decisive | many & (hits >= AGREEING))
        return enough & (fit.steps == 0) & fit.independent & (tol > 0) & ~self.is_behind(state)

    # The steps

    def descend(self, state: State) -> State:
        fit: FitState = state.fit
        point, before = fit.walk.descent.trial, state.best.score
        reading, residuals, cost = self.reader.read(point, fit.walk.hint, self.room(state))
        answers = jax.tree.map(lambda leaf: leaf[None], self.reader.answers(reading))
        state, _ = self.search.record(state, point[None], answers, cost)
        is_best = better(state.best.score, before) | (point == state.best.point).all()
        fit = fit._replace(
            walk=self.walker.step(fit.walk, reading),
            steps=fit.steps + 1,
            at_best=choose(is_best, reading, fit.at_best),
            measured=fit.measured | (jnp.abs(residuals) > 0),
        )
        state = state._replace(fit=fit)
        ended, found = self.verdict(state)
        return when(ended, lambda state: self.restart(state, found), state)

    def verdict(self, state: State) -> tuple[Flag, Scalar]:
        """Tell whether the descent has ended, and at which level."""
        fit, best = state.fit, feasible_value(state.best.score)
        walk, margin = fit.walk, self.margin(state)
        lag = walk.level - best
        leads = (walk.level < fit.to_beat - margin) & (lag <= margin) | ~fit.settled & (lag <= 0)
        lands = fit.settled & (jnp.abs(lag) <= margin)
        slow = walk.pace < HOPELESS * lag
        if self.squares:
            slow |= fit.independent & (walk.pace < CREEPING * walk.level)
        if self.walker.marquardt:
            lands |= fit.settled & self.is_landing(state)
            within_reach = walk.level * (1 - jnp.abs(walk.descent.factor[-1, -1]))
            slow |= within_reach < AT_REST * lag
        # Even the descent that leads gives way in the end, since it may creep for ever.
        ended = jnp.where(leads, fit.steps > 2 * self.long, lands | slow | (fit.steps > self.long))
        ended |= walk.stuck | (fit.descents < glances(self.setup.given) - 1)
        if self.accompanied:
            ended |= (fit.at_best.point != state.best.point).any()
        return ended, jnp.where(lands & ~leads, best, walk.level)

    def is_landing(self, state: State) -> Flag:
        """Tell whether the next trial and the best point are all but one to the linear model."""
        at_best, descent = state.fit.at_best, state.fit.walk.descent
        apart = (descent.trial - at_best.point) / nonzero(self.setup.box.width[0])
        shift = dot(apart.astype(at_best.level.dtype), at_best.factor[:-1]) / nonzero(at_best.level)
        lag = descent.value / nonzero(at_best.level) - 1
        near = (dot(shift, shift) < LANDING**2) & (lag >= 0) & (lag < LANDING)
        # That model is blind along a valley, whose floor may fall further on.
        return near & ~self.idle(state).any() & (self.setup.grid is None)

    def restart(self, state: State, found: Scalar) -> State:
        """Count the descent that has ended, and begin the next."""
        fit, best, margin = state.fit, feasible_value(state.best.score), self.margin(state)
        counts = fit.independent & (fit.descents >= glances(self.setup.given))
        agreement = fit.agreement.after(found, best, margin, counts)
        settled = fit.settled & (agreement.value == fit.agreement.value)
        settled |= fit.walk.stuck & (found <= best + margin) & (found < jnp.inf)
        leap = None
        if self.walker.marquardt:
            wall, halted = self.walker.descent.beyond(fit.walk.descent)
            leap = fit.walk.descent.point, wall, halted & (found < RIVAL * best)
        contested = agreement.misses > 0
        prospects = Prospects(self.is_behind(state), ~settled, contested, self.idle(state), leap)
        start = next_start(self.search, state, fit.descents + 1, prospects)
        hint = jnp.where(start.returns, fit.at_best.factor, 0) if self.squares else None
        fit = fit._replace(
            walk=self.walker.start(start.point, start.scale, hint),
            descents=fit.descents + 1,
            steps=jnp.int32(0),
            independent=start.independent,
            to_beat=jnp.where(start.returns, jnp.inf, best),
            settled=settled,
            agreement=agreement,
        )
        return state._replace(fit=fit)

    def survey(self, state: State) -> State:
        """Take a likelihood's second derivatives at the best point."""
        assert self.surveyor is not None
        clock = state.clock._replace(nfev=state.clock.nfev + self.surveyor.cost)
        information = self.surveyor.at(state.best.point)
        return state._replace(clock=clock, fit=state.fit._replace(information=information))

    # The result

    def result(self, state: State, unfinished: Array) -> Fit:
        fit, search = state.fit, self.search
        population = None if self.accompanied else state.best.point[None]
        result = summarize(search, state, Verdicts(unfinished, self.converged(state)), population)
        read = (fit.at_best.point == state.best.point).all() & (fit.at_best.level < np.inf)
        read &= result.success & (self.squares or self.is_surveyed(state))
        errors = errors_of(search, self.walker, fit.at_best, fit.information, fit.measured, read)
        power = 2 if self.squares else 1
        descents = fit.descents + (fit.steps > 0).astype(jnp.int32)
        result = dataclasses.replace(
            result,
            fun=result.fun**power,
            history=result.history**power,
            nit=result.nit + descents.astype(result.nit.dtype),
        )
        return Fit(**vars(result), **errors._asdict(), intervals=None, loss=self.reader.loss)
