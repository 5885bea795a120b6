"""A fit: a polish by Levenberg–Marquardt that knows when to stop, and what its errors are."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.descents.marquardt import Marquardt
from jocfpa.driver.state import State
from jocfpa.fitting.covariance import covariance
from jocfpa.operators.agreement import no_agreement
from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import better, choose, feasible_value
from jocfpa.polish.engine import Polish, PolishState
from jocfpa.polish.probes import Reading, difference_step
from jocfpa.polish.starts import Start, Stream
from jocfpa.result import Fit, Result

AGREEING = 3  # independent descents that must end at the best value
FEWEST, MOST = 8, 68  # independent descents in all; each that ends elsewhere asks for two more
CREEPING = 1e-3  # a fresh start is left once its pace is this share of its sum of squares


class Fitting(Polish):
    PATIENCE = 1 / 30

    def chosen_descent(self) -> Any:
        return super().chosen_descent() if self.setup.sides else Marquardt(self.setup)

    def init(self) -> PolishState:
        state, origin = super().init(), self.setup.box.lower[0]
        like = jax.eval_shape(self.prober.read, origin, origin, None)
        return state._replace(
            at_best=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like),
            agreement=no_agreement(state.known.value) if self.setup.stops else None,
        )

    def start(self, state: State, overtaken: Array) -> Start:
        """Now and then, leap over the region in which the model fails, if it halted a descent."""
        start, last = super().start(state, overtaken), state.polish.descent
        if self.setup.sides:
            return start
        chance, reach = Draws(state.seed, state.clock.nfev).uniform(Stream.LEAP, (2,))
        wall, halted = self.descent.beyond(last)
        leaps = halted & ~overtaken & (last.value < 2 * state.best.score.value) & (chance < 0.7)
        short = jnp.maximum(2 * reach - 1, 0).astype(wall.dtype)  # half go all the way
        point = self.setup.box.clip((wall + short * (last.point - wall))[None])[0]
        return choose(leaps, Start(point, last.scale, jnp.zeros((), bool)), start)

    def descend(self, descent: Any, reading: Reading) -> Any:
        if self.setup.sides:
            return super().descend(descent, reading)
        return self.descent.step(descent, reading.probe.values[0], reading.factor)

    def reviewed(self, new: PolishState, state: State, reading: Reading) -> PolishState:
        descent, agreement = new.descent, new.agreement
        ended = (new.steps < 0) | (new.independent & (descent.pace < CREEPING * descent.value))
        if agreement is not None and (margin := self.search.margin(state)) is not None:
            best = feasible_value(state.best.score)
            counted = agreement.after(descent.value, best, margin, new.independent)
            agreement = choose(ended, counted, agreement)
        return new._replace(
            steps=jnp.where(ended, -1, new.steps),
            at_best=choose((reading.probe.point == state.best.point).all(), reading, new.at_best),
            agreement=agreement,
        )

    def converged(self, state: State) -> Array:
        tol, margin, value = (
            self.search.plan.goal.tol,
            self.search.margin(state),
            state.best.score.value,
        )
        if tol is None or margin is None:
            return jnp.zeros((), bool)
        agreed, hits, misses = state.polish.agreement
        # Starts on a plateau agree too. There, some variable has no effect of its own.
        width = self.setup.box.width[0].astype(value.dtype)
        effects = (state.polish.at_best.factor.diagonal()[:-1] * width) ** 2
        idle = (self.setup.continuous() & (effects < 1e-2 * value)).any()
        wanted = jnp.where(idle, MOST, jnp.minimum(FEWEST + 2 * misses, MOST))
        enough = (hits >= AGREEING) & (hits + misses >= wanted) & (agreed <= value + margin)
        return enough & (tol > 0) & ~self.is_behind(state)

    def is_behind(self, state: State) -> Array:
        """Tell whether the best point's Jacobian has yet to be taken."""
        elsewhere = (state.polish.at_best.probe.point != state.best.point).any()
        return elsewhere | better(state.best.score, state.polish.known)

    def owes_jacobian(self, state: State) -> Array:
        return self.is_behind(state) & (state.clock.nfev + self.cost <= state.clock.max_evals)

    def futile(self, state: State) -> Array:
        """A model may fail in much of the box, but NaN in the data makes it fail everywhere."""
        tried = state.clock.nfev >= 1000 * self.setup.box.dim
        return tried & (state.best.score.value == jnp.inf) & self.setup.stops

    def with_errors(self, result: Result) -> Fit:
        state, space = result.state, self.search.plan.space
        dtype = state.best.point.dtype
        matrix = covariance(
            state.polish.at_best,
            self.setup,
            self.objective.count("constraints"),
            accuracy=8 * float(jnp.finfo(dtype).eps) if self.cost == 1 else difference_step(dtype),
            absolute_sigma=self.objective.options.absolute_sigma,
        )
        stretch = space.stretch(space.decode(state.best.point[None])[0]).astype(matrix.dtype)
        matrix = matrix * stretch[:, None] * stretch[None]
        matrix = jnp.where(result.success & ~self.is_behind(state), matrix, jnp.nan)
        stderr = space.layout.unflatten(jnp.sqrt(jnp.diagonal(matrix)))
        return Fit(**vars(result), covariance=matrix, stderr=stderr)
