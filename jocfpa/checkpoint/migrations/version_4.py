"""From format 4 to format 5. Only fits changed: their search is of another design."""

from typing import Any

import numpy as np

from jocfpa.checkpoint.contents import Caller, Contents

Arrays = dict[str, Any]

KEPT, SKETCH = 4, 8  # minima, and numbers that tell their curves apart
LIKELIHOODS = ("poisson", "likelihood")


def to_version_5(old: Contents, caller: Caller) -> Contents:
    """Keep the count of descents, the minima, and whether the fit had ended."""
    if not old.settings.get("fit"):
        return old
    arrays = {name: a for name, a in old.arrays.items() if not name.startswith("solver.")}
    starts, has_search = old.settings.get("starts"), "solver.fit.0" in old.arrays
    descents, converged, *minima = _of_search(old.arrays, starts) if has_search else _of_hits(old)
    points, costs, counts = minima
    sketches = [np.full((*costs.shape, SKETCH), np.nan, costs.dtype)] * (starts != 1)
    independent, settled = counts * converged[..., None], np.ones_like(converged)
    findings = points, costs, *sketches, counts, independent, settled, converged
    arrays |= {f"solver.findings.{i}": array for i, array in enumerate(findings)}
    arrays["nit"] = np.asarray(arrays["nit"] + descents, arrays["nit"].dtype)
    if "result.fun" in arrays:
        arrays["result.minima.unseen"] = arrays["result.fun"] * np.nan
        if old.settings.get("absolute_sigma") and old.settings.get("loss") not in LIKELIHOODS:
            arrays |= _criteria_with_known_noise(arrays)
    return Contents(old.settings, old.notes | {"solver_version": 2, "migrated": True}, arrays)


def _criteria_with_known_noise(arrays: Arrays) -> Arrays:
    """They were N log(fun / N) + 2 k and the like, which tells the number k of parameters."""
    fun, dof, aic, bic = (arrays[f"result.{name}"] for name in ("fun", "dof", "aic", "bic"))
    possible = np.arange(arrays["best.point"].shape[-1] + 1, dtype=fun.dtype)[:, None]
    with np.errstate(all="ignore"):
        count = dof + possible
        misfits = count * np.log(fun / count)
        errors = abs(misfits + 2 * possible - aic) + abs(misfits + possible * np.log(count) - bic)
        found = np.nan_to_num(errors, nan=np.inf).argmin(axis=0).astype(fun.dtype)
        varied = np.where(np.isfinite(aic), found, np.nan)
        return {"result.aic": fun + 2 * varied, "result.bic": fun + varied * np.log(dof + varied)}


def _of_search(arrays: Arrays, starts: int | None) -> tuple[Any, ...]:
    """The search's arrays began with those of its local solver, whose number varies."""
    count = sum(name.startswith("solver.fit.") and ".tol." not in name for name in arrays)
    fit = [arrays[f"solver.fit.{i}"] for i in range(count)]
    place = "".join(array.dtype.kind for array in fit).find("ibfbbbibb")
    if place < 0:
        raise KeyError("the fit's counts")
    steps, _, _, ended, _, _, descents, _, converged = fit[place : place + 9]
    if starts is not None:
        converged = ended & (descents + 1 >= starts)
    return descents + (steps > 0), np.asarray(converged), *fit[-9:-6]


def _of_hits(old: Contents) -> tuple[Any, ...]:
    """The formats before 4 had only the counts of descents that did and did not end at the best."""
    hits, misses = old.arrays["solver.fit.tol.1"], old.arrays["solver.fit.tol.2"]
    point, cost, is_first = old.arrays["best.point"], old.arrays["best.value"], np.arange(KEPT) == 0
    converged = (hits >= 8) | ((hits >= 5) & (hits + misses >= 68))
    points = np.where(is_first[:, None], point[..., None, :], np.nan)
    costs = np.where(is_first, cost[..., None], np.inf)
    return 0, np.asarray(converged), points, costs, np.where(is_first, hits[..., None], 0)
