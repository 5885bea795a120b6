"""``OCFPA``: the settings of the paper's algorithm."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from jax import Array

from jocfpa.checks import Checks, array_module, as_type, flag, real_scalar, whole_number
from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.traced import explained
from jocfpa.solvers.method import Algorithm, Method, check_batch, settings_pytree
from jocfpa.solvers.ocfpa.levy import MAX_EXPONENT, MIN_EXPONENT
from jocfpa.solvers.ocfpa.method import Pollination
from jocfpa.solvers.ocfpa.operators import Flowers, traced_operator, traced_schedule
from jocfpa.solvers.ocfpa.orthogonal import row_count

Schedule = Callable[[Array], Any]
Move = Callable[[Array, Flowers], Array]

FLOAT32 = np.finfo(np.float32)
OPERATORS = ("global_move", "local_move", "catfish_move", "repair")
# Each float setting's range, in words and as its least and its greatest number.
RANGES = {
    "switch_prob": ("[0, 1]", 0, 1),
    "step_scale": ("(0, inf)", float(FLOAT32.tiny), float(FLOAT32.max)),
    "levy_exponent": ("[0.3, 2)", MIN_EXPONENT, MAX_EXPONENT),
    "catfish_fraction": ("[0, 1]", 0, 1),
}
LONGEST_PATIENCE = 2**30


@settings_pytree
@dataclasses.dataclass(frozen=True)
class OCFPA(Method):
    """Flower pollination with orthogonal learning and the catfish effect (Cui and He, 2018).

    With probability p a flower moves by ``γ · L ⊙ (g − x)``, where g is the best point and L a
    Lévy step, and otherwise by ``ε ⊙ (x_j − x_k)``. The float settings and ``patience`` may be
    traced. A float setting may also be a schedule, as in Optax: a function of the generation's
    number. Where a schedule leaves the setting's range, it is clipped.

    >>> from jocfpa import AskTell
    >>> AskTell([0, 0], [1, 1], key=0, method=OCFPA(pop_size=50, step_scale=0.01)).ask().shape
    (50, 2)

    Attributes:
        pop_size: The number of flowers.
        switch_prob: The probability p of global pollination. Orthogonal learning runs in a share
            1 − p of the generations.
        step_scale: The factor γ of the Lévy step.
        levy_exponent: The exponent λ of the Lévy distribution, from 0.3 up to but not including 2.
        patience: After this many generations without a gain, the catfish effect replaces the worst
            flowers.
        catfish_fraction: The share of the flowers that the catfish effect replaces. It replaces at
            least one.
        orthogonal: Whether to use orthogonal learning.
        catfish: Whether to use the catfish.
        ol_timing: "even" spaces orthogonal learning evenly. "random" is the paper's timing,
            under which vmapped seeds wait for each other.
        max_factors: Orthogonal learning groups neighbouring variables into at most this many
            factors. That makes its array smaller.
        global_move: Your own global pollination. ``global_move(key, flowers)`` returns a trial
            point for every flower, of shape (pop_size, D). The algorithm takes the rows of the
            flowers that make this move. ``step_scale`` and ``levy_exponent`` then have no effect.
        local_move: Your own local pollination, in the same form.
        catfish_move: Your own move for the flowers that the catfish replaces, in the same form.
        repair: ``repair(key, flowers, trials)`` brings the trial points back into the box. What it
            returns is still clipped.
    """

    pop_size: int = 20
    switch_prob: float | Schedule = 0.8
    step_scale: float | Schedule = 0.1
    levy_exponent: float | Schedule = 1.5
    patience: int = 7
    catfish_fraction: float | Schedule = 0.1
    orthogonal: bool = True
    catfish: bool = True
    ol_timing: Literal["even", "random"] = "even"
    max_factors: int | None = None
    global_move: Move | None = None
    local_move: Move | None = None
    catfish_move: Move | None = None
    repair: Callable[[Array, Flowers, Array], Array] | None = None

    data_fields = (*RANGES, "patience", *OPERATORS)

    def __post_init__(self) -> None:
        self.check_settings(Checks())

    @property
    def name(self) -> str:
        return "modified " * self.has_own_code + "O" * self.orthogonal + "C" * self.catfish + "FPA"

    @property
    def has_own_code(self) -> bool:
        return any(map(callable, vars(self).values()))

    @property
    def in_step(self) -> bool:
        return self.ol_timing == "even"

    def factor_count(self, dim: int) -> int:
        return min(dim, self.max_factors or dim)

    def check(self, dim: int, checks: Checks) -> None:
        self.check_settings(checks)
        check_batch(self.pop_size, dim, "Lower `pop_size`.")
        if self.orthogonal:
            cure = "Group the variables, as with `method=OCFPA(max_factors=40)`."
            check_batch(row_count(self.factor_count(dim)), dim, cure)

    def check_settings(self, checks: Checks) -> None:
        whole_number("pop_size", self.pop_size, 2)
        flag("orthogonal", self.orthogonal)
        flag("catfish", self.catfish)
        if self.max_factors is not None:
            whole_number("max_factors", self.max_factors, 1)
        if self.ol_timing not in ("even", "random"):
            raise ValueError(f"`ol_timing` must be 'even' or 'random', not {self.ol_timing!r}.")
        patience = real_scalar("patience", self.patience)
        checks.require(
            (patience >= 1) & (patience % 1 == 0),
            f"`patience` must be a whole number of at least 1, not {self.patience}.",
        )
        for name, (interval, least, most) in RANGES.items():
            value, when = getattr(self, name), ""
            if callable(value):
                with explained(name):
                    value, when = value(np.int32(1)), " in generation 1"
            value = real_scalar(name, value)
            holds = (value >= least) & (value <= most)
            checks.require(holds, f"`{name}` must lie in {interval}, but is {value}{when}.")
        for name in OPERATORS:
            if not callable(operator := getattr(self, name)) and operator is not None:
                raise TypeError(f"`{name}` must be a function or None, not {operator!r:.80}.")

    def traced(self, problem: FlatProblem, axes: frozenset[Any]) -> Self:
        method = copy.copy(self)
        own = vars(method)
        for name, setting in vars(self).items():
            if name in OPERATORS and setting is not None:
                own[name] = traced_operator(name, setting, self.pop_size, problem, axes)
            elif name in RANGES and callable(setting):
                own[name] = traced_schedule(name, setting, *RANGES[name][1:], axes)
            elif name in RANGES:  # one type, so that `switch_prob=1` compiles nothing new
                own[name] = as_type(np.float32, setting)
        patience = as_type(np.float32, self.patience)  # a narrow integer could not hold the limit
        patience = array_module(patience).minimum(patience, LONGEST_PATIENCE)
        own["patience"] = as_type(np.int32, patience)
        return method

    def bind(self, problem: FlatProblem) -> Algorithm:
        return Pollination(self, problem)
