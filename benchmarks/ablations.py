"""The adaptive method with one part left out, or with orthogonal learning put in."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jocfpa import AdaptiveOCFPA, methods
from jocfpa.methods.adaptive import FIELD, AdaptiveAlgorithm, Garden
from jocfpa.methods.base import Absorb, Phase, View, settings_pytree
from jocfpa.operators import orthogonal
from jocfpa.operators.box import Box
from jocfpa.operators.ranking import Scored, best_of, better, choose, put, take


class WithoutSwarm(AdaptiveAlgorithm):
    SWARM_SHARE = 0.0
    FIELD_SHARE = AdaptiveAlgorithm.SWARM_SHARE + AdaptiveAlgorithm.FIELD_SHARE


class WithoutField(AdaptiveAlgorithm):
    SWARM_SHARE = WithoutSwarm.FIELD_SHARE
    FIELD_SHARE = 0.0


class WithoutScout(AdaptiveAlgorithm):
    SWARM_SHARE = FIELD_SHARE = 0.5

    def first_turn(self, length: Array) -> Array:
        return 0 * length


class ScoutAlone(AdaptiveAlgorithm):
    SWARM_SHARE = FIELD_SHARE = 0.0


class WithOrthogonalLearning(AdaptiveAlgorithm):
    """Every tenth step of the field mixes three flowers by the orthogonal array."""

    def __init__(self, settings: AdaptiveOCFPA, box: Box) -> None:
        super().__init__(settings, box)
        self.array = orthogonal.orthogonal_array(box.dim)
        self.phases.append(Phase(len(self.array), self.learn))

    def next_phase(self, view: View) -> Array:
        phase, clock = super().next_phase(view), view.clock
        due = (phase == FIELD) & (clock.nit % 10 == 9) & (clock.last_phase == FIELD)
        return jnp.where(due, len(self.phases) - 1, phase)

    def learn(self, state: Garden, view: View) -> tuple[Array, Absorb]:
        flowers = state.field.flowers
        chosen = view.draws.below(0, (3,), self.field.batch)

        def absorb(rows: Scored, improved: Array) -> Garden:
            row, own = best_of(rows), take(flowers, chosen[0])
            kept = put(flowers, chosen[0], choose(better(row.score, own.score), row, own))
            return state._replace(field=state.field._replace(flowers=kept))

        return orthogonal.combine(self.array, take(flowers.point, chosen)), absorb


def _settings_for(algorithm: type[AdaptiveAlgorithm]) -> AdaptiveOCFPA:
    settings = settings_pytree(
        dataclasses.make_dataclass(algorithm.__name__, [], bases=(AdaptiveOCFPA,), frozen=True)
    )
    methods.ALGORITHMS[settings] = algorithm
    return settings()


ABLATIONS = {
    "without the scout": _settings_for(WithoutScout),
    "without the swarm": _settings_for(WithoutSwarm),
    "without the field": _settings_for(WithoutField),
    "the scout alone": _settings_for(ScoutAlone),
    "with orthogonal rows": _settings_for(WithOrthogonalLearning),
}
