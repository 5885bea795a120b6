"""Constrained problems with known optima: CEC 2006, and smooth ones from textbooks."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.optimize import brentq

Function = Callable[[Array], Any]


class Constrained(NamedTuple):
    name: str
    optimum: float
    lower: NDArray
    upper: NDArray
    fun: Function
    constraints: Function | None = None
    equalities: Function | None = None


# The best values with the equalities relaxed by 1e-4. pymoo's g11 is an inequality.
RELAXED = {3: -1.0005001, 5: 5126.4967140, 13: 0.0539415, 14: -47.7648885, 15: 961.7150223}
RELAXED |= {17: 8853.5340164, 21: 193.7245101, 23: -400.0551, 11: 0.75}


def cec_2006() -> Iterator[Constrained]:
    """All but g20, which has no known feasible point, and g22, which its winner never solved."""
    import pymoo.gradient
    from pymoo.problems import get_problem

    problems = {n: get_problem(f"g{n}") for n in range(1, 25) if n not in (20, 22)}
    optima = {n: RELAXED.get(n) or float(p.pareto_front().min()) for n, p in problems.items()}
    pymoo.gradient.activate("jax")

    def part(problem: Any, name: str) -> Function:
        def call(x: Array) -> Array:
            problem._evaluate(x[None], out := {})
            parts = out[name] if isinstance(out[name], list) else [out[name]]
            return jnp.concatenate([jnp.ravel(part) for part in parts])

        return call

    for n, p in problems.items():
        fun, constraints = part(p, "F"), part(p, "G") if p.n_ieq_constr else None
        if n == 12:  # pymoo loops over its 729 balls, which takes too long to compile
            fun, constraints = (lambda x: ((x - 5) ** 2).sum() / 100 - 1), _nearest_ball
        equalities = part(p, "H") if p.n_eq_constr else None
        yield Constrained(f"g{n:02}", optima[n], p.xl, p.xu, fun, constraints, equalities)


def _nearest_ball(x: Array) -> Array:
    return ((x - jnp.clip(jnp.round(x), 1, 9)) ** 2).sum() - 0.0625


def _box(dim: int, low: Any, high: Any) -> tuple[NDArray, NDArray]:
    return np.full(dim, low, float), np.full(dim, high, float)


def hock_schittkowski() -> Iterator[Constrained]:
    """Some of Hock and Schittkowski's (1981), in the box ±10 where they have none."""
    yield Constrained(
        "HS39",
        -1,
        *_box(4, -10, 10),
        lambda x: -x[0],
        equalities=lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
    )
    yield Constrained(
        "HS40",
        -0.25,
        *_box(4, -10, 10),
        lambda x: -x.prod(),
        equalities=lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]],
    )
    yield Constrained(
        "HS65",
        0.9535288567,
        *_box(3, [-4.5, -4.5, -5], [4.5, 4.5, 5]),
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        lambda x: x @ x - 48,
    )
    yield Constrained(
        "HS71",
        17.0140173,
        *_box(4, 1, 5),
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        lambda x: 25 - x.prod(),
        lambda x: x @ x - 40,
    )
    yield Constrained(
        "HS77",
        0.24150513,
        *_box(5, -10, 10),
        lambda x: (
            (x[0] - x[1]) ** 2 + sum((x[i] - 1) ** n for i, n in [(0, 2), (2, 2), (3, 4), (4, 6)])
        ),
        equalities=lambda x: [
            x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 2 * 2**0.5,
            x[1] + x[2] ** 4 * x[3] ** 2 - 8 - 2**0.5,
        ],
    )
    yield Constrained(
        "HS78",
        -2.91970041,
        *_box(5, -10, 10),
        jnp.prod,
        equalities=lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], (x[:2] ** 3).sum() + 1],
    )
    yield Constrained(
        "HS79",
        0.0787768209,
        *_box(5, -10, 10),
        lambda x: (x[0] - 1) ** 2 + (jnp.diff(x[:3]) ** 2).sum() + (jnp.diff(x[2:]) ** 4).sum(),
        equalities=lambda x: [
            x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 3 * 2**0.5,
            x[1] - x[2] ** 2 + x[3] + 2 - 2 * 2**0.5,
            x[0] * x[4] - 2,
        ],
    )


def hanging_chain(links: int, span: float) -> Constrained:
    """The joints of unit links between two hooks, at the least potential energy."""

    def joints(x: Array) -> Array:
        return jnp.concatenate([jnp.zeros((1, 2)), x.reshape(-1, 2), jnp.array([[span, 0.0]])])

    def angles(tension: float) -> NDArray:
        return np.arctan((np.arange(links) - (links - 1) / 2) / tension)

    tension = brentq(lambda tension: np.cos(angles(tension)).sum() - span, 1e-3, 1e3)
    return Constrained(
        f"chain of {links}",
        np.cumsum(np.sin(angles(tension)))[:-1].sum(),
        *_box(2 * links - 2, -links, links),
        lambda x: x[1::2].sum(),
        equalities=lambda x: (jnp.diff(joints(x), axis=0) ** 2).sum(axis=1) - 1,
    )


def thomson(charges: int, energy: float) -> Constrained:
    first, second = np.triu_indices(charges, 1)

    def fun(x: Array) -> Array:
        points = x.reshape(-1, 3)
        return (1 / jnp.linalg.norm(points[first] - points[second], axis=1)).sum()

    def on_the_sphere(x: Array) -> Array:
        return (x.reshape(-1, 3) ** 2).sum(axis=1) - 1

    box = _box(3 * charges, -2, 2)
    return Constrained(f"{charges} charges", energy, *box, fun, equalities=on_the_sphere)


def in_other_units(problem: Constrained) -> Constrained:
    """Spread the variables' units over twelve orders of magnitude."""
    units = np.logspace(-6, 6, len(problem.lower))
    functions = (f and (lambda x, f=f: f(x / units)) for f in problem[4:])
    box = problem.lower * units, problem.upper * units
    return Constrained(f"{problem.name}, badly scaled", problem.optimum, *box, *functions)


def with_first_inequality_times(factor: float, problem: Constrained) -> Constrained:
    def scaled(x: Array) -> Array:
        return jnp.ravel(jnp.asarray(problem.constraints(x))).at[0].multiply(factor)

    return problem._replace(constraints=scaled)


def smooth() -> Iterator[Constrained]:
    """The method's constants were not chosen on these."""
    problems = [*hock_schittkowski(), hanging_chain(9, 6.0), thomson(8, 19.675287861)]
    yield from problems
    yield from (in_other_units(problems[i]) for i in (3, 6, 7))


def _gibbs(name: str, least: float, energies: NDArray, atoms: NDArray, totals: Any) -> Constrained:
    """A mixture's free energy, in the logarithms of its amounts, with each element conserved."""
    return Constrained(
        name,
        least,
        *_box(len(energies), -100, 100),
        lambda x: jnp.exp(x) @ (energies + x - jnp.log(jnp.exp(x).sum())),
        equalities=lambda x: atoms @ jnp.exp(x) - totals,
    )


def mixture(species: int, elements: int, seed: int) -> Constrained:
    """Draw the equilibrium and the elements' potentials, and derive the energies from them."""
    rng = np.random.default_rng(seed)
    atoms = np.hstack([np.eye(elements), rng.integers(0, 3, (elements, species - elements))])
    atoms[0] += ~atoms.any(axis=0)
    amounts, potentials = 10 ** rng.uniform(-4, 0, species), rng.uniform(-16, -8, elements)
    energies, totals = potentials @ atoms - np.log(amounts / amounts.sum()), atoms @ amounts
    return _gibbs(f"{species} species, {seed}", potentials @ totals, energies, atoms, totals)


def equilibrium() -> Iterator[Constrained]:
    """Hock and Schittkowski's problem 111, on which SQP was tuned, and generated ones."""
    energies = [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
    atoms = np.array([list(row) for row in ("1220010001", "0001211000", "0010001121")], float)
    yield _gibbs("hs111", -47.76109026, -np.array(energies), atoms, np.array([2.0, 1, 1]))
    yield from (mixture(*sizes) for sizes in ((10, 3, 1), (20, 5, 1), (20, 5, 2)))
