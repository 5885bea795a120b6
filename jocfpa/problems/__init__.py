"""Test problems with known optima."""

import functools

from jocfpa.checks import check_dim, whole_number
from jocfpa.problems.base import Problem
from jocfpa.problems.classic import CLASSICS, classic_problem
from jocfpa.problems.clusters import cluster
from jocfpa.problems.design import DESIGNS
from jocfpa.problems.dispatch import DISPATCH

__all__ = ["Problem", "get", "names"]

# Asking again gives the same function, so that solving it again compiles nothing.
_classic_problem = functools.lru_cache(maxsize=256)(classic_problem)


def names() -> list[str]:
    """List the problems: the paper's 14 functions, and then those from engineering and physics.

    >>> names()[:2]
    ['sphere', 'schwefel_2_22']
    """
    return [*CLASSICS, *DESIGNS, "lennard_jones", "dispatch"]


def get(name: str, dim: int | None = None, shift: int | None = None) -> Problem:
    """Return a problem.

    >>> get("rastrigin", dim=3, shift=1).upper
    array([5.12, 5.12, 5.12])

    Args:
        name: One of ``names()``. "dispatch" shares a demand of 10,500 MW among 40 generators at the
            least cost (Sinha, Chakrabarti and Chattopadhyay, 2003). Their outputs are
            ``problem.repair(x)``.
        dim: The number of variables: by default 30, or 39 (13 atoms) for "lennard_jones".
            The design problems and "dispatch" have their own.
        shift: A seed. It moves the optimum of one of the paper's functions off the centre, by
            up to 0.6 half-widths in each variable.
    """
    if name not in names():
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(names())}.")
    dim = None if dim is None else whole_number("dim", dim, 1)
    check_dim(dim or 1)
    shift = None if shift is None else whole_number("shift", shift, 0)
    if name in CLASSICS:
        problem = _classic_problem(name, dim or 30, shift)
    elif shift is not None:
        raise ValueError(f"`shift` is for the paper's functions. Leave it out for {name}.")
    elif name == "lennard_jones":
        problem = cluster(dim or 39)
    else:
        problem = DISPATCH if name == "dispatch" else DESIGNS[name]
    if dim not in (None, len(problem.lower)):
        raise ValueError(f"{name} has {len(problem.lower)} variables. Leave `dim` out.")
    for bound in (problem.lower, problem.upper):
        bound.flags.writeable = False  # every caller shares them
    return problem
