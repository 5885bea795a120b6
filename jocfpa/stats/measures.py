"""A fit's last step: the evaluations at the best point that only its errors need."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs import losses
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.numerics.control import cond_value, fori_loop, while_loop
from jocfpa.numerics.draws import low_discrepancy
from jocfpa.numerics.gram_schmidt import qr_factor
from jocfpa.numerics.linear import dot, finite, norm
from jocfpa.shapes import Count, Factor, Flag, Scalar, Vector
from jocfpa.stats.covariance import Measures, Robust
from jocfpa.stats.hessian import HessianEstimator
from jocfpa.stats.robust import Influence, influence_of
from jocfpa.unstable import vary, varying_axes

PROBES = 8
CORNER = 1e-3  # of the box: how far inside its corners the probes lie
# A Jacobian by differences is checked up to so many times. Each check has steps so many times
# longer, and may differ by this share.
CHECKS, LONGER, AGREE = 3, 8, 0.1


class ErrorEvaluations:
    def __init__(self, evaluator: Evaluator) -> None:
        # A Jacobian by differences is compared with one over longer steps.
        self.checks = evaluator.jacobians.needs_nearby_factor
        self.evaluator, self.jacobians = evaluator, evaluator.jacobians
        self.objective, self.box = evaluator.objective, evaluator.problem.box
        self.loss = evaluator.loss
        self.hessians = None if evaluator.squares else HessianEstimator(self.jacobians)
        self.robust = isinstance(self.loss, losses.RobustSquares)
        self.poisson = isinstance(self.loss, losses.Poisson)
        # The evaluations that the loss needs in any case.
        self.least = self.jacobians.evaluations if self.robust else int(self.poisson)
        if self.hessians is not None:
            self.least = self.hessians.evaluations

    def blank(self) -> Measures:
        zero, dim = jnp.zeros((), self.jacobians.dtype), self.box.dim
        own: object = zero if self.poisson else None
        if self.hessians is not None:
            own = self.hessians.blank()
        elif self.robust:
            influence = Influence(*[zero] * len(Influence._fields))
            own = Robust(jnp.zeros((dim, dim), zero.dtype), influence)
        factor = self.evaluator.blank().derivatives if self.checks else None
        return Measures(zero, own, factor)  # type: ignore[arg-type]

    def has_zeros(self, best: Evaluation) -> Flag:
        return best.count < self.objective.measurements

    def most(self, best: Evaluation) -> Count:
        """Count the evaluations that it may take."""
        wide = self.hessians.for_wide if self.hessians and self.hessians.checks else 0
        checks = self.checks * CHECKS * self.jacobians.evaluations
        return self.least + wide + checks + jnp.where(self.has_zeros(best), PROBES + 1, 0)

    def is_possible(self, best: Evaluation, evals_left: Count) -> Flag:
        """Tell whether there is anything to measure, and enough evaluations are left for it."""
        if self.least:
            return evals_left >= self.least
        checks = self.checks & (evals_left >= self.jacobians.evaluations)
        return checks | (self.has_zeros(best) & (evals_left > PROBES))

    def reduced(self, measures: Measures) -> Measures:
        """Turn what was ``evaluated`` into a few numbers, without calling the model."""
        own = cast(Array, measures.own)
        if isinstance(self.loss, losses.RobustSquares):
            rows = finite(own[:, : self.objective.count("fun")])
            return measures._replace(
                own=Robust(qr_factor(rows[:-1]), influence_of(self.loss, rows[-1]))
            )
        if self.poisson:
            return measures._replace(own=losses.saturated(jnp.split(own, 2)[1]))
        return measures

    def evaluated(self, best: Evaluation, evals_left: Count) -> tuple[Measures, Count]:
        """Also count the evaluations. ``evals_left`` must hold ``self.least``."""
        probes = self.has_zeros(best) & (evals_left >= self.least + PROBES + 1)
        count = cond_value(probes, lambda: self.count(best.point), best.count)
        probed = jnp.where(probes, PROBES + 1, 0).astype(evals_left.dtype)
        measures, nfev = Measures(count, None), jnp.full_like(evals_left, self.least)
        if self.hessians is not None:
            information, nfev = self.hessians.at(best, evals_left - probed)
            measures = measures._replace(own=information)
        elif self.robust:
            rows, _, nfev = self.jacobians.at(best.point, best.derivatives, evals_left - probed)
            measures = measures._replace(own=rows)
        elif self.poisson:
            x = self.jacobians.space.decode(best.point)
            measures = measures._replace(own=self.objective.call("fun", x))
        if not self.checks:
            return measures, probed + nfev
        factor, more = self.checked_factor(best, evals_left - probed - nfev)
        return measures._replace(factor=factor), probed + nfev + more

    def checked_factor(self, best: Evaluation, evals_left: Count) -> tuple[Factor, Count]:
        """Lengthen the steps until two Jacobians agree, and return the first of those.

        A model that rounds to float32 inside, or a solver with loose tolerances, gives noise over
        short steps. The factor is NaN if none agree, and 0 if no evaluations are left to tell.
        """
        each, blank = self.jacobians.evaluations, jnp.zeros_like(best.derivatives)

        def check(carry: tuple[Evaluation, Factor, Count]) -> tuple[Evaluation, Factor, Count]:
            old, _, done = carry
            longer = jnp.where(old.guessed_steps, 1, LONGER ** (done + 1)).astype(blank.dtype)
            # The steps are in proportion to the length of the residuals.
            new, _ = self.evaluator.at(best.point, old.derivatives.at[-1].mul(longer), evals_left)
            one, other = norm(old.derivatives[:-1]), norm(new.derivatives[:-1])
            larger = jnp.maximum(one, other)
            agree = ((jnp.abs(one - other) <= AGREE * larger) | (larger < best.cost)).all()
            factor = jnp.where(old.guessed_steps, new.derivatives, old.derivatives)
            return new, jnp.where(agree, factor, jnp.nan), done + 1

        def goes_on(carry: tuple[Evaluation, Factor, Count]) -> Flag:
            _, factor, done = carry
            is_open = (done == 0) | jnp.isnan(factor[-1, -1])
            return is_open & (done < CHECKS) & ((done + 1) * each <= evals_left)

        first = (
            best._replace(correlation=None, sketch=None, at_edge=None),
            blank,
            jnp.zeros_like(evals_left),
        )
        _, factor, done = while_loop(goes_on, check, vary(first, varying_axes(self.objective)))
        return factor, done * each

    def count(self, best: Vector) -> Scalar:
        """Count the measurements: the residuals that are not 0 everywhere, as a masked one is.

        "Everywhere" is the best point and some corners of the box, which no key changes.
        """
        high = low_discrepancy(PROBES, self.box.dim) > 0.5
        high[0], high[1] = False, True
        corners = self.box.at(jnp.asarray(np.where(high, 1 - CORNER, CORNER)))
        points = self.jacobians.space.decode(jnp.concatenate([corners, best[None]]))

        def probe(index: Array, seen: Array) -> Array:
            answer = jnp.abs(self.objective.call("fun", points[index])) > 0
            return seen | answer.reshape(-1, len(seen)).any(axis=0)

        none = jnp.zeros(self.objective.measurements, bool)
        none = vary(none, varying_axes(best, self.objective))
        seen = fori_loop(PROBES + 1, probe, none).astype(self.jacobians.dtype)
        return dot(seen, jnp.ones_like(seen))
